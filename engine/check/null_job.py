"""The job that each replication runs: the user's rows and spec, with a drawn outcome."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import MAX_SEED, ModelSpec
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.specs.fit import FitSpec
from quantinfer.api_schemas.specs.subsampling import SubsamplingSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import Column
from quantinfer.engine.data.messages import quote
from quantinfer.engine.estimators.inputs import pooled_design, with_setting
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.building import Absorb
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.formula.roles import columns_read
from quantinfer.engine.formula.spellings import respelled
from quantinfer.engine.formula.tokens import Token, split, tokenize

# Draws beyond a replication's critical value. A test that is scaled by its own draws' variance
# rejects too often with fewer; arrangements cost little, and two-sided tests halve them.
_RESAMPLES_IN_TAIL, _ARRANGEMENTS_IN_TAIL = 10, 50
_MATCHINGS = 100


class NullJob(NamedTuple):
    """The spec and the table that a replication runs, once a drawn outcome is put in.

    `table` has the design's rows in its order, and the observed outcome as `outcome`. An endogenous
    term is a column of it too, under the `term`'s own name.
    """

    spec: ModelSpec
    table: Table
    outcome: str
    term: str | None = None

    def one(
        self, y: np.ndarray, term: np.ndarray | None, rng: np.random.Generator
    ) -> tuple[ModelSpec, Table]:
        """Return one replication's seeded spec and its table, with a drawn outcome and endogenous
        term.
        """
        spec = self.spec.model_copy(update={"seed": int(rng.integers(MAX_SEED))})
        drawn = {self.outcome: y} | ({} if term is None else {str(self.term): term})
        columns = {name: Column("number", values) for name, values in drawn.items()}
        return spec, self.table.with_columns(columns)


def design_of(
    spec: ModelSpec, table: Table | None, limits: Limits, absorb: Absorb = "largest"
) -> Design:
    """Build the job's design on the method's rows, with the outcome not jittered."""
    plain = spec.model_copy(update={"jitter": False})
    absorb = "none" if isinstance(spec, DecompositionSpec) else absorb
    design = build_design(plain, table, limits, labels=_labels(spec), absorb=absorb)
    return with_setting(spec, design) if isinstance(spec, EstimatorSpec) else design


def arms_of(spec: ModelSpec, table: Table, limits: Limits) -> Design | None:
    """Build what `reweighted` fits on all the rows, which are in the order of `design_of`."""
    if not isinstance(spec, FitSpec | SubsamplingSpec) or not spec.traits.reweights_arms:
        return None
    return pooled_design(spec.model_copy(update={"jitter": False}), table, limits, _labels(spec))[0]


def null_job_of(spec: ModelSpec, design: Design, table: Table) -> NullJob:
    """Build the replications' job: only the rows and columns in use, with the outcome as one
    column.
    """
    formula, treatment = design.recipe.formula, spec.treatment_column
    kept = formula.terms[bool(formula.instruments) :] + formula.fixed_effects + formula.instruments
    names = [name for term in kept for factor in term for name in column_names(factor.node)]
    names += _labels(spec).values()
    roles = {"cluster": spec.cluster, "weights": spec.weights, "treatment": treatment}
    for field, text in {**roles, **spec.number_columns}.items():
        names += columns_read(text, field, table) if text else []
    used = {table.resolve(name, "check") for name in names}
    data = {
        name: replace(table.data[name], values=table.data[name].values[design.source_rows])
        for name in table.data
        if name in used
    }
    outcome = "outcome"
    while table.matches(outcome):
        outcome += "_"
    text, term = respelled(str(spec.formula), table.matches), None
    if design.setting and (term := design.setting.term):
        text = _with_term(text, term, used)
        data[term] = Column("number", design.x[:, design.terms.index(term)])
    fields = (
        _cheaper(spec) | _points(spec, design) | {"formula": f"{outcome} ~ {_right_side(text)}"}
    )
    fields |= {"check": False, "where": None}
    if spec.weight_type == "frequency":
        fields |= {"weights": None, "weight_type": "sampling"}
    observed = Table(data | {outcome: Column("number", design.y)})
    return NullJob(spec.model_copy(update=fields), observed, outcome, term)


def _labels(spec: ModelSpec) -> dict[str, str]:
    """Map each of the method's further fields, such as `strata` or `post`, to its column.

    All are read as labels here, since each may mark rows that share a shock.
    """
    own = {
        field: name for field, name in spec.number_columns.items() if field in spec.number_fields
    }
    columns, order = spec.label_columns | own, list(type(spec).model_fields)
    return dict(sorted(columns.items(), key=lambda item: order.index(item[0].partition(".")[0])))


def _points(spec: ModelSpec, design: Design) -> dict[str, float]:
    """Return the censoring points that were inferred from the data, as fields, so that no draw
    moves them.
    """
    if design.setting is None or not spec.traits.censored:
        return {}
    points = zip(design.setting.names, design.setting.censoring_points[0].tolist(), strict=True)
    return {name: at for name, at in points if vars(spec)[name] is None and math.isfinite(at)}


def _right_side(formula: str) -> str:
    """Return a formula's text after its first ~."""
    return _cut(formula, "~", split(tokenize(formula, "formula"), "~")[0])[1].strip()


def _with_term(formula: str, term: str, used: set[str]) -> str:
    """Rewrite a formula so that its endogenous term is one column, of the same name."""
    if term in used or "`" in term:
        message = (
            f"`check` draws the endogenous term {quote(term)} anew, so it needs a column of its "
            "own that serves for nothing else. Add one, or leave `check` out."
        )
        raise InputError("cannot_check", message, "check")
    tokens = tokenize(formula, "formula")
    _, middle, instruments = split(tokens, "~")
    tilde = len(tokens) - len(instruments) - 1
    bar = tilde - len(split(middle, "|")[-1]) - 1
    before, after = _cut(formula, "|", tokens[:bar])[0], _cut(formula, "~", tokens[:tilde])[1]
    return f"{before}| `{term}` ~{after}"


def _cut(formula: str, sign: str, earlier: list[Token]) -> tuple[str, str]:
    """Split a formula at the `sign` that follows the `earlier` tokens, in which it may
    also occur.
    """
    fragments, count = formula.split(sign), 1 + sum(each.text.count(sign) for each in earlier)
    return sign.join(fragments[:count]), sign.join(fragments[count:])


def _cheaper(spec: ModelSpec) -> dict[str, Any]:
    """Return the fields that make a replication cheap: fewer draws, and no intervals or
    comparisons.
    """
    tail = _ARRANGEMENTS_IN_TAIL if isinstance(spec, FewClustersSpec) else _RESAMPLES_IN_TAIL
    most = {"draws": math.ceil(round(tail / spec.alpha, 9)) - 1, "matchings": _MATCHINGS}
    fields: dict[str, Any] = {name: min(value, most[name]) for name, value in spec if name in most}
    fields |= {"intervals": False, "comparisons": [], "predict_at": None, "keep_draws": False}
    fields |= {"measures": [], "relative": False}
    return {name: value for name, value in fields.items() if name in type(spec).model_fields}
