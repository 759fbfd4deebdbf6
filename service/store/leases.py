"""Jobs as dispatchers claim, advance and end them.

Each claim starts a new attempt, and each later write holds only if that attempt is still the
running one. So a dispatcher that stalls past its lease cannot overwrite its successor. Each write
can be repeated, because an outage may hide whether it was committed.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service.settings import Settings
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.errors import LeaseLost
from quantinfer.service.store.jobs import Checkpoint, end_job
from quantinfer.service.store.schema import checkpoints, datasets, jobs
from quantinfer.service.store.signals import QUEUED

_REQUEUED = {"status": "queued", "holder": None, "lease_until": None}
_NEEDS_GPU = (jobs.c.device == "gpu").label("needs_gpu")


class Claim(NamedTuple):
    id: str
    attempt: int
    owner: str
    method: str
    device: str
    spec: str
    run_seconds: float


class Waiting(NamedTuple):
    """An owner's queued jobs of one kind; `fresh` if one of them has never been started."""

    owner: str
    fresh: bool
    n_jobs: int
    needs_gpu: bool


def _held(claim: Claim) -> Any:
    return (
        (jobs.c.id == claim.id) & (jobs.c.attempt == claim.attempt) & (jobs.c.status == "running")
    )


class Leases:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self._renewal = {"lease_until": Now() + settings.lease_seconds, "renewed_at": Now()}

    def waiting(self) -> list[Waiting]:
        """The owner who has waited longest comes first."""
        rows = self._database.rows(
            sa.select(jobs.c.owner, sa.func.min(jobs.c.attempt), sa.func.count(), _NEEDS_GPU)
            .where(jobs.c.status == "queued")
            .group_by(jobs.c.owner, sa.column("needs_gpu"))
            .order_by(sa.func.min(jobs.c.id))
        )
        return [Waiting(owner, attempt == 0, count, gpu) for owner, attempt, count, gpu in rows]

    def claim(self, holder: str, owner: str, limit: int, needs_gpu: bool = False) -> list[Claim]:
        """Lease an owner's oldest jobs of one kind, those never started before the others."""
        chosen = (
            sa.select(*(jobs.c[name] for name in Claim._fields))
            .where(jobs.c.status == "queued", jobs.c.owner == owner)
            .where(_NEEDS_GPU if needs_gpu else ~_NEEDS_GPU)
            .order_by(jobs.c.attempt, jobs.c.id)
            .limit(limit)
            .with_for_update(skip_locked=True)
        )
        with self._database.write() as connection:
            rows = connection.execute(chosen).all()
            connection.execute(
                jobs.update()
                .where(jobs.c.id.in_([row.id for row in rows]))
                .values(status="running", holder=holder, attempt=jobs.c.attempt + 1)
                .values(started_at=sa.func.coalesce(jobs.c.started_at, Now()), **self._renewal)
            )
        return sorted(Claim(*row)._replace(attempt=row.attempt + 1) for row in rows)

    def renew(self, holder: str, job_ids: Collection[str]) -> set[tuple[str, int]]:
        """Extend leases, and return the id and attempt of those that are still held."""
        # Time beyond a lease was an outage, and does not count toward the job's time limit.
        until = sa.case((jobs.c.lease_until < Now(), jobs.c.lease_until), else_=Now())
        held = jobs.c.id.in_(job_ids) & (jobs.c.holder == holder)
        with self._database.write() as connection:
            connection.execute(
                jobs.update()
                .where(held)
                .values(run_seconds=jobs.c.run_seconds + until - jobs.c.renewed_at, **self._renewal)
            )
            rows = connection.execute(sa.select(jobs.c.id, jobs.c.attempt).where(held))
            return {(row.id, row.attempt) for row in rows}

    def recover(self, dead_holder: str | None = None) -> list[str]:
        """Queue again the jobs whose lease ran out, and fail those to which it keeps happening."""
        lapsed = jobs.c.holder == dead_holder if dead_holder else jobs.c.lease_until < Now()
        query = sa.select(jobs.c.id, jobs.c.lapses).where(jobs.c.status == "running", lapsed)
        ids = [row.id for row in self._database.rows(query)]
        if not ids:
            return []
        with self._database.write(QUEUED, *ids) as connection:
            rows = connection.execute(query.with_for_update(skip_locked=True)).all()
            for job_id, lapses in rows:
                this = jobs.c.id == job_id
                if lapses + 1 < self._settings.max_attempts:
                    connection.execute(
                        jobs.update().where(this).values(lapses=lapses + 1, **_REQUEUED)
                    )
                    continue
                detail = (
                    f"The dispatcher stopped {lapses + 1} times while it held this job, with no "
                    "progress in between. It may lack the memory for data of this size."
                )
                error = ProblemDocument.of(500, "dispatcher_lost", detail).model_dump_json()
                end_job(self._database, connection, this, "failed", error=error)
        return [row.id for row in rows]

    def data_blob(self, claim: Claim) -> str | None:
        dataset = (datasets.c.owner == jobs.c.owner) & (datasets.c.id == jobs.c.needed_dataset)
        row = self._database.row(
            sa.select(sa.func.coalesce(jobs.c.inline_blob, datasets.c.blob))
            .select_from(jobs.outerjoin(datasets, dataset))
            .where(_held(claim))
        )
        if row is None:
            raise LeaseLost(claim.id)
        blob: str | None = row[0]
        return blob

    def size(self, claim: Claim, total: int, version: str) -> None:
        """Record the job's size. Checkpoints of another release are dropped, never mixed in."""
        with self._database.write(claim.id) as connection:
            query = sa.select(jobs.c.total, jobs.c.version).where(_held(claim)).with_for_update()
            if (row := connection.execute(query).first()) is None:
                raise LeaseLost(claim.id)
            if tuple(row) != (total, version):
                connection.execute(checkpoints.delete().where(checkpoints.c.job == claim.id))
                connection.execute(
                    jobs.update().where(_held(claim)).values(done=0, total=total, version=version)
                )

    def checkpoint(self, claim: Claim, checkpoint: Checkpoint) -> None:
        held = jobs.update().where(_held(claim))
        insert = self._database.upsert(checkpoints).on_conflict_do_nothing()
        insert = insert.execution_options(preserve_rowcount=True)
        with self._database.write(claim.id) as connection:
            if not connection.execute(held.values(lapses=0)).rowcount:
                raise LeaseLost(claim.id)
            values = checkpoint._asdict() | {"job": claim.id}
            if connection.execute(insert, values).rowcount:
                units = checkpoint.stop - checkpoint.start
                connection.execute(held.values(done=jobs.c.done + units))

    def succeed(self, claim: Claim, result_blob: str, size: int, total: int) -> bool:
        """A result is kept whatever the quota says: the work is done."""
        values = {"result_blob": result_blob, "size": size, "done": total, "total": total}
        with self._database.write(claim.id) as connection:
            return end_job(self._database, connection, _held(claim), "succeeded", **values)

    def fail(self, claim: Claim, problem: ProblemDocument) -> bool:
        error = problem.model_dump_json()
        with self._database.write(claim.id) as connection:
            return end_job(self._database, connection, _held(claim), "failed", error=error)

    def release(self, claim: Claim) -> None:
        """Hand a job back to the queue, with its checkpoints."""
        spent = jobs.c.run_seconds + Now() - jobs.c.renewed_at
        with self._database.write(QUEUED, claim.id) as connection:
            connection.execute(
                jobs.update().where(_held(claim)).values(run_seconds=spent, **_REQUEUED)
            )
