"""Batches as their owners read and withdraw them.

A batch's row counts the jobs that have ended, so reading it costs the same whatever its size.
"""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.batches import Batch, BatchStatus
from quantinfer.api_schemas.jobs import Status
from quantinfer.service.store.database import Database
from quantinfer.service.store.endings import STRAGGLER_SECONDS, cancel_jobs
from quantinfer.service.store.errors import BatchGone
from quantinfer.service.store.jobs import after, has_pair
from quantinfer.service.store.retention import remove_batch
from quantinfer.service.store.schema import batches, jobs, results

# A page of results that are kept in the database has at most 64 KiB for each.
_MEMBERS_PER_QUERY = 100

# The owner's running jobs are few, and the batch's may be many. Joining "" to the batch's id keeps
# the database from going through those.
_RUNNING = (
    sa.select(sa.func.count())
    .where(jobs.c.status == "running", jobs.c.owner == batches.c.owner)
    .where(jobs.c.batch + "" == batches.c.id)
    .scalar_subquery()
)
COUNTED = sa.select(
    batches, sa.case((batches.c.status == "running", _RUNNING), else_=0).label("running")
)
_GET = COUNTED.where(batches.c.id == sa.bindparam("id"), batches.c.owner == sa.bindparam("owner"))


class Member(NamedTuple):
    """A job of a batch that has ended. A result is its `content`, or else in its blob."""

    id: str
    custom_id: str | None
    user: str
    metadata: str
    status: Status
    error: str | None
    result_blob: str | None
    batch_position: int
    content: bytes | None


_MEMBERS = (
    sa.select(*(jobs.c[name] for name in Member._fields[:-1]), results.c.content)
    .select_from(jobs.outerjoin(results))
    .where(jobs.c.batch == sa.bindparam("batch"), jobs.c.batch_position > sa.bindparam("last"))
    .where(jobs.c.finished_at.is_not(None))
    .order_by(jobs.c.batch_position)
    .limit(_MEMBERS_PER_QUERY)
)


def batch_document(row: sa.Row[Any]) -> Batch:
    fields = row._asdict()
    queued = row.total - row.running - row.succeeded - row.failed - row.cancelled
    changes = {"counts": fields | {"queued": queued}, "metadata": json.loads(row.metadata)}
    return Batch.model_validate(fields | changes)


class Batches:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, owner: str, batch_id: str) -> Batch | None:
        row = self._database.row(_GET, owner=owner, id=batch_id)
        return None if row is None else batch_document(row)

    def page(
        self,
        owner: str,
        status: BatchStatus | None,
        created_after: datetime | None,
        metadata: Mapping[str, str],
        before: str | None,
        limit: int,
    ) -> list[Batch]:
        query = COUNTED.where(batches.c.owner == owner).order_by(batches.c.id.desc()).limit(limit)
        if status:
            query = query.where(batches.c.status == status)
        if created_after:
            query = query.where(batches.c.created_at > after(created_after))
        for key, value in metadata.items():
            query = query.where(has_pair(batches.c["metadata"], key, value))
        if before:
            query = query.where(batches.c.id < before)
        return list(map(batch_document, self._database.rows(query)))

    def members(self, owner: str, batch_id: str) -> Iterator[list[Member]]:
        """Yield the jobs that have ended, a page at a time, in the order of their submission."""
        self._require(owner, batch_id)
        last = -1
        while rows := self._database.rows(_MEMBERS, batch=batch_id, last=last):
            yield [Member(*row) for row in rows]
            last = rows[-1].batch_position
        # Otherwise a deletion meanwhile would look like the end of the results.
        self._require(owner, batch_id)

    def _require(self, owner: str, batch_id: str) -> None:
        if self.get(owner, batch_id) is None:
            raise BatchGone("The batch was deleted.")

    def cancel(self, owner: str, batch_id: str) -> None:
        """Cancel a batch's unfinished jobs. Does nothing to a batch that has ended."""
        with self._database.write() as connection:
            own = (jobs.c.batch == batch_id) & (jobs.c.owner == owner)
            cancel_jobs(self._database, connection, own, whole_batches=True)

    def delete(self, owner: str, batch_id: str) -> list[str] | None:
        """Cancel and remove a batch, and return the folders of its jobs' blobs. None if unknown."""
        if self.get(owner, batch_id) is None:
            return None
        self.cancel(owner, batch_id)
        with self._database.write(batch_id) as connection:
            return remove_batch(self._database, connection, batch_id, STRAGGLER_SECONDS)
