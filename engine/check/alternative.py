"""Another test of the same hypothesis, which is known to run on the user's data."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine.advice import advise
from quantinfer.engine.check.margins import is_tied
from quantinfer.engine.check.null_job import NullJob
from quantinfer.engine.jobs import job

Fields = dict[str, Any]
ROBUST_TEST = "weak_instrument_wald"
# What states the hypothesis. An alternative must take each of these that the job sets.
_ASKED = ("hypothesis", "restrictions", "alternative")
_SHARED = ("formula", "cluster", "weights", "target", "quantiles", "alternative", "alpha")
_ROLES = ("treatment", "post", "time", "unit", "pair", "strata", "subgroups")
# Tests that estimate no density, for a design on which advice has nothing else to offer.
_OTHERS: tuple[Fields, ...] = (
    {"method": "wild_bootstrap"},
    {"method": "subsampling", "sampling": "pairs"},
    {"method": "subsampling", "sampling": "exponential"},
)


def alternative(null_job: NullJob, limits: Limits) -> str:
    """Word a recommendation of another test, which these data allow with no doubt at submission."""
    spec = null_job.spec
    for candidate in _candidates(null_job, limits):
        fields = candidate | {"as_published": False}
        with suppress(InputError):
            other = parse_spec(fields)
            changes = _changes(spec, other.model_dump(), fields)
            if changes and not doubts(job.validate(other, null_job.table, limits).warnings):
                return f"Run it with {changes} instead, which these data allow, and check that too."
    if spec.traits.instrumented:
        return (
            f"Use the test {ROBUST_TEST} of the method fit, or `weak_instrument_set` in its "
            "details, which hold however weak the instruments are."
        )
    return (
        "No other test of this hypothesis suits these data. Use quantiles nearer the median or "
        "a smaller model, and check again."
    )


def _own(spec: ModelSpec) -> Fields:
    """Return the fields that a spec has set."""
    return spec.model_dump(exclude_none=True)


def _candidates(null_job: NullJob, limits: Limits) -> Iterator[Fields]:
    """Yield specs of other tests of the same hypothesis, in order of preference."""
    own = _own(null_job.spec)
    if isinstance(null_job.spec, DecompositionSpec):
        plain = {k: v for k, v in own.items() if k not in ("regressions", "density_bandwidth")}
        yield from (plain | {"estimator": name} for name in ("quantile_regression", "reweighted"))
        return
    if isinstance(null_job.spec, EventStudySpec):
        fields = {name: own[name] for name in (*_SHARED, "time") if name in own}
        yield fields | {"method": "placebo", "quantiles": [0.5], "drop_unidentified": True}
        return
    asked = {name: own[name] for name in _ASKED if own.get(name, "no_effect") != "no_effect"}
    if null_job.spec.tested_hypothesis != "no_effect":
        asked["hypothesis"] = null_job.spec.tested_hypothesis
    shared = {name: own[name] for name in _SHARED if name in own}
    if estimation := _estimation(null_job.spec):
        shared |= estimation
    else:
        with suppress(InputError):
            advice = advise(
                null_job.table, AdviceRequest(**shared | _as_regressor(null_job)), limits
            )
            yield from (each.spec | asked for each in advice.methods if each.suits and each.spec)
    if null_job.spec.as_published and "standard_errors" not in own:
        yield own
    if is_tied(null_job.table.data[null_job.outcome].values):
        yield own | {"jitter": True}
    if "treatment" in own:
        between = shared | {name: own[name] for name in ("treatment", "post") if name in own}
        yield from (between | {"method": method} for method in ("placebo", "crk"))
    else:
        yield from (shared | asked | other for other in _OTHERS)


def _estimation(spec: ModelSpec) -> Fields:
    """Return the fields that choose the job's estimator, unless it is the ordinary one."""
    if kind := spec.traits.kind:
        fields = {"estimator", *kind.options}
    elif spec.jackknifed:
        fields = {"estimator"}
    else:
        return {}
    return spec.model_dump(include=fields | {"time"} if spec.jackknifed else fields)


def _as_regressor(null_job: NullJob) -> Fields:
    """Return a formula with the job's `treatment` as a regressor, if it has none, for advice to
    read.
    """
    spec, treatment = null_job.spec, null_job.spec.treatment_column
    if treatment is None or spec.target or str(spec.formula).partition("~")[2].strip() != "1":
        return {}
    term = _named(treatment) if null_job.table.matches(treatment) else f"I({treatment})"
    columns = spec.label_columns | spec.number_columns
    if period := columns.get("post") or columns.get("time"):
        term = f"{term}:{_named(period)} + {term} + {_named(period)}"
    return {"formula": f"{null_job.outcome} ~ {term}"}


def _named(column: str) -> str:
    """Write a column's name for a formula, between backticks if need be."""
    return column if column.isidentifier() else f"`{column}`"


def _changes(spec: ModelSpec, other: Fields, stated: Fields) -> str:
    """Word what to set in the job to get the `other` spec, or nothing if it is the same test."""
    own, changed = _own(spec), {}
    for name, value in stated.items():
        if name not in ("formula", "target", "draws") and other[name] != own.get(name):
            changed[name] = value
    if not changed:
        return ""
    right = str(other["formula"]).partition("~")[2].strip()
    words = [f"{name} {json.dumps(value, ensure_ascii=False)}" for name, value in changed.items()]
    if other["formula"] != spec.formula:
        words.append(f'the regressors "{right}"')
    if other["target"] not in (None, spec.target):
        words.append(f'target "{other["target"]}"')
    words += [f"no {name}" for name in _ROLES if name in own and other.get(name) is None]
    return ", ".join(words)
