"""Jobs as their owners read and withdraw them."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.accounts import OwnedJob
from quantinfer.api_schemas.jobs import Job, Status
from quantinfer.service.store.blobs import job_folder
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.endings import STRAGGLER_SECONDS, cancel_jobs
from quantinfer.service.store.retention import discard
from quantinfer.service.store.schema import checkpoints, jobs, results

_CHECKPOINTS_PER_QUERY = 1000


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


class Filter(NamedTuple):
    """Which jobs to list. Each field that is set must match."""

    status: Status | None = None
    method: str | None = None
    batch: str | None = None
    user: str | None = None
    custom_id: str | None = None
    dataset: str | None = None
    created_after: datetime | None = None
    metadata: Mapping[str, str] = {}

    def conditions(self) -> Iterator[Any]:
        for name in ("status", "method", "batch", "user", "custom_id"):
            if (value := getattr(self, name)) is not None:
                yield jobs.c[name] == value
        if self.dataset is not None:
            yield has_pair(jobs.c.spec, "dataset", self.dataset)
        if self.created_after is not None:
            yield jobs.c.created_at > after(self.created_after)
        for key, value in self.metadata.items():
            yield has_pair(jobs.c["metadata"], key, value)


def has_pair(column: sa.Column[str], key: str, value: str) -> Any:
    """Return the condition that an object, as `json.dumps` wrote it, has a key with some text.

    Quotes within a text are escaped, so a text cannot pass for a pair. This needs no JSON
    functions, which SQLite may lack, and unlike its LIKE it tells upper from lower case.
    """
    pair = json.dumps({key: value})[1:-1]
    return sa.func.replace(column, pair, "") != column


def after(moment: datetime) -> float:
    """Return the last stored time that is shown as `moment`, which is rounded to microseconds."""
    return moment.timestamp() + 5e-7


def job_document(row: sa.Row[Any]) -> Job:
    return Job.model_validate(_fields(row))


def _owned_document(row: sa.Row[Any]) -> OwnedJob:
    return OwnedJob.model_validate(_fields(row))


def _fields(row: sa.Row[Any]) -> dict[str, Any]:
    return row._asdict() | {
        "spec": json.loads(row.spec),
        "metadata": json.loads(row.metadata),
        "user": row.user or None,
        "progress": {"done": row.done, "total": row.total},
        "attempts": row.attempt,
        "error": row.error and json.loads(row.error),
    }


def _owned(owner: Any, job_id: Any) -> Any:
    return (jobs.c.id == job_id) & (jobs.c.owner == owner)


# Built once: for a poll, building a statement costs more than running it.
_GET = sa.select(jobs).where(_owned(sa.bindparam("owner"), sa.bindparam("id")))
_RESULT = (
    sa.select(jobs.c.result_blob, results.c.content)
    .select_from(jobs.outerjoin(results))
    .where(_owned(sa.bindparam("owner"), sa.bindparam("id")), jobs.c.status == "succeeded")
)


class Jobs:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, owner: str, job_id: str) -> Job | None:
        row = self._database.row(_GET, owner=owner, id=job_id)
        return None if row is None else job_document(row)

    def of_anyone(self, job_id: str) -> OwnedJob | None:
        """Return a job whoever owns it, for an administrator."""
        row = self._database.row(sa.select(jobs).where(jobs.c.id == job_id))
        return None if row is None else _owned_document(row)

    def result(self, owner: str, job_id: str) -> StoredResult | None:
        row = self._database.row(_RESULT, owner=owner, id=job_id)
        return None if row is None else StoredResult(*row)

    def page(self, owner: str, chosen: Filter, before: str | None, limit: int) -> list[Job]:
        conditions = [jobs.c.owner == owner, *chosen.conditions()]
        return list(map(job_document, self._newest(conditions, before, limit)))

    def page_of_anyone(
        self, owner: str | None, chosen: Filter, before: str | None, limit: int
    ) -> list[OwnedJob]:
        """List the jobs of one owner or of all, for an administrator."""
        conditions = list(chosen.conditions())
        if owner is not None:
            conditions.append(jobs.c.owner == owner)
        return list(map(_owned_document, self._newest(conditions, before, limit)))

    def _newest(self, conditions: list[Any], before: str | None, limit: int) -> list[Any]:
        query = sa.select(jobs).where(*conditions).order_by(jobs.c.id.desc()).limit(limit)
        return self._database.rows(query.where(jobs.c.id < before) if before else query)

    def cancel(self, owner: str, job_id: str) -> None:
        """Does nothing to a job that has ended."""
        with self._database.write() as connection:
            cancel_jobs(self._database, connection, _owned(owner, job_id))

    def delete(self, owner: str, job_id: str) -> bool:
        """Remove a job. One that is unfinished is cancelled first, so that it is accounted for."""
        with self._database.write(job_id) as connection:
            cancel_jobs(self._database, connection, _owned(owner, job_id))
            if not connection.execute(jobs.delete().where(_owned(owner, job_id))).rowcount:
                return False
            discard(self._database, connection, [job_folder(job_id)], STRAGGLER_SECONDS)
            return True

    def checkpoints(self, job_id: str) -> Iterator[Checkpoint]:
        """In the order of their units, fetched a page at a time."""
        query = (
            sa.select(*(checkpoints.c[name] for name in Checkpoint._fields))
            .where(checkpoints.c.job == job_id, checkpoints.c.start > sa.bindparam("after"))
            .order_by(checkpoints.c.start)
            .limit(_CHECKPOINTS_PER_QUERY)
        )
        last = -1
        while rows := self._database.rows(query, after=last):
            yield from (Checkpoint(*row) for row in rows)
            last = rows[-1].start

    def census(self) -> Census:
        counts = sa.select(jobs.c.status, sa.func.count().label("n")).group_by(jobs.c.status)
        wait = sa.select(Now() - sa.func.min(jobs.c.created_at)).where(
            jobs.c.status == "queued", jobs.c.attempt == 0
        )
        return Census(
            {row.status: row.n for row in self._database.rows(counts)},
            self._database.rows(wait)[0][0] or 0.0,
        )
