"""A dry run's cost beside the real one, on the jobs of the other benchmarks.

    python -m benchmarks.dry_run [WORD ...]

Words choose the jobs whose titles have one of them.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402

from benchmarks import capacity, estimators, growth, resampling, simulation, workloads  # noqa: E402
from benchmarks.jobs import bootstrap  # noqa: E402
from benchmarks.service import slice_job  # noqa: E402
from benchmarks.sign_changes import supplied_job  # noqa: E402
from benchmarks.timing import duration, once, print_table, scaled  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.api_schemas.specs.base import BaseSpec  # noqa: E402
from quantinfer.engine.data import Table, read_table, table_from_frame  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402
from quantinfer.workers import trial  # noqa: E402

LIMITS = Limits()
Jobs = Iterator[tuple[str, BaseSpec, Table | None]]


def _spec(fields: dict[str, Any]) -> BaseSpec:
    return parse_spec({"seed": 0} | fields)


def _of_the_service() -> Jobs:
    small = table_from_frame(workloads.grouped_frame(500), LIMITS)
    yield "A small bootstrap", _spec(capacity.SMALL), small
    yield "The same with `check`", _spec(capacity.SMALL | {"check": True}), small
    draws = scaled(400_000)
    yield f"A bootstrap of {draws:,} draws", _spec(capacity.BOOTSTRAP | {"draws": draws}), small
    count = scaled(5000)
    yield f"A study of {count:,}", _spec(capacity.QUICK_STUDY | {"replications": count}), None
    metrics = table_from_frame(workloads.metrics_frame(50_000, 51, 10), LIMITS)
    yield "One metric in one segment", _spec(slice_job(0, 0)), metrics
    outcomes = ", ".join(f"m{k}" for k in range(scaled(50)))
    family = {"formula": f"c({outcomes}) ~ d", "where": None, "subgroups": ["segment"]}
    yield f"{scaled(50)} metrics in 10 segments", _spec(slice_job(0, 0) | family), metrics
    controls = table_from_frame(workloads.controls_frame(2000, scaled(300)), LIMITS)
    fit = {"method": "fit", "formula": "y ~ ."}
    yield f"`fit` with {scaled(300)} controls", _spec(fit), controls


def _of_the_methods() -> Jobs:
    for title, size in growth.SIZES.items():
        smaller = size._replace(rows=max(2_000, scaled(size.rows)), draws=scaled(size.draws))
        yield f"Growth: {title}", *bootstrap(smaller)
    for formula in ("y ~ d", "y ~ d + x + z"):
        fields, table = resampling.permutation_job(formula)
        yield f"Permutations, `{formula}`", _spec(fields), table
    for intervals in (False, True):
        yield f"Sign changes, {'with' if intervals else 'no'} intervals", *supplied_job(intervals)
    for title, (_, name, label) in simulation.CELLS.items():
        yield title, _spec(simulation.cell(name, label, simulation.TIMED_REPLICATIONS)), None


def _on_public_data() -> Jobs:
    jobs = {"Subsampling, Pennsylvania": ("penn_jae.dat", resampling.PENNSYLVANIA)}
    for name, workload in estimators.WORKLOADS.items():
        jobs[f"Pairs bootstrap of `{name}`"] = workload.file, estimators.fields_of(name)
    for title, (file, fields) in jobs.items():
        if (workloads.DATA / file).exists():
            yield title, _spec(fields), read_table(workloads.DATA / file, None, LIMITS)


def rows(words: list[str]) -> Iterator[list[str]]:
    factors = []
    for jobs in (_of_the_service, _of_the_methods, _on_public_data):
        for title, spec, table in jobs():
            if words and not any(word in title for word in words):
                continue
            n_cells = trial.design_cells(job.validate(spec, table, LIMITS))
            started = time.process_time()
            estimate = trial.cpu_seconds(spec, table, LIMITS, n_cells)
            taken = time.process_time() - started
            real = once(partial(job.run, spec, table, LIMITS))
            factors.append(estimate / real)
            yield [title, duration(estimate), duration(real), f"{factors[-1]:.2f}", duration(taken)]
    yield ["**Range**", "", "", f"**{np.min(factors):.2f} to {np.max(factors):.2f}**", ""]


if __name__ == "__main__":
    header = ["Job", "Estimate", "Real", "Estimate over real", "The dry run's own"]
    print_table("A dry run's CPU time beside the whole job's", header, rows(sys.argv[1:]))
