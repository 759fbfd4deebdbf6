"""What a job would cost a worker, from timing a sample of its steps in this process.

The methods' own cost models only cut jobs into chunks: they leave out the first and the last step,
and know nothing of the machine.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.storage import Outline
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.registry import load_job

# Where among a job's units the samples are taken, and their length as a share of a chunk's.
_PLACES, _SAMPLE_SHARE = (0.5, 0.0, 1.0), 1 / 4
# No further sample is begun after this long.
_SAMPLING_SECONDS = 2.0
# A trial that is shorter than this is repeated, since imports may have been most of it.
_REPEAT_SECONDS = 4.0
# A design with more cells is timed on some of its rows. Those are runs of neighbours, which mostly
# keeps the units of a panel whole.
_MOST_CELLS, _RUN_ROWS = 4_000_000, 200


def own_inputs(inputs: Any) -> Any:
    """Return the inputs of a job's method, which `check` wraps in its own."""
    return getattr(inputs, "own", inputs)


def design_cells(inputs: Any) -> int:
    """Return the size of a job's design matrix, or 0 if it has not just one."""
    design = getattr(own_inputs(inputs), "design", None)
    return 0 if design is None else int(design.x.size)


def cpu_seconds(spec: BaseSpec, table: Table | None, limits: Limits, n_cells: int) -> float:
    """Estimate a job's CPU time on one core. `n_cells` is from `design_cells`."""
    spec = spec.model_copy(update={"device": "cpu"})
    load_job(spec)
    if table is not None and n_cells > _MOST_CELLS:
        thinned = _thinned(table, _MOST_CELLS / n_cells)
        try:
            return _warm_trial(spec, thinned, limits) * table.n_rows / thinned.n_rows
        except InputError:
            # The job needs rows that were left out, so it is timed on all.
            pass
    return _warm_trial(spec, table, limits)


def _warm_trial(spec: BaseSpec, table: Table | None, limits: Limits) -> float:
    started = time.process_time()
    estimate = _trial(spec, table, limits)
    if time.process_time() - started < _REPEAT_SECONDS:
        return min(estimate, _trial(spec, table, limits))
    return estimate


def _trial(spec: BaseSpec, table: Table | None, limits: Limits) -> float:
    """Run a job of one chunk whole. Of a longer one, prepare it and extrapolate some chunks."""
    started = time.process_time()
    prepared = job.prepare(spec, table, limits)
    total, step = prepared.work.total, min(prepared.work.step, prepared.most_units)
    if total <= step:
        job.finish(prepared, [job.chunk(prepared, 0, total)], 0.0).model_dump_json()
        return time.process_time() - started
    preparing, length = time.process_time() - started, math.ceil(_SAMPLE_SHARE * step)
    samples: list[float] = []
    for place in _PLACES:
        if sum(samples) < _SAMPLING_SECONDS:
            start = round(place * (total - length))
            samples.append(_seconds(partial(job.chunk, prepared, start, start + length)))
    return preparing + float(np.median(samples)) * total / length


def _seconds(step: Callable[[], Any]) -> float:
    started = time.process_time()
    step()
    return time.process_time() - started


def _thinned(table: Table, share: float) -> Table:
    """Keep about a `share` of a table's rows, in runs that are evenly spread over it."""
    rows = np.flatnonzero(np.arange(table.n_rows) // _RUN_ROWS * share % 1 < share)
    names = list(table.data)

    def column(position: int) -> Column:
        whole = table.data[names[position]]
        return replace(whole, values=whole.values[rows])

    positions = {name: position for position, name in enumerate(names)}
    return Outline(positions, rows.size, table.digest, {}, table.reading, []).table(column)
