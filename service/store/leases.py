"""Jobs as dispatchers claim, advance and end them.

Each claim starts a new attempt, and each later write holds only if that attempt is still the
running one. So a dispatcher that stalls past its lease cannot overwrite its successor. Each write
can be repeated, because an outage may hide whether it was committed.

A transaction that writes several jobs first locks them in the order of their ids, so that two such
transactions cannot deadlock.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service.settings import Settings
from quantinfer.service.store.database import Database, Now, among
from quantinfer.service.store.endings import ENDING, end_job, end_jobs
from quantinfer.service.store.errors import LeaseLost
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.service.store.schema import checkpoints, datasets, jobs, results
from quantinfer.service.store.signals import QUEUED
from quantinfer.workers.meter import Spent


class Claim(NamedTuple):
    id: str
    attempt: int
    owner: str
    method: str
    device: str
    spec: str
    run_seconds: float
    small: bool
    columns: str | None  # the positions of those that it reads, as JSON; None for all
    user: str
    priority: int
    time_limit: float | None
    request_id: str | None
    cpu_seconds: float  # of earlier attempts
    gpu_seconds: float
    inline_blob: str | None
    dataset_blob: str | None


class Line(NamedTuple):
    """A user's queued jobs of one kind and priority. Each kind has its own places."""

    owner: str
    small: bool
    needs_gpu: bool
    priority: int = 0
    user: str = ""


class Waiting(NamedTuple):
    line: Line
    n_jobs: int
    fresh: bool  # whether one of them has computed nothing yet
    newest: str


class Success(NamedTuple):
    """A result: the path of its blob, or with None, its content for the database."""

    claim: Claim
    blob: str | None
    content: bytes
    total: int
    spent: Spent = Spent()


_NOTHING = Spent()
_LISTED = among(jobs.c.id)
_REQUEUED = {"status": "queued", "holder": None, "lease_until": None}
_NEEDS_GPU = (jobs.c.device == "gpu").label("needs_gpu")
_DATASET_BLOB = (
    sa.select(datasets.c.blob)
    .where(datasets.c.owner == jobs.c.owner, datasets.c.id == jobs.c.needed_dataset)
    .scalar_subquery()
)
# Built once: building a statement costs more than running it.
_WAITING = (
    sa.select(jobs.c.owner, jobs.c.small, _NEEDS_GPU, jobs.c.priority, jobs.c.user)
    .add_columns(sa.func.count(), sa.func.min(jobs.c.total), sa.func.max(jobs.c.id))
    .where(jobs.c.status == "queued")
    .group_by(jobs.c.owner, jobs.c.small, jobs.c.priority, jobs.c.user, sa.column("needs_gpu"))
    .order_by(sa.func.min(jobs.c.id))
)
_CLAIMABLE = (
    sa.select(*(jobs.c[name] for name in Claim._fields[:-1]), _DATASET_BLOB)
    .where(jobs.c.status == "queued", sa.bindparam("needs_gpu") == _NEEDS_GPU)
    .where(*(jobs.c[name] == sa.bindparam(name) for name in ("owner", "small", "priority", "user")))
    .limit(sa.bindparam("limit"))
    .with_for_update(skip_locked=True, of=jobs)
)
_OLDEST = _CLAIMABLE.order_by(jobs.c.id)
_NEWEST = _CLAIMABLE.order_by(jobs.c.id.desc())
# Jobs that have computed nothing come first, and then those that have had the fewest turns.
_LEAST_SERVED = _CLAIMABLE.order_by(
    sa.case((jobs.c.total == 0, 0), else_=jobs.c.attempt), jobs.c.id
)
_LOCK_RUNNING = ENDING.where(_LISTED, jobs.c.status == "running")
_HELD_BY = sa.select(jobs.c.id, jobs.c.attempt).where(
    jobs.c.status == "running", jobs.c.holder == sa.bindparam("holder")
)
_ADVANCE = (
    jobs.update()
    .where(jobs.c.id == sa.bindparam("which"), jobs.c.done < sa.bindparam("units"))
    .values(done=sa.bindparam("units"))
)
_CHARGE = jobs.update().where(jobs.c.id == sa.bindparam("which"))
_SAVED_UNITS = sa.select(
    sa.func.coalesce(sa.func.sum(checkpoints.c.stop - checkpoints.c.start), 0)
).where(checkpoints.c.job == sa.bindparam("which"))


def _held(claim: Claim) -> Any:
    return (
        (jobs.c.id == claim.id) & (jobs.c.attempt == claim.attempt) & (jobs.c.status == "running")
    )


def _lock_held(connection: sa.Connection, claims: Collection[Claim]) -> list[sa.Row[Any]]:
    """Lock and return the rows of those claims that are still the running attempt."""
    attempts = {(claim.id, claim.attempt) for claim in claims}
    rows = connection.execute(_LOCK_RUNNING, {"ids": [claim.id for claim in claims]})
    return [row for row in rows if (row.id, row.attempt) in attempts]


class Leases:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        listed = jobs.update().where(_LISTED)
        renewal = {"lease_until": Now() + settings.lease_seconds, "renewed_at": Now()}
        self._lease = listed.values(
            status="running",
            attempt=jobs.c.attempt + 1,
            started_at=sa.func.coalesce(jobs.c.started_at, Now()),
            **renewal,
        )
        # Time beyond a lease was an outage, and does not count toward the job's time limit.
        until = sa.case((jobs.c.lease_until < Now(), jobs.c.lease_until), else_=Now())
        spent = jobs.c.run_seconds + until - jobs.c.renewed_at
        self._renew = listed.values(run_seconds=spent, **renewal)

    def waiting(self) -> list[Waiting]:
        """Describe each line of queued jobs. The one that has waited longest comes first."""
        return [
            Waiting(Line(owner, small, bool(gpu), priority, user), count, least == 0, newest)
            for owner, small, gpu, priority, user, count, least, newest in self._database.rows(
                _WAITING
            )
        ]

    def claim(self, holder: str, counts: Mapping[Line, int], newest: bool = False) -> list[Claim]:
        """Lease up to so many jobs from the head of each line, or else its `newest`."""
        rows: list[Any] = []
        with self._database.write() as connection:
            for line, limit in counts.items():
                query = _OLDEST if line.small else _LEAST_SERVED
                chosen = line._asdict() | {"limit": limit}
                rows += connection.execute(_NEWEST if newest else query, chosen)
            if rows:
                connection.execute(self._lease, {"ids": [row.id for row in rows], "holder": holder})
        return [Claim(row.id, row.attempt + 1, *row[2:]) for row in rows]

    def held_by(self, holder: str) -> set[tuple[str, int]]:
        """Return the id and the attempt of each job that a dispatcher still holds."""
        return {(row.id, row.attempt) for row in self._database.rows(_HELD_BY, holder=holder)}

    def renew(self, claims: Collection[Claim]) -> None:
        """Extend the leases of those claims that are still held."""
        with self._database.write() as connection:
            if ids := [row.id for row in _lock_held(connection, claims)]:
                connection.execute(self._renew, {"ids": ids})

    def advance(self, progress: Mapping[Claim, tuple[int, Spent]]) -> None:
        """Record how many units some jobs have computed, saved or not, and what they have spent."""
        by_id = {claim.id: pair for claim, pair in progress.items()}
        with self._database.write(*by_id) as connection:
            if ids := [row.id for row in _lock_held(connection, progress)]:
                units = [{"which": one, "units": by_id[one][0]} for one in ids]
                connection.execute(_ADVANCE, units)
                spent = [{"which": one} | by_id[one][1]._asdict() for one in ids]
                connection.execute(_CHARGE, spent)

    def recover(self, dead_holder: str | None = None) -> list[str]:
        """Queue again the jobs whose lease ran out, and fail those to which it keeps happening."""
        lapsed = jobs.c.holder == dead_holder if dead_holder else jobs.c.lease_until < Now()
        query = sa.select(jobs.c.id, jobs.c.lapses).where(jobs.c.status == "running", lapsed)
        ids = [row.id for row in self._database.rows(query)]
        if not ids:
            return []
        with self._database.write(QUEUED, *ids) as connection:
            rows = connection.execute(query.with_for_update(skip_locked=True)).all()
            lost = []
            for job_id, lapses in rows:
                if lapses + 1 < self._settings.max_attempts:
                    this = jobs.update().where(jobs.c.id == job_id)
                    connection.execute(this.values(lapses=lapses + 1, **_REQUEUED))
                else:
                    lost.append(job_id)
            detail = (
                f"The dispatcher stopped {self._settings.max_attempts} times while it held this "
                "job, with no progress in between. It may lack the memory for data of this size."
            )
            error = ProblemDocument.of(500, "dispatcher_lost", detail).model_dump_json()
            ending = connection.execute(_LOCK_RUNNING, {"ids": lost}).all() if lost else []
            end_jobs(self._database, connection, ending, "failed", [{"error": error}] * len(ending))
        return [row.id for row in rows]

    def data_blob(self, claim: Claim) -> str | None:
        """Return where a job's data are now. A second upload moves a dataset."""
        query = sa.select(sa.func.coalesce(jobs.c.inline_blob, _DATASET_BLOB)).where(_held(claim))
        if (row := self._database.row(query)) is None:
            raise LeaseLost(claim.id)
        blob: str | None = row[0]
        return blob

    def size(self, claim: Claim, total: int, version: str, keeps_parts: bool = False) -> None:
        """Record the job's size. Checkpoints of another release are dropped, never mixed in."""
        with self._database.write(claim.id) as connection:
            query = sa.select(jobs.c.total, jobs.c.version).where(_held(claim)).with_for_update()
            if (row := connection.execute(query).first()) is None:
                raise LeaseLost(claim.id)
            if tuple(row) != (total, version):
                connection.execute(checkpoints.delete().where(checkpoints.c.job == claim.id))
            saved = connection.scalar(_SAVED_UNITS, {"which": claim.id})
            values = {"total": total, "version": version, "keeps_parts": keeps_parts}
            connection.execute(
                jobs.update().where(_held(claim)).values(done=saved, small=False, **values)
            )

    def checkpoint(self, claim: Claim, checkpoint: Checkpoint, saved: int) -> None:
        """Record a checkpoint, with which the job has `saved` that many units."""
        insert = self._database.upsert(checkpoints).on_conflict_do_nothing()
        with self._database.write(claim.id) as connection:
            if not connection.execute(jobs.update().where(_held(claim)).values(lapses=0)).rowcount:
                raise LeaseLost(claim.id)
            connection.execute(insert, checkpoint._asdict() | {"job": claim.id})
            connection.execute(_ADVANCE, {"which": claim.id, "units": saved})

    def succeed(self, successes: Collection[Success]) -> set[Claim]:
        """Record results in one transaction, and return the claims that were still held.

        A result is kept whatever the quota says: the work is done.
        """
        by_attempt = {(one.claim.id, one.claim.attempt): one for one in successes}
        with self._database.write() as connection:
            rows = _lock_held(connection, [one.claim for one in successes])
            held = [by_attempt[row.id, row.attempt] for row in rows]
            values = [
                {"result_blob": blob or "", "size": len(content), "done": total, "total": total}
                | spent._asdict()
                for _, blob, content, total, spent in held
            ]
            if in_database := [
                {"job": one.claim.id, "content": one.content} for one in held if not one.blob
            ]:
                connection.execute(results.insert(), in_database)
            end_jobs(self._database, connection, rows, "succeeded", values)
        return {one.claim for one in held}

    def fail(self, claim: Claim, problem: ProblemDocument, spent: Spent = _NOTHING) -> bool:
        values = {"error": problem.model_dump_json()} | spent._asdict()
        with self._database.write() as connection:
            return end_job(self._database, connection, _held(claim), "failed", **values)

    def release(self, claims: Collection[Claim], long: bool = False) -> None:
        """Hand jobs back to the queue, with their checkpoints. A `long` one is no longer small."""
        spent = jobs.c.run_seconds + Now() - jobs.c.renewed_at
        values: dict[str, Any] = _REQUEUED | {"run_seconds": spent}
        if long:
            values["small"] = False
        with self._database.write(QUEUED, *(claim.id for claim in claims)) as connection:
            if ids := [row.id for row in _lock_held(connection, claims)]:
                connection.execute(jobs.update().where(_LISTED).values(values), {"ids": ids})
