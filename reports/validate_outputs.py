"""Refuses, before a job runs, a table, a figure or a term that its result cannot have."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.base import OUTCOME_LIST, ModelSpec
from quantinfer.api_schemas.specs.decomposition import EFFECTS, DecompositionSpec
from quantinfer.reports import decompositions, event_studies, paper_table, reading

_STUDY_TABLES = ("other_rejections", "rejections", "power_curves", "accuracy", "bands", "cells")
_STUDY_FIGURES = ("power", "size_adjusted_power", "size", "p_values", "size_power")
# Names that are neither a function's nor Stata's prefix, outside the brackets of a level.
_COLUMN = re.compile(r"\[.*?\]|\b(?:c|i|i?b\d+)\.|[\w.]+\(|([^\W\d]\w*)")


def validate(
    spec: Mapping[str, Any], table: str | None, figure: str | None, terms: Sequence[str]
) -> None:
    """Refuse a table, a figure or terms that no result of this spec could have."""
    if "method" not in spec:
        # Its tables and figures depend on the method that advice will choose.
        _check_terms(spec, terms)
        return
    model = SPECS[spec["method"]]
    details = model.about.details
    records = [name for name in details.names() if name != "clusters" or details.needs(name)]
    if issubclass(model, ModelSpec):
        printed: list[str] = [
            name for name in ("clusters", "distribution_functions") if name in records
        ]
        if spec.get("predict_at"):
            printed += ["predictions"]
        tables = ["estimates", "tests", "coefficients", paper_table.NAME, *printed]
        if "keep_draws" in model.model_fields:
            tables.append("draws")
        figures = ["coefficients", *printed]
        if "draws" in model.model_fields:
            figures.append("distribution")
        if model is DecompositionSpec:
            figures += [decompositions.EFFECTS_FIGURE, decompositions.PARTS_FIGURE]
        if spec["method"] == "event_study":
            figures.append(event_studies.FIGURE)
            tables += [event_studies.BY_EVENT_TIME, event_studies.BY_COHORT]
        if spec.get("subgroups") or OUTCOME_LIST.match(str(spec.get("formula"))):
            tables += ["differences", "members", "control_quantiles"]
    else:
        tables, figures = [*_STUDY_TABLES, paper_table.NAME, "replications"], list(_STUDY_FIGURES)
    if table is not None and table not in (*tables, *records):
        raise reading.unknown("table", table, tables)
    if figure is not None and figure not in figures:
        raise reading.unknown("figure", figure, figures)
    _check_terms(spec, terms)


def _check_terms(spec: Mapping[str, Any], terms: Sequence[str]) -> None:
    """Refuse a term that names a column which the spec never mentions.

    Only the data know a factor's levels, and the columns that a dot stands for.
    """
    formula = str(spec.get("formula", ""))
    if not formula or re.search(r"(?<![\w.])\.(?![\w.])", formula):
        return
    text = json.dumps({k: v for k, v in spec.items() if k != "data"}, ensure_ascii=False)
    if spec.get("method") == "decomposition":
        text += f" {' '.join(EFFECTS)} reference"
    if spec.get("method") == "event_study":
        text += " event time"
    if spec.get("relative"):
        text += " control"
    named = {"intercept", *re.findall(r"[^\W\d]\w*", f"{formula} {text}".casefold())}
    for term in terms:
        if not named.issuperset(filter(None, _COLUMN.findall(term.casefold()))):
            raise InputError("unknown_term", f"The formula {formula} has no term {term}.", "term")
