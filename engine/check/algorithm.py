"""Any method, followed by its test on drawn outcomes.

The units are blocks of the method's own units, each about as costly as a replication, and then
the replications. So chunks take about equal times, and progress is even.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine import devices
from quantinfer.engine.check import memory, rates
from quantinfer.engine.check.inputs import CheckPlan, Inputs, build
from quantinfer.engine.check.null_job import NullJob
from quantinfer.engine.check.outcomes import Outcomes, fit_outcomes
from quantinfer.engine.inference.randomness import generator
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work
from quantinfer.engine.jobs.registry import load_method
from quantinfer.engine.simulation.replication import replicate, seconds_per_replication
from quantinfer.engine.solver import host_slowdown

# The key of the replications' p-values in a part, which may also hold the method's own arrays.
_P_VALUES = "level_check"


class Replications(NamedTuple):
    """What the check needs to draw outcomes and run the test on them."""

    null_job: NullJob
    outcomes: Outcomes
    total: int
    seconds: float  # for each
    batch: int


class Prepared(NamedTuple):
    """The method's own prepared job, and the check's replications if it is to have any."""

    spec: ModelSpec
    limits: Limits
    own: Any
    own_work: Work
    block: int = 1
    replications: Replications | None = None

    @property
    def n_blocks(self) -> int:
        """The number of blocks that the method's own units make."""
        return math.ceil(self.own_work.total / self.block)


def prepare(inputs: Inputs) -> Prepared:
    """Prepare the method's own job, and fit the model from which the check draws outcomes."""
    method = load_method(inputs.spec.method)
    own = method.prepare(inputs.own)
    prepared = Prepared(inputs.spec, inputs.limits, own, method.work(own))
    replications = None
    try:
        replications = _replications(inputs, inputs.plan) if inputs.plan else None
    except InputError:
        # A check that nobody asked for must not fail the job.
        if inputs.spec.check != "auto":
            raise
    if not replications:
        return prepared
    block = int(prepared.own_work.step * min(1.0, replications.seconds))
    block = max(1, min(block, memory.largest_block(inputs.footprint)))
    return prepared._replace(block=block, replications=replications)


def work(prepared: Prepared) -> Work:
    """Count the units, the method's blocks and then the replications, and how many take about a
    second.
    """
    if (replications := prepared.replications) is None:
        return prepared.own_work
    step = min(int(1 / replications.seconds), prepared.own_work.step // prepared.block)
    return Work(prepared.n_blocks + replications.total, max(1, step))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Compute units `start` to `stop`: blocks of the method's own work, then replications'
    p-values.
    """
    part, n_blocks = {}, prepared.n_blocks
    if start < n_blocks:
        bounds = start * prepared.block, min(stop * prepared.block, prepared.own_work.total)
        part = load_method(prepared.spec.method).chunk(prepared.own, *bounds)
    if stop <= n_blocks:
        return part
    # The automatic check is budgeted in seconds of a CPU, fewer than a GPU would spend compiling.
    with devices.use("cpu") if prepared.spec.check == "auto" else nullcontext():
        return part | {_P_VALUES: _p_values(prepared, max(0, start - n_blocks), stop - n_blocks)}


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Finish the method's own job, and add the rejection rate of the replications to
    its findings.
    """
    p_values = []

    def own_parts() -> Iterator[Part]:
        """Yield the method's own parts, and set the replications' p-values aside."""
        for part in parts:
            if _P_VALUES in part:
                p_values.append(part[_P_VALUES])
            if set(part) != {_P_VALUES}:
                yield {name: array for name, array in part.items() if name != _P_VALUES}

    coming = own_parts()
    findings, details, model, _ = load_method(prepared.spec.method).finish(prepared.own, coming)
    for _ in coming:
        pass
    if prepared.replications is not None:
        null_job = prepared.replications.null_job
        findings = rates.with_check(findings, np.concatenate(p_values), null_job, prepared.limits)
    return Conclusion(findings, details, model)


def preliminary(prepared: Prepared) -> Prepared | None:
    """Return the job with no check, if it has one and is so short that it can be run twice."""
    total, step = prepared.own_work
    if prepared.replications is None or total > step:
        return None
    return prepared._replace(block=1, replications=None)


METHOD = Method(build, memory.footprint, prepare, work, chunk, finish, preliminary=preliminary)


def _replications(inputs: Inputs, plan: CheckPlan) -> Replications | None:
    """Fit the model of the outcome for the replications, or return None if "auto" finds them too
    slow.
    """
    spec, null_job = inputs.spec, plan.null_job
    size = plan.design.y.size, len(plan.design.terms), plan.design.n_groups
    seconds = seconds_per_replication([(null_job.spec, null_job.table)], inputs.limits, *size)
    if seconds * host_slowdown() + plan.overhead > plan.allowed:
        return None
    seconds += plan.overhead
    assert spec.seed is not None
    rng = generator(spec.seed, "check model")
    outcomes, nulls = fit_outcomes(spec, plan.design, plan.layout, rng)
    null_job = null_job._replace(spec=null_job.spec.model_copy(update=nulls))
    return Replications(null_job, outcomes, plan.replications, seconds, memory.batch_size(plan))


def _p_values(prepared: Prepared, start: int, stop: int) -> np.ndarray:
    """Draw the outcomes of replications `start` to `stop`, run the test on each, and return its
    p-values.
    """
    spec, replications = prepared.spec, prepared.replications
    assert replications is not None
    assert spec.seed is not None
    rows = []
    for batch in np.array_split(range(start, stop), math.ceil((stop - start) / replications.batch)):
        specs, tables = {}, {}
        for k in batch.tolist():
            rng = generator(spec.seed, "check", k)
            specs[k], tables[k] = replications.null_job.one(*replications.outcomes.draw(rng), rng)
        found = replicate(specs, tables, prepared.limits).values()
        rows += [rates.p_values(outcome, spec.quantiles) for outcome in found]
    return np.array(rows)
