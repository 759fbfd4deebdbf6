"""The page's power study: its analysis, repeated on its data with a treatment drawn anew."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, ValidationError

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import Options
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.formula.terms import outline

# Before the names of the study's controls, which share a form with those of the analysis.
PREFIX = "study."
_UNSUITED = {
    "instrumental": "A power study assigns the treatment at random, so that no instrument moves "
    "it. Take the instruments out of the formula",
    "censored": "A power study adds its effect to the outcome, which would move rows off the "
    "censoring point. Choose another estimator",
}


class PowerStudy(Options):
    effects: list[float] = Field(
        description="Added to the outcome column of the treated, such as 5, 10, 20. Zero is "
        "always tried, and shows whether the test keeps its level."
    )
    treatment: str = Field(description="The 0/1 column of the formula that is drawn anew.")
    assignment: Literal["clusters", "within_clusters"] = Field(
        "clusters", description="Treat whole clusters, or some rows in each."
    )
    treated_share: float = Field(0.5, gt=0, lt=1, description="Of the clusters, or of the rows.")
    replications: int = Field(200, ge=1, description="For each effect.")


def study_spec(
    analysis: Mapping[str, Any], texts: shorthand.Texts, limits: Limits
) -> dict[str, Any]:
    if refusal := _UNSUITED.get(getattr(parse_spec(analysis), "estimator", "")):
        raise InputError("invalid_spec", f"{refusal}, or simulate the process observational.")
    formula = analysis.get("formula", "")
    limits.enforce("max_formula_length", len(formula), "The formula has {} characters", "formula")
    try:
        asked = PowerStudy.model_validate(shorthand.read_fields(PowerStudy, texts))
    except (ValidationError, InputError) as error:
        fault = error if isinstance(error, InputError) else first_fault(error, "invalid_spec")
        raise InputError(fault.code, fault.message, f"{PREFIX}{fault.field}") from None
    method = dict(analysis)
    method.pop("check", None)
    dataset, seed, where = (method.pop(name, None) for name in ("dataset", "seed", "where"))
    outcome, *others = set(column_names(outline(formula)[0].node))
    if others:
        message = "A power study adds its effect to one column, and this outcome uses several."
        raise InputError("invalid_formula", message, "formula")
    named = rf"(?<!\w){re.escape(asked.treatment)}(?!\w)"
    if "treatment" in method:
        method["treatment"] = asked.treatment
    elif not re.search(named, formula.partition("~")[2]):
        message = f"The formula has no regressor {asked.treatment}. Name the one under test."
        raise InputError("invalid_spec", message, f"{PREFIX}treatment")
    process = {
        "name": "placebo_assignment",
        "outcome": outcome,
        "treatment": asked.treatment,
        "cluster" if asked.assignment == "clusters" else "block": method.get("cluster"),
        "treated_share": asked.treated_share,
        "where": where,
    }
    return {
        "method": "simulation",
        "dataset": dataset,
        "seed": seed,
        "process": process,
        "grid": {"effect": sorted({0.0, *asked.effects})},
        "methods": [method],
        "replications": asked.replications,
    }
