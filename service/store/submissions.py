"""Putting jobs and batches into the queue."""

import json
import secrets
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.jobs import Job
from quantinfer.service.settings import Settings
from quantinfer.service.store.database import Database, Now, among
from quantinfer.service.store.endings import ENDING, end_jobs
from quantinfer.service.store.errors import (
    DatasetGone,
    KeyReused,
    KeyRevoked,
    QueueFull,
    QuotaExceeded,
)
from quantinfer.service.store.jobs import Checkpoint, job_document
from quantinfer.service.store.quota import Quota
from quantinfer.service.store.schema import api_keys, batches, checkpoints, datasets, jobs, results
from quantinfer.service.store.signals import QUEUED

# Rows to a statement, so that the parameters of a large batch are never all in memory.
_ROWS_AT_ONCE = 1000


class Reused(NamedTuple):
    """An identical job that succeeded, with its blobs as they were copied for the new one."""

    id: str
    result_blob: str
    size: int
    total: int
    keeps_parts: bool
    checkpoints: Sequence[Checkpoint] = ()


class NewJob(NamedTuple):
    """The columns of a job's row. It ends at once if it has an `error` or is `reused`."""

    id: str
    method: str
    device: str
    spec: str
    needed_dataset: str | None = None
    inline_blob: str | None = None
    size: int = 0
    columns: str | None = None
    small: bool = False
    custom_id: str | None = None
    metadata: str = "{}"
    user: str = ""
    priority: int = 0
    time_limit: float | None = None
    fingerprint: str | None = None
    seed: int | None = None
    error: str | None = None
    reused: Reused | None = None


class Idempotency(NamedTuple):
    key: str
    request_hash: str


class Origin(NamedTuple):
    """The API key and the request with which jobs came."""

    key_id: str | None = None
    request_id: str | None = None


_NO_ORIGIN = Origin()
_COLUMNS = NewJob._fields[: NewJob._fields.index("error")]
_REFUSALS = (sa.exc.IntegrityError, QueueFull, QuotaExceeded)

# Built once: for a submission, building a statement costs more than running it.
_INSERT = jobs.insert().values(status="queued", created_at=Now())
_INSERTED = sa.select(jobs).where(among(jobs.c.id)).order_by(jobs.c.batch_position)
_QUEUED = sa.select(
    sa.func.count(), sa.func.count(sa.case((jobs.c.owner == sa.bindparam("owner"), 1)))
).where(jobs.c.status == "queued")
_TOUCH = (
    datasets.update()
    .where(datasets.c.owner == sa.bindparam("whose"), datasets.c.id == sa.bindparam("which"))
    .values(used_at=Now())
)
# The lock makes a revocation wait, so that it finds and cancels these jobs too.
_REVOKED_AT = (
    sa.select(api_keys.c.revoked_at)
    .where(api_keys.c.id == sa.bindparam("id"))
    .with_for_update(read=True)
)
_KEYED = (jobs.c.owner == sa.bindparam("whose")) & (jobs.c.idempotency_key == sa.bindparam("key"))
_EARLIER = sa.select(jobs).where(_KEYED).order_by(jobs.c.batch_position)
_FREE_KEY = (
    jobs.update()
    .where(_KEYED, ~sa.exists().where(_KEYED, jobs.c.status != "cancelled").correlate(None))
    .values(idempotency_key=sa.null())
)
_IDENTICAL = (
    sa.select(*(jobs.c[name] for name in Reused._fields[:-1]), jobs.c.seed)
    .where(jobs.c.fingerprint == sa.bindparam("fingerprint"), jobs.c.result_blob.is_not(None))
    .where(jobs.c.owner == sa.bindparam("owner"))
    .limit(1)
)
_SAME_SEED = _IDENTICAL.where(jobs.c.seed == sa.bindparam("seed"))
_STILL_THERE = (
    sa.select(jobs.c.id).where(among(jobs.c.id)).order_by(jobs.c.id).with_for_update(read=True)
)
_COPY_RESULT = results.insert().from_select(
    ["job", "content"],
    sa.select(sa.bindparam("new", type_=sa.Text), results.c.content).where(
        results.c.job == sa.bindparam("old")
    ),
)


def new_job_id() -> str:
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(9)}"


class Submissions:
    def __init__(self, database: Database, quota: Quota, settings: Settings) -> None:
        self._database = database
        self._quota = quota
        self._settings = settings

    def add_jobs(
        self,
        owner: str,
        new: Sequence[NewJob],
        idempotency: Idempotency | None = None,
        origin: Origin = _NO_ORIGIN,
    ) -> list[Job]:
        """Queue all of the jobs or none. A repeated request gets the jobs of the first."""
        try:
            with self._database.write(QUEUED) as connection:
                if idempotency:
                    connection.execute(_FREE_KEY, {"whose": owner, "key": idempotency.key})
                self._insert(connection, owner, new, origin, _key_columns(idempotency))
                rows = connection.execute(_INSERTED, {"ids": [job.id for job in new]}).all()
        except _REFUSALS:
            if idempotency and (earlier := self.earlier_jobs(owner, idempotency)):
                return earlier
            raise
        return list(map(job_document, rows))

    def add_batch(
        self,
        owner: str,
        batch_id: str,
        metadata: Mapping[str, str],
        new: Sequence[NewJob],
        idempotency: Idempotency | None = None,
        origin: Origin = _NO_ORIGIN,
    ) -> str:
        """Queue a batch, and return its id, or that of the first if the request is repeated."""
        row = {"id": batch_id, "owner": owner, "metadata": json.dumps(metadata), "total": len(new)}
        insert = batches.insert().values(status="running", created_at=Now())
        try:
            with self._database.write(QUEUED) as connection:
                connection.execute(insert, row | _key_columns(idempotency))
                self._insert(connection, owner, new, origin, {"batch": batch_id})
        except _REFUSALS:
            if idempotency and (earlier := self.earlier_batch(owner, idempotency)):
                return earlier
            raise
        return batch_id

    def earlier_jobs(self, owner: str, idempotency: Idempotency) -> list[Job]:
        """Return the jobs that an earlier request with this key made, unless all were cancelled."""
        rows = self._database.rows(_EARLIER, whose=owner, key=idempotency.key)
        if all(row.status == "cancelled" for row in rows):
            return []
        _require_same_request(rows[0], idempotency)
        return list(map(job_document, rows))

    def earlier_batch(self, owner: str, idempotency: Idempotency) -> str | None:
        """Return the id of the batch that holds this key, if one does."""
        query = sa.select(batches).filter_by(owner=owner, idempotency_key=idempotency.key)
        if (row := self._database.row(query)) is None:
            return None
        _require_same_request(row, idempotency)
        return str(row.id)

    def identical(
        self, owner: str, fingerprint: str, seed: int | None
    ) -> tuple[Reused, int] | None:
        """Find a job that succeeded with this `seed`, or with None any. Return its seed too."""
        query = _IDENTICAL if seed is None else _SAME_SEED
        row = self._database.row(query, owner=owner, fingerprint=fingerprint, seed=seed)
        return None if row is None else (Reused(*row[:-1]), row.seed)

    def _insert(
        self,
        connection: sa.Connection,
        owner: str,
        new: Sequence[NewJob],
        origin: Origin,
        shared: dict[str, Any],
    ) -> None:
        if origin.key_id and connection.scalar(_REVOKED_AT, {"id": origin.key_id}) is not None:
            raise KeyRevoked("This API key was just revoked. Ask for a new one.")
        if waiting := sum(not (job.error or job.reused) for job in new):
            everyone, own = connection.execute(_QUEUED, {"owner": owner}).one()
            self._check_room(everyone, own, waiting)
        for dataset in sorted({job.needed_dataset for job in new if job.needed_dataset}):
            if not connection.execute(_TOUCH, {"whose": owner, "which": dataset}).rowcount:
                raise DatasetGone(f"Dataset {dataset} was just deleted. Upload it again.")
        shared = shared | origin._asdict() | {"owner": owner}
        for first in range(0, len(new), _ROWS_AT_ONCE):
            rows = [
                dict(zip(_COLUMNS, job, strict=False))
                | shared
                | {"batch_position": position, "keeps_parts": _keeps_parts(job)}
                for position, job in enumerate(new[first : first + _ROWS_AT_ONCE], first)
            ]
            connection.execute(_INSERT, rows)
        self._reuse(connection, {job.id: job.reused for job in new if job.reused})
        if faulty := {job.id: {"error": job.error} for job in new if job.error}:
            self._end(connection, "failed", faulty)
        self._quota.enforce(connection, owner)

    def _reuse(self, connection: sa.Connection, reused: dict[str, Reused]) -> None:
        """End jobs with the results of others. If that one has just gone, a job stays queued."""
        if not reused:
            return
        there = set(connection.scalars(_STILL_THERE, {"ids": [one.id for one in reused.values()]}))
        reused = {job_id: one for job_id, one in reused.items() if one.id in there}
        if not reused:
            return
        pairs = [{"new": job_id, "old": one.id} for job_id, one in reused.items()]
        connection.execute(_COPY_RESULT, pairs)
        for job_id, one in reused.items():
            if one.checkpoints:
                rows = [checkpoint._asdict() | {"job": job_id} for checkpoint in one.checkpoints]
                connection.execute(checkpoints.insert(), rows)
        values = {
            job_id: {"reused_from": one.id, "result_blob": one.result_blob, "size": one.size}
            | {"done": one.total, "total": one.total}
            for job_id, one in reused.items()
        }
        self._end(connection, "succeeded", values)

    def _end(self, connection: sa.Connection, status: Any, values: dict[str, Any]) -> None:
        rows = connection.execute(ENDING.where(among(jobs.c.id)), {"ids": list(values)}).all()
        end_jobs(self._database, connection, rows, status, [values[row.id] for row in rows])

    def require_room(self, owner: str, count: int) -> None:
        """Raise `QueueFull` if so many more jobs cannot be queued now."""
        everyone, own = self._database.row(_QUEUED, owner=owner)
        self._check_room(everyone, own, count)

    def _check_room(self, everyone: int, own: int, count: int) -> None:
        for queued, limit, whose in (
            (own, self._settings.max_queued_jobs_per_owner, "You have"),
            (everyone, self._settings.max_queued_jobs, "The service has"),
        ):
            if queued + count > limit:
                raise QueueFull(
                    f"{whose} {queued:,} jobs waiting, and the limit is {limit:,}. "
                    "Submit again when some have finished."
                )


def _keeps_parts(job: NewJob) -> bool:
    return job.reused is not None and job.reused.keeps_parts


def _key_columns(idempotency: Idempotency | None) -> dict[str, str | None]:
    key, request_hash = idempotency or (None, None)
    return {"idempotency_key": key, "request_hash": request_hash}


def _require_same_request(row: Any, idempotency: Idempotency) -> None:
    if row.request_hash != idempotency.request_hash:
        raise KeyReused("This Idempotency-Key came with a different request. Use a new key.")
