"""Reading a simulation from its checkpoints, a part at a time. Runs in a side process."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from quantinfer.api_schemas.jobs import Job, PartialResult, Progress
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.simulation import SimulationSpec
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
        self._store = context.store
        self._job_id = job.id
        self._as_computed = as_computed

    def __iter__(self) -> Iterator[Part]:
        for checkpoint in self._store.jobs.checkpoints(self._job_id):
            try:
                yield from read_parts(self._store.blobs, checkpoint, self._as_computed)
            except FileNotFoundError:
                raise Refusal(404, "data_lost", "The job's replications are gone.") from None
            self.units += checkpoint.stop - checkpoint.start


def _none_yet() -> Refusal:
    return Refusal(409, "no_replications", "No replication of this job has finished.")


def partial_result(context: Context, job: Job) -> str:
    parts = _Parts(context, job, as_computed=False)
    if not job.progress.done:
        raise _none_yet()
    findings = summarise(parts.spec, parts)
    progress = Progress(done=parts.units, total=job.progress.total)
    return PartialResult(**dict(findings), status=job.status, progress=progress).model_dump_json()


def write_replications(context: Context, job: Job, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    parts = _Parts(context, job, as_computed=True)
    batches = records(parts.spec, parts)
    if (first := next(batches, None)) is None:
        raise _none_yet()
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
