"""Jobs as their owners submit, read and withdraw them."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.jobs import UNFINISHED, Job, Status
from quantinfer.service.settings import Settings
from quantinfer.service.store.blobs import job_folder, parts_folder
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.errors import DatasetGone, KeyReused, QueueFull, QuotaExceeded
from quantinfer.service.store.quota import Quota
from quantinfer.service.store.retention import discard
from quantinfer.service.store.schema import checkpoints, datasets, jobs, results
from quantinfer.service.store.signals import QUEUED, WITHDRAWN

# A dispatcher may write to a withdrawn job's folder until it hears of the withdrawal.
_STRAGGLER_SECONDS = 60
_CHECKPOINTS_PER_QUERY = 1000


class NewJob(NamedTuple):
    id: str
    method: str
    device: str
    spec: str
    needed_dataset: str | None = None
    inline_blob: str | None = None
    size: int = 0
    columns: str | None = None
    small: bool = False


class Idempotency(NamedTuple):
    key: str
    request_hash: str


class Checkpoint(NamedTuple):
    start: int
    stop: int
    blob: str
    size: int
    seconds: float
    device: str
    records_at: int | None = None


class StoredResult(NamedTuple):
    """The path of a result's blob, or else its content."""

    blob: str
    content: bytes | None


class Census(NamedTuple):
    jobs: dict[str, int]
    longest_wait: float


def new_job_id() -> str:
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(9)}"


def end_job(
    database: Database, connection: sa.Connection, condition: Any, status: Status, **values: Any
) -> bool:
    """End the job that meets `condition`, and return whether there was one."""
    rows = connection.execute(ENDING.where(condition)).all()
    end_jobs(database, connection, rows, status, [values] * len(rows))
    return bool(rows)


def end_jobs(
    database: Database,
    connection: sa.Connection,
    rows: Sequence[Any],
    status: Status,
    values: list[dict[str, Any]],
) -> None:
    """Give jobs their last status and further `values`, and free what only running needs.

    `rows` are of the query `ENDING`.
    """
    if not rows:
        return
    ending = {"status": status, "size": 0}
    connection.execute(
        _END, [ending | own | {"which": row.id} for row, own in zip(rows, values, strict=True)]
    )
    discard(database, connection, [row.inline_blob for row in rows if row.inline_blob])
    if chunked := [row.id for row in rows if row.version and not row.keeps_parts]:
        connection.execute(checkpoints.delete().where(checkpoints.c.job.in_(chunked)))
        discard(database, connection, list(map(parts_folder, chunked)), _STRAGGLER_SECONDS)


def _document(row: sa.Row[Any]) -> Job:
    return Job.model_validate(
        {
            "id": row.id,
            "status": row.status,
            "method": row.method,
            "spec": json.loads(row.spec),
            "progress": {"done": row.done, "total": row.total},
            "attempts": row.attempt,
            "created_at": row.created_at,
            "started_at": row.started_at,
            "finished_at": row.finished_at,
            "error": row.error and json.loads(row.error),
        }
    )


def _owned(owner: Any, job_id: Any) -> Any:
    return (jobs.c.id == job_id) & (jobs.c.owner == owner)


# Built once: for a poll or a submission, building a statement costs more than running it.
_GET = sa.select(jobs).where(_owned(sa.bindparam("owner"), sa.bindparam("id")))
_INSERT = jobs.insert().values(status="queued", created_at=Now())
_RESULT = (
    sa.select(jobs.c.result_blob, results.c.content)
    .select_from(jobs.outerjoin(results))
    .where(_owned(sa.bindparam("owner"), sa.bindparam("id")), jobs.c.status == "succeeded")
)
# The jobs whose ids are given as `ids`. Old releases of SQLite take only 999 parameters.
LISTED = jobs.c.id.in_(sa.bindparam("ids", expanding=True, literal_execute=True))
_INSERTED = sa.select(jobs).where(LISTED).order_by(jobs.c.batch_position)
ENDING = sa.select(
    jobs.c.id, jobs.c.attempt, jobs.c.inline_blob, jobs.c.version, jobs.c.keeps_parts
).with_for_update()
_END = (
    jobs.update()
    .where(jobs.c.id == sa.bindparam("which"))
    .values(finished_at=Now(), holder=sa.null(), lease_until=sa.null(), needed_dataset=sa.null())
)
_QUEUED = sa.select(
    sa.func.count(), sa.func.count(sa.case((jobs.c.owner == sa.bindparam("owner"), 1)))
).where(jobs.c.status == "queued")
_TOUCH = (
    datasets.update()
    .where(datasets.c.owner == sa.bindparam("whose"), datasets.c.id == sa.bindparam("which"))
    .values(used_at=Now())
)


class Jobs:
    def __init__(self, database: Database, quota: Quota, settings: Settings) -> None:
        self._database = database
        self._quota = quota
        self._settings = settings

    def submit(
        self, owner: str, new: Sequence[NewJob], idempotency: Idempotency | None = None
    ) -> list[Job]:
        """Queue all of the jobs or none. A repeated request gets the jobs of the first."""
        key, request_hash = idempotency or (None, None)
        shared = {"owner": owner, "idempotency_key": key, "request_hash": request_hash}
        try:
            with self._database.write(QUEUED) as connection:
                self._check_room(connection, owner, len(new))
                for dataset in sorted({job.needed_dataset for job in new if job.needed_dataset}):
                    if not connection.execute(_TOUCH, {"whose": owner, "which": dataset}).rowcount:
                        raise DatasetGone(f"Dataset {dataset} was just deleted. Upload it again.")
                connection.execute(
                    _INSERT,
                    [job._asdict() | shared | {"batch_position": i} for i, job in enumerate(new)],
                )
                self._quota.enforce(connection, owner)
                rows = connection.execute(_INSERTED, {"ids": [job.id for job in new]}).all()
        except (sa.exc.IntegrityError, QueueFull, QuotaExceeded):
            if idempotency and (earlier := self.replay(owner, idempotency)):
                return earlier
            raise
        return [_document(row) for row in rows]

    def _check_room(self, connection: sa.Connection, owner: str, count: int) -> None:
        everyone, own = connection.execute(_QUEUED, {"owner": owner}).one()
        for queued, limit, whose in (
            (own, self._settings.max_queued_jobs_per_owner, "You have"),
            (everyone, self._settings.max_queued_jobs, "The service has"),
        ):
            if queued + count > limit:
                raise QueueFull(
                    f"{whose} {queued:,} jobs waiting, and the limit is {limit:,}. "
                    "Submit again when some have finished."
                )

    def replay(self, owner: str, idempotency: Idempotency) -> list[Job]:
        """The jobs that an earlier request with this key created, if any."""
        rows = self._database.rows(
            sa.select(jobs)
            .where(jobs.c.owner == owner, jobs.c.idempotency_key == idempotency.key)
            .order_by(jobs.c.batch_position)
        )
        if rows and rows[0].request_hash != idempotency.request_hash:
            raise KeyReused("This Idempotency-Key came with a different request. Use a new key.")
        return [_document(row) for row in rows]

    def get(self, owner: str, job_id: str) -> Job | None:
        row = self._database.row(_GET, owner=owner, id=job_id)
        return None if row is None else _document(row)

    def result(self, owner: str, job_id: str) -> StoredResult | None:
        row = self._database.row(_RESULT, owner=owner, id=job_id)
        return None if row is None else StoredResult(*row)

    def page(self, owner: str, status: Status | None, before: str | None, limit: int) -> list[Job]:
        query = sa.select(jobs).where(jobs.c.owner == owner).order_by(jobs.c.id.desc()).limit(limit)
        if status:
            query = query.where(jobs.c.status == status)
        if before:
            query = query.where(jobs.c.id < before)
        return [_document(row) for row in self._database.rows(query)]

    def cancel(self, owner: str, job_id: str) -> None:
        """Does nothing to a job that has ended."""
        unfinished = _owned(owner, job_id) & jobs.c.status.in_(UNFINISHED)
        with self._database.write(job_id, WITHDRAWN) as connection:
            end_job(self._database, connection, unfinished, "cancelled")

    def delete(self, owner: str, job_id: str) -> bool:
        with self._database.write(job_id, WITHDRAWN) as connection:
            if not connection.execute(jobs.delete().where(_owned(owner, job_id))).rowcount:
                return False
            discard(self._database, connection, [job_folder(job_id)], _STRAGGLER_SECONDS)
            return True

    def checkpoints(self, job_id: str) -> Iterator[Checkpoint]:
        """In the order of their units, fetched a page at a time."""
        query = (
            sa.select(*(checkpoints.c[name] for name in Checkpoint._fields))
            .where(checkpoints.c.job == job_id, checkpoints.c.start > sa.bindparam("after"))
            .order_by(checkpoints.c.start)
            .limit(_CHECKPOINTS_PER_QUERY)
        )
        after = -1
        while rows := self._database.rows(query, after=after):
            yield from (Checkpoint(*row) for row in rows)
            after = rows[-1].start

    def census(self) -> Census:
        counts = sa.select(jobs.c.status, sa.func.count().label("n")).group_by(jobs.c.status)
        wait = sa.select(Now() - sa.func.min(jobs.c.created_at)).where(
            jobs.c.status == "queued", jobs.c.attempt == 0
        )
        return Census(
            {row.status: row.n for row in self._database.rows(counts)},
            self._database.rows(wait)[0][0] or 0.0,
        )
