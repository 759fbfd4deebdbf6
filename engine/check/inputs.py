"""The inputs of a job that checks its test's size, and what a replication of it costs.

The costs are rough, and never measured at run time: a resumed job must decide as it did before.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.check.layout import NullModel, lay_out
from quantinfer.engine.check.null_job import NullJob, arms_of, design_of, null_job_of
from quantinfer.engine.data import Table
from quantinfer.engine.estimators.protocol import Overhead
from quantinfer.engine.estimators.registry import load_checks
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.jobs.footprint import Footprint
from quantinfer.engine.jobs.labels import coding_of
from quantinfer.engine.jobs.registry import build_inputs, footprint_of
from quantinfer.engine.stats.partialling import constant_of

# A test that keeps its level is expected to reject this often: 400 replications at 5%.
_REJECTIONS = 20
_FEWEST, _MOST = 400, 10_000
_QUANTILE_SECONDS, _CELL_SECONDS = 3e-4, 2e-7
# For each cluster that is fitted alone. A probit or logit may need a search for separation.
_CLUSTER_SECONDS, _BINARY_SECONDS = 1e-4, 7e-4
_JACKKNIFE = Overhead(job=5e-3, quantile=2e-3, cells=2.0)
_OF_DISTRIBUTIONS = Overhead(job=1e-2)


class CheckPlan(NamedTuple):
    """What is known of the check before any fit."""

    design: Design
    layout: NullModel
    null_job: NullJob
    replications: int
    # Of one replication: its memory, the seconds known before any fit, and the most it may take.
    footprint: Footprint
    overhead: float
    allowed: float


class Inputs(NamedTuple):
    """The method's own inputs, and the check's `plan`.

    That is None if the check was left to us, and is already known to be slow or impossible.
    """

    spec: ModelSpec
    limits: Limits
    own: Any
    footprint: Footprint
    plan: CheckPlan | None

    @property
    def coding(self) -> Coding:
        """That of the method's own inputs."""
        return coding_of(self.own)


def build(spec: ModelSpec, table: Table | None, limits: Limits) -> Inputs:
    """Build the method's own inputs, and plan the check. With "auto", a check that is refused is
    left out.
    """
    unchecked = spec.model_copy(update={"check": False})
    own = build_inputs(unchecked, table, limits)
    inputs = Inputs(spec, limits, own, footprint_of(unchecked, own), None)
    assert table is not None
    if spec.check is True:
        return inputs._replace(plan=_plan(spec, table, limits))
    with suppress(InputError):
        return inputs._replace(plan=_plan(spec, table, limits))
    return inputs


def _plan(spec: ModelSpec, table: Table, limits: Limits) -> CheckPlan | None:
    """Lay out the model of the outcome and the job that replications run; None if "auto" would be
    too slow.
    """
    usual = min(max(_FEWEST, math.ceil(_REJECTIONS / spec.alpha)), _MOST)
    replications = spec.check_replications or usual
    what = "The check has {} replications"
    limits.enforce("max_replications", replications, what, "check_replications")
    allowed = limits.max_auto_check_seconds / replications if spec.check == "auto" else math.inf
    # A large job is spared a second design. With `where`, its rows are not known without one.
    if not spec.where and least_seconds(spec, table.n_rows) > allowed:
        return None
    # The model of the outcome needs every dummy as a column, and its cost can be told without them.
    design = design_of(spec, table, limits, "all" if spec.check == "auto" else "largest")
    if (overhead := overhead_seconds(spec, design)) > allowed:
        return None
    if design.dummies is not None:
        design = design_of(spec, table, limits)
    if design.treated is None and constant_of(design) is None:
        message = (
            "A model with no constant holds at few quantiles, so no outcomes can be drawn in which "
            "its hypothesis is true. Keep the intercept, or leave `check` out."
        )
        raise InputError("cannot_check", message, "check")
    null_job = null_job_of(spec, design, table)
    footprint = footprint_of(null_job.spec, build_inputs(null_job.spec, null_job.table, limits))
    layout = lay_out(spec, design, arms_of(spec, table, limits), table, limits)
    return CheckPlan(design, layout, null_job, replications, footprint, overhead, allowed)


def least_seconds(spec: ModelSpec, n_rows: int, width: int = 1) -> float:
    """Estimate the seconds of one replication's design, covariances and warnings, from its size
    alone.
    """
    passes = len(spec.quantiles) if spec.traits.by_quantile else 1
    steps = Overhead()
    if spec.jackknifed:
        steps = _JACKKNIFE
    elif isinstance(spec, DecompositionSpec | EventStudySpec):
        steps = _OF_DISTRIBUTIONS
    elif isinstance(spec, EstimatorSpec) and (checks := load_checks(spec)):
        steps = checks.overhead
    cells = steps.cells * _CELL_SECONDS * n_rows * width
    return steps.job + passes * (_QUANTILE_SECONDS + steps.quantile + cells)


def overhead_seconds(spec: ModelSpec, design: Design) -> float:
    """Estimate the seconds that one replication takes beside its fits and draws."""
    auxiliary = len(design.setting.names) if design.setting and design.setting.term else 0
    width = (1 + len(design.terms) + auxiliary) * (2 if design.n_groups else 1)
    seconds = least_seconds(spec, design.y.size, width)
    if isinstance(spec, FewClustersSpec):
        each = _BINARY_SECONDS if spec.traits.binary else _CLUSTER_SECONDS
        seconds += each * (design.n_clusters or 0)
    return seconds
