"""The inputs of a job that checks its level: the method's own, and those of the replications."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.check import cost
from quantinfer.engine.check.layout import NullModel, lay_out
from quantinfer.engine.check.null_job import NullJob, arms_of, design_of, null_job_of
from quantinfer.engine.check.outcomes import constant_of
from quantinfer.engine.data import Table
from quantinfer.engine.formula import Design
from quantinfer.engine.jobs.footprint import Footprint
from quantinfer.engine.jobs.registry import build_inputs, footprint_of

# A test that keeps its level is expected to reject this often: 400 replications at 5%.
_REJECTIONS = 20
_FEWEST, _MOST = 400, 10_000


class CheckPlan(NamedTuple):
    design: Design
    layout: NullModel
    null_job: NullJob
    replications: int
    # Of one replication: its memory, the seconds known before any fit, and the most it may take.
    footprint: Footprint
    overhead: float
    allowed: float


class Inputs(NamedTuple):
    """`plan` is None if the check was left to us, and is already known to be slow or impossible."""

    spec: ModelSpec
    limits: Limits
    own: Any
    footprint: Footprint
    plan: CheckPlan | None


def build(spec: ModelSpec, table: Table | None, limits: Limits) -> Inputs:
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
    usual = min(max(_FEWEST, math.ceil(_REJECTIONS / spec.alpha)), _MOST)
    replications = spec.check_replications or usual
    what = "The check has {} replications"
    limits.enforce("max_replications", replications, what, "check_replications")
    allowed = limits.max_auto_check_seconds / replications if spec.check == "auto" else math.inf
    # A large job is spared a second design. With `where`, its rows are not known without one.
    if not spec.where and cost.least_seconds(spec, table.n_rows) > allowed:
        return None
    design = design_of(spec, table, limits)
    if (overhead := cost.overhead_seconds(spec, design)) > allowed:
        return None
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
