"""Forgetting old jobs and datasets, and removing the blobs of rows that are gone."""

import sqlalchemy as sa

from quantinfer.service.store.blobs import Blobs, job_folder
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.schema import datasets, garbage, jobs

# Rows to a transaction, so that a large backlog never holds a lock for long.
_BATCH = 500


def discard(database: Database, connection: sa.Connection, path: str, delay: float = 0) -> None:
    """Have a blob or folder removed, `delay` seconds after the transaction."""
    insert = database.upsert(garbage).values(path=path, due_at=Now() + delay)
    connection.execute(insert.on_conflict_do_nothing())


class Retention:
    def __init__(self, database: Database, blobs: Blobs) -> None:
        self._database = database
        self._blobs = blobs

    def expire(self, seconds: float) -> None:
        """Delete jobs that ended, and datasets last used, longer ago than `seconds`."""
        old = sa.select(jobs.c.id).where(jobs.c.finished_at < Now() - seconds).limit(_BATCH)
        while ids := [row.id for row in self._database.rows(old)]:
            with self._database.write() as connection:
                connection.execute(jobs.delete().where(jobs.c.id.in_(ids)))
                for job_id in ids:
                    discard(self._database, connection, job_folder(job_id))
        needed = sa.exists().where(
            jobs.c.owner == datasets.c.owner, jobs.c.needed_dataset == datasets.c.id
        )
        unused = sa.select(datasets.c.owner, datasets.c.id, datasets.c.blob).where(
            datasets.c.used_at < Now() - seconds, ~needed
        )
        with self._database.write() as connection:
            for row in connection.execute(unused.with_for_update(skip_locked=True)).all():
                connection.execute(datasets.delete().filter_by(owner=row.owner, id=row.id))
                discard(self._database, connection, row.blob)

    def collect(self) -> None:
        """Remove the discarded blobs whose time has come."""
        due = sa.select(garbage.c.path).where(garbage.c.due_at <= Now()).limit(_BATCH)
        while paths := [row.path for row in self._database.rows(due)]:
            for path in paths:
                self._blobs.remove(path)
            with self._database.write() as connection:
                connection.execute(garbage.delete().where(garbage.c.path.in_(paths)))
