"""A job from its spec to its result. The in-process runner and the workers both use these steps."""

import io
import secrets
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from typing import Any

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits, current_limits
from quantinfer.api_schemas.results import Provenance, Result
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import BaseSpec, ModelSpec
from quantinfer.engine import devices
from quantinfer.engine.data import Table, load_table, table_from_columns, write_table
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.jobs.footprint import require_room
from quantinfer.engine.jobs.in_process import Chunks
from quantinfer.engine.jobs.labels import coding_of, labels_in_use
from quantinfer.engine.jobs.protocol import Part, Spec, Work
from quantinfer.engine.jobs.registry import build_inputs, footprint_of, load_job


@dataclass(frozen=True)
class PreparedJob:
    """All that a worker needs to run any chunk of a job, or to finish it."""

    spec: BaseSpec
    state: Any
    work: Work
    most_units: int  # in one chunk, for the sake of memory
    data_hash: str | None
    seconds: float
    labels: dict[str, str]
    coding: Coding


def with_seed(spec: Spec) -> Spec:
    """Choose a seed if the spec has none."""
    if spec.seed is not None:
        return spec
    return spec.model_copy(update={"seed": secrets.randbelow(2**31)})


def validate(spec: BaseSpec, table: Table | None, limits: Limits) -> Any:
    """Raise an `InputError` for whatever can be known without fitting. Imports no JAX."""
    if isinstance(spec, ModelSpec):
        n_quantiles = len(spec.quantiles)
        limits.enforce("max_quantiles", n_quantiles, "The job asks for {} quantiles", "quantiles")
        limits.enforce("max_draws", spec.n_draws or 0, "The job asks for {} draws", "draws")
    inputs = build_inputs(with_seed(spec), table, limits)
    require_room(footprint_of(spec, inputs), limits)
    return inputs


def rehearse() -> None:
    """Store, load and check a tiny job, so that a real one does not wait for those imports."""
    limits, stored = Limits.model_construct(), io.BytesIO()
    write_table(table_from_columns({"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]}, limits), stored)
    validate(parse_spec({"method": "fit", "formula": "y ~ x"}), load_table(stored), limits)


def prepare(spec: BaseSpec, table: Table | None, limits: Limits) -> PreparedJob:
    """Validate and seed a job, do what all its chunks share, and count its units of work."""
    started = time.perf_counter()
    if spec.data is not None:
        if table is not None:
            raise InputError("two_datasets", "Give a dataset or inline data, not both.", "data")
        table = table_from_columns(spec.data, limits)
    spec = with_seed(spec).model_copy(update={"data": None})
    inputs = validate(spec, table, limits)
    method = load_job(spec)
    with devices.use(spec.device):
        state = method.prepare(inputs)
        work = method.work(state)
    data_hash = None if table is None else table.digest
    most_units = method.footprint(inputs).most_units
    labels, seconds = labels_in_use(spec, table, limits), time.perf_counter() - started
    return PreparedJob(spec, state, work, most_units, data_hash, seconds, labels, coding_of(inputs))


def chunk(job: PreparedJob, start: int, stop: int, device: str | None = None) -> Part:
    """Compute some units. A runner names a `device` where the spec leaves that to it."""
    with devices.use(device or job.spec.device):
        return load_job(job.spec).chunk(job.state, start, stop)


def folds(job: PreparedJob) -> bool:
    """Return whether the job's parts can be folded into one of bounded size."""
    return load_job(job.spec).fold is not None


def fold(job: PreparedJob, parts: Iterable[Part]) -> Part:
    """Join some of a job's parts into one summary, by its method's `fold` step."""
    step = load_job(job.spec).fold
    assert step is not None
    return step(job.state, parts)


def solver_name(device: str) -> str:
    """Name the solver that runs on a device: `kernel` or `jax`."""
    name: str = import_module("quantinfer.engine.solver").solver_name(device)
    return name


def finish(job: PreparedJob, parts: Iterable[Part], chunk_seconds: float) -> Result:
    """Combine the parts, in order. `chunk_seconds` is the time spent on them, over all workers."""
    started = time.perf_counter()
    with devices.use(job.spec.device) as device:
        findings, describe, model, _ = load_job(job.spec).finish(job.state, parts)
        described = {"details": describe(), "fitted_model": model and model()}
    assert job.spec.seed is not None
    provenance = Provenance(
        spec=job.spec.model_dump(mode="json", exclude={"data"}, exclude_none=True),
        seed=job.spec.seed,
        data_hash=job.data_hash,
        versions=_versions(),
        device=device,
        solver=solver_name(device),
        timings={
            "prepare": job.seconds,
            "chunks": chunk_seconds,
            "finish": time.perf_counter() - started,
        },
    )
    return Result(
        **dict(findings),
        **described,
        labels=job.labels,
        **job.coding._asdict(),
        advice=job.spec.advice,
        provenance=provenance,
    )


def run(
    spec: BaseSpec,
    table: Table | None = None,
    limits: Limits | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    step: int | None = None,
    threads: int = 1,
    keep: Callable[[Part], None] | None = None,
    preview: Callable[[Result], None] | None = None,
) -> Result:
    """Run a whole job in this process, `step` units to a chunk and `threads` chunks at a time.

    `keep` is given each part, in order. `preview` is given the result before a check of the
    test's size begins, if there is to be one and the rest of the job is short.
    """
    job = prepare(spec, table, limits or current_limits())
    if preview is not None and (early := _preliminary_result(job)) is not None:
        preview(early)
    work = job.work
    chunks = Chunks(job, partial(chunk, job), threads, step)
    computing = waiting = 0.0
    used: set[str] = set()

    # Lazy, so that a method that folds its parts as they come holds only a few at a time.
    def parts() -> Generator[Part, None, None]:
        """Yield the chunks' parts in order, while reporting progress and adding up the times."""
        nonlocal computing, waiting
        progress(0, work.total)
        asked = time.perf_counter()
        with closing(chunks.in_order()) as coming:
            for part, stop, seconds, gpu in coming:
                progress(stop, work.total)
                used.update([gpu] if gpu else [])
                computing += seconds
                waiting += time.perf_counter() - asked
                if keep is not None:
                    keep(part)
                yield part
                asked = time.perf_counter()

    with closing(parts()) as coming:
        result = finish(job, coming, 0.0)
    result.provenance.device = " + ".join([result.provenance.device, *used])
    result.provenance.solver = solver_name(result.provenance.device)
    result.provenance.timings["chunks"] = computing
    result.provenance.timings["finish"] -= waiting
    return result


def _preliminary_result(job: PreparedJob) -> Result | None:
    """Run the method's `preliminary` job, if it has one."""
    method = load_job(job.spec)
    if method.preliminary is None or (state := method.preliminary(job.state)) is None:
        return None
    early = replace(job, state=state)
    work = Work(method.work(state).total, job.most_units)
    result = finish(early, (chunk(early, *span) for span in work.ranges()), 0.0)
    result.provenance.spec["check"] = False
    return result


@cache
def _versions() -> dict[str, str]:
    """Return the versions of quantinfer and of the libraries on which a result depends."""
    return {name: version(name) for name in ("quantinfer", "jax", "numpy", "scipy")}
