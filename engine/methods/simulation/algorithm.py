"""A Monte Carlo study of any methods. A unit of work is one replication of one cell."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings
from quantinfer.engine import solver
from quantinfer.engine.data import Table
from quantinfer.engine.jobs.protocol import Method, Part, Work
from quantinfer.engine.jobs.registry import build_inputs, load_method
from quantinfer.engine.methods.simulation.inputs import Inputs
from quantinfer.engine.simulation.recording import Recorder
from quantinfer.engine.simulation.summary import summarise

# Replications whose fits share a solver call: enough to fill it, few enough to bound memory.
_BATCH, _BATCH_ROWS = 64, 2**20
# What it costs to generate data, build a design and report on it: a call, and a row.
_OVERHEAD_SECONDS, _ROW_SECONDS = 1e-3, 3e-7
_TYPICAL_TERMS = 4


def prepare(inputs: Inputs) -> Inputs:
    return inputs


def work(inputs: Inputs) -> Work:
    seconds = sum(_seconds(inputs, method) for method in range(len(inputs.spec.methods)))
    return Work(len(inputs.samplers) * inputs.spec.replications, max(1, int(1 / seconds)))


def chunk(inputs: Inputs, start: int, stop: int) -> Part:
    recorder = Recorder(start, stop)

    @cache
    def coefficients(method: int, cell: int, quantile: float | None) -> dict[str, float]:
        estimator = getattr(inputs.spec.methods[method], "estimator", None)
        known = inputs.samplers[cell].coefficients(quantile, estimator)
        return known if inputs.same_outcome[method] else dict.fromkeys(known, math.nan)

    largest = max(1, min(_BATCH, _BATCH_ROWS // _max_rows(inputs)))
    size = math.ceil((stop - start) / math.ceil((stop - start) / largest))
    for first in range(start, stop, size):
        tables = {unit: inputs.table(unit) for unit in range(first, min(first + size, stop))}
        for method in range(len(inputs.spec.methods)):
            for unit, outcome in _replicate(inputs, method, tables).items():
                if isinstance(outcome, InputError):
                    recorder.fail(unit, method, outcome)
                else:
                    truth = partial(coefficients, method, unit % len(inputs.samplers))
                    recorder.add(unit, method, outcome, truth)
    return recorder.part()


def finish(inputs: Inputs, parts: Iterable[Part]) -> Findings:
    findings = summarise(inputs.spec, parts)
    return findings.model_copy(update={"warnings": inputs.warnings + findings.warnings})


def _replicate(
    inputs: Inputs, position: int, tables: dict[int, Table]
) -> dict[int, Findings | InputError]:
    """Run one method on each table. Data that it refuses are a failed replication.

    Each step is taken for all the tables before the next, which keeps its code in the CPU's caches.
    """
    method = load_method(inputs.spec.methods[position].method)
    failures: dict[int, InputError] = {}

    def each(step: Callable[[int], Any], units: Iterable[int]) -> dict[int, Any]:
        done = {}
        for unit in units:
            try:
                done[unit] = step(unit)
            except InputError as error:
                failures[unit] = error
        return done

    specs = {unit: inputs.method_spec(position, unit) for unit in tables}
    built = each(lambda unit: build_inputs(specs[unit], tables[unit], inputs.limits), tables)
    prepared = _prepare_together(method, built) or each(lambda u: method.prepare(built[u]), built)
    parts = _chunk_together(method, prepared) or each(
        lambda unit: _all_parts(method, prepared[unit]), prepared
    )
    outcomes = each(lambda unit: method.finish(prepared[unit], parts.pop(unit)), list(parts))
    outcomes |= failures
    return {unit: outcomes[unit] for unit in tables}


def _prepare_together(method: Method, built: dict[int, Any]) -> dict[int, Any] | None:
    """Return None if the method has no batched step, or if one replication spoils the batch."""
    if built and hasattr(method, "prepare_many"):
        with suppress(InputError):
            return dict(zip(built, method.prepare_many(list(built.values())), strict=True))
    return None


def _chunk_together(method: Method, prepared: dict[int, Any]) -> dict[int, list[Part]] | None:
    """Return None unless the method has this step, and each replication is a single chunk."""
    if not (prepared and hasattr(method, "chunk_many")):
        return None
    if any(work.total > work.step for work in map(method.work, prepared.values())):
        return None
    parts = method.chunk_many(list(prepared.values()))
    return {unit: [part] for unit, part in zip(prepared, parts, strict=True)}


def _all_parts(method: Method, prepared: Any) -> list[Part]:
    return [method.chunk(prepared, *bounds) for bounds in method.work(prepared).ranges()]


def _max_rows(inputs: Inputs) -> int:
    return max(sampler.max_rows for sampler in inputs.samplers)


def _seconds(inputs: Inputs, position: int) -> float:
    """Estimate a replication's cost from the method's own model, on a sample of a large cell."""
    spec, rows = inputs.spec.methods[position], _max_rows(inputs)
    method = load_method(spec.method)
    first_fit = len(spec.quantiles) * solver.seconds_per_fit(rows, _TYPICAL_TERMS, warm=False)
    seconds = _OVERHEAD_SECONDS + _ROW_SECONDS * rows + first_fit
    for unit in inputs.trial_units():
        with suppress(InputError):
            built = build_inputs(
                inputs.method_spec(position, unit), inputs.table(unit), inputs.limits
            )
            total, step = method.work(method.prepare(built))
            return seconds + total / step
    return seconds
