"""The job that each replication runs: the user's rows and spec, with a drawn outcome."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import MAX_SEED, ModelSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import Column
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.expression import column_names, tokenize
from quantinfer.engine.formula.roles import columns_read

# Draws beyond a replication's critical value. A test that is scaled by its own draws' variance
# rejects too often with fewer; arrangements cost little, and two-sided tests halve them.
_RESAMPLES_IN_TAIL, _ARRANGEMENTS_IN_TAIL = 10, 50
_MATCHINGS = 100
# Text fields that `build_design` reads itself, or that name no column.
_NO_LABELS = ("dataset", "formula", "cluster", "weights", "where", "target", "treatment")


class Trials(NamedTuple):
    """`table` has the design's rows in its order, and the observed outcome as `outcome`."""

    spec: ModelSpec
    table: Table
    outcome: str

    def one(self, y: np.ndarray, rng: np.random.Generator) -> tuple[ModelSpec, Table]:
        spec = self.spec.model_copy(update={"seed": int(rng.integers(MAX_SEED))})
        return spec, Table(self.table.data | {self.outcome: Column("number", y)})


def design_of(spec: ModelSpec, table: Table | None, limits: Limits) -> Design:
    """Build the design on the method's rows, with the outcome as it was recorded."""
    plain, treatment = spec.model_copy(update={"jitter": False}), getattr(spec, "treatment", None)
    return build_design(plain, table, limits, labels=_labels(spec), treatment=treatment)


def trials_of(spec: ModelSpec, design: Design, table: Table) -> Trials:
    formula, treatment = design.recipe.formula, getattr(spec, "treatment", None)
    regressors = (*formula.factors, *(part for term in formula.fixed_effects for part in term))
    names = [name for factor in regressors for name in column_names(factor.node)]
    names += _labels(spec).values()
    roles = {"cluster": spec.cluster, "weights": spec.weights, "treatment": treatment}
    for field, text in roles.items():
        names += columns_read(text, field, table) if text else []
    used = {table.resolve(name, "check") for name in names}
    data = {
        name: replace(column, values=column.values[design.source_rows])
        for name, column in table.data.items()
        if name in used
    }
    outcome = "outcome"
    while table.matches(outcome):
        outcome += "_"
    fields = _cheaper(spec) | {"formula": f"{outcome} ~ {_right_side(spec)}"}
    fields |= {"check": False, "where": None}
    if spec.weight_type == "frequency":
        fields |= {"weights": None, "weight_type": "sampling"}
    observed = Table(data | {outcome: Column("number", design.y)})
    return Trials(spec.model_copy(update=fields), observed, outcome)


def _labels(spec: ModelSpec) -> dict[str, str]:
    """Find the method's further columns, such as its strata, by their fields."""
    labels = {
        name: getattr(spec, name)
        for name, field in type(spec).model_fields.items()
        if field.annotation in (str, str | None) and name not in _NO_LABELS
    }
    subgroups = enumerate(getattr(spec, "subgroups", None) or ())
    labels |= {f"subgroups.{at}": column for at, column in subgroups}
    return {name: column for name, column in labels.items() if column is not None}


def _right_side(spec: ModelSpec) -> str:
    """A tilde may also stand in a quoted name, on either side."""
    pieces = str(spec.formula).split("~")
    tokens = tokenize(str(spec.formula), "formula")
    middle = next(k for k, each in enumerate(tokens) if each[:2] == ("operator", "~"))
    return "~".join(pieces[1 + sum(each.text.count("~") for each in tokens[:middle]) :]).strip()


def _cheaper(spec: ModelSpec) -> dict[str, Any]:
    """Leave out what does not decide the first test, and take no more draws than it needs."""
    tail = _ARRANGEMENTS_IN_TAIL if isinstance(spec, FewClustersSpec) else _RESAMPLES_IN_TAIL
    most = {"draws": math.ceil(round(tail / spec.alpha, 9)) - 1, "matchings": _MATCHINGS}
    fields = {name: min(getattr(spec, name, 0), value) for name, value in most.items()}
    fields |= {"intervals": False, "comparisons": [], "predict_at": None}
    return {name: value for name, value in fields.items() if name in type(spec).model_fields}
