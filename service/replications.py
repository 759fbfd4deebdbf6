"""Reading replications and draws from checkpoints, a part at a time. Runs in a side process."""

from collections.abc import Iterator
from itertools import chain, repeat
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic_core import to_json

from quantinfer.api_schemas.jobs import Job, PartialResult, Progress
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.simulation import SimulationSpec
from quantinfer.engine.inference.kept_draws import draw_batches
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.simulation.summary import records, summarise
from quantinfer.service.refusal import Refusal
from quantinfer.service.side_process import Context
from quantinfer.service.store.parts import read_parts

_ROW_GROUP_ROWS = 65_536


class _Parts:
    """The parts finished so far. More may finish meanwhile, so it counts the units that it gave."""

    def __init__(self, context: Context, job: Job, as_computed: bool) -> None:
        """The parts are folded, unless they are wanted `as_computed`."""
        spec = parse_spec(job.spec)
        if not isinstance(spec, SimulationSpec):
            detail = f"Only a simulation has replications, and this job is {job.method}."
            raise Refusal(409, "not_a_simulation", detail)
        self.spec = spec
        self.units = 0
        self._stored = _stored(context, job, as_computed)

    def __iter__(self) -> Iterator[Part]:
        for units, parts in self._stored:
            yield from parts
            self.units += units


def _stored(context: Context, job: Job, as_computed: bool) -> Iterator[tuple[int, Iterator[Part]]]:
    """Yield the number of units in each checkpoint, and its parts."""
    for checkpoint in context.store.jobs.checkpoints(job.id):
        try:
            parts = read_parts(context.store.blobs, checkpoint, as_computed)
        except FileNotFoundError:
            raise Refusal(404, "data_lost", "The job's replications or draws are gone.") from None
        yield checkpoint.stop - checkpoint.start, parts


def _none_yet() -> Refusal:
    return Refusal(409, "no_replications", "No replication of this job has finished.")


def partial_result(context: Context, job: Job) -> str:
    parts = _Parts(context, job, as_computed=False)
    if not job.progress.done:
        raise _none_yet()
    findings = summarise(parts.spec, parts)
    progress = Progress(done=parts.units, total=job.progress.total)
    return PartialResult(**dict(findings), status=job.status, progress=progress).model_dump_json()


def write_replications(context: Context, job: Job, path: Path, format: str) -> None:
    parts = _Parts(context, job, as_computed=True)
    if not parts.spec.keeps_parts:
        raise Refusal(409, "not_kept", "This job set keep_replications to false.")
    _write(records(parts.spec, parts), path, format, _none_yet())


def write_draws(context: Context, job: Job, path: Path, format: str) -> None:
    if not job.spec.get("keep_draws"):
        detail = "Only a job of wild_bootstrap or subsampling that set keep_draws has its draws."
        raise Refusal(409, "not_kept", detail)
    parts = (part for _, parts in _stored(context, job, as_computed=True) for part in parts)
    _write(
        draw_batches(parts),
        path,
        format,
        Refusal(409, "no_draws", "No draw of this job has finished."),
    )


def _write(batches: Iterator[pa.RecordBatch], path: Path, format: str, if_none: Refusal) -> None:
    if (first := next(batches, None)) is None:
        raise if_none
    if format == "json":
        with path.open("wb") as file:
            for mark, batch in zip(
                chain([b"["], repeat(b",")), chain([first], batches), strict=False
            ):
                file.write(mark + to_json(batch.to_pydict(), inf_nan_mode="null"))
            file.write(b"]")
        return
    with pq.ParquetWriter(path, first.schema) as writer:
        group: list[pa.RecordBatch] = []
        rows = 0
        for batch in chain([first], batches):
            if rows >= _ROW_GROUP_ROWS:
                writer.write_table(pa.Table.from_batches(group))
                group, rows = [], 0
            group.append(batch)
            rows += batch.num_rows
        writer.write_table(pa.Table.from_batches(group))
