"""One method run on many tables, with their fits in common calls of the solver."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine import solver
from quantinfer.engine.data import Table
from quantinfer.engine.jobs.protocol import Method, Part, Prepared, Refusals
from quantinfer.engine.jobs.registry import load_method

Value = TypeVar("Value")
# What it costs to generate data, build a design and report on it: a call, and a row.
_OVERHEAD_SECONDS, _ROW_SECONDS = 1e-3, 3e-7
# What is left of that in a stack.
_STACKED_SHARE = 0.15
_TYPICAL_TERMS = 4


def replicate(
    specs: Mapping[int, ModelSpec], tables: Mapping[int, Table], limits: Limits
) -> dict[int, Findings | InputError]:
    """Run specs that differ only in their seeds, each on its table. A refusal is an outcome too.

    Each step is taken for all the tables before the next, which keeps its code in the CPU's caches.
    """
    method = load_method(next(iter(specs.values())).method)
    if method.run_stack is not None:
        # If a step that they share refuses one of them, they take their steps apart.
        with suppress(InputError):
            refused = Refusals()
            found = method.run_stack(specs, tables, limits, refused)
            return {unit: found[unit] if unit in found else refused[unit] for unit in tables}
    failures = Refusals()
    each = failures.each
    built = each(lambda unit: method.build(specs[unit], tables[unit], limits), tables)
    prepared = _together(method.prepare_many, built) or each(
        lambda unit: method.prepare(built[unit]), built
    )
    whole = all(work.total <= work.step for work in map(method.work, prepared.values()))
    joined = _together(method.chunk_many if whole else None, prepared)
    parts = {unit: [part] for unit, part in joined.items()} or each(
        lambda unit: _all_parts(method, prepared[unit]), prepared
    )
    found = {}
    if joined and method.finish_many is not None:
        found = _together(partial(method.finish_many, list(prepared.values())), joined)
    found = found or each(
        lambda unit: method.finish(prepared[unit], parts.pop(unit)).findings, list(parts)
    )
    return {unit: found[unit] if unit in found else failures[unit] for unit in tables}


def seconds_per_replication(
    samples: Iterable[tuple[ModelSpec, Table]],
    limits: Limits,
    n_rows: int,
    n_terms: int = _TYPICAL_TERMS,
    n_groups: int = 0,
) -> float:
    """Estimate a replication's cost from the method's own model, on the first sample it takes."""
    seconds = _OVERHEAD_SECONDS + _ROW_SECONDS * n_rows
    for spec, table in samples:
        with suppress(InputError):
            method = load_method(spec.method)
            total, step = method.work(method.prepare(method.build(spec, table, limits)))
            first_fit = solver.seconds_per_fit(n_rows, n_terms, n_groups, warm=False)
            return seconds + len(spec.quantiles) * first_fit + total / step
    return seconds


def seconds_in_a_study(spec: ModelSpec, table: Table, limits: Limits, n_rows: int) -> float:
    """Estimate a replication's cost where hundreds run together.

    `seconds_per_replication` counts on no stack, and decides whether a job checks its own size.
    """
    method = load_method(spec.method)
    if method.run_stack is not None:
        with suppress(InputError):
            total, step = method.work(method.prepare(method.build(spec, table, limits)))
            return _STACKED_SHARE * (_OVERHEAD_SECONDS + _ROW_SECONDS * n_rows) + total / step
    return seconds_per_replication([(spec, table)], limits, n_rows)


def _together(
    step: Callable[[list[Any]], list[Value]] | None, given: dict[int, Any]
) -> dict[int, Value]:
    """Return nothing if the method has no such step, or if one replication spoils the batch."""
    if step and given:
        with suppress(InputError):
            return dict(zip(given, step(list(given.values())), strict=True))
    return {}


def _all_parts(method: Method[Any, Any, Prepared], prepared: Prepared) -> list[Part]:
    """Compute all the chunks of a prepared job, in order."""
    return [method.chunk(prepared, *bounds) for bounds in method.work(prepared).ranges()]
