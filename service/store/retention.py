"""Forgetting old jobs, events and datasets, and removing the blobs of rows that are gone."""

import logging

import sqlalchemy as sa

from quantinfer.service.store.blobs import Blobs, job_folder
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.errors import NotRemoved
from quantinfer.service.store.schema import batches, datasets, events, garbage, jobs, streams

logger = logging.getLogger(__name__)

# A deletion that was refused is tried again after this long.
_REFUSED_SECONDS = 600
# Rows to a transaction, so that a large backlog never holds a lock for long.
_BATCH = 500


def discard(
    database: Database, connection: sa.Connection, paths: list[str], delay: float = 0
) -> None:
    """Have blobs or folders removed, `delay` seconds after the transaction."""
    if paths:
        insert = database.upsert(garbage).values(due_at=Now() + delay).on_conflict_do_nothing()
        connection.execute(insert, [{"path": path} for path in paths])


def remove_batch(
    database: Database, connection: sa.Connection, batch_id: str, delay: float = 0
) -> list[str]:
    """Delete a batch that has ended, and its jobs. Return the folders that may hold their blobs."""
    members = sa.select(jobs.c.id, jobs.c.inline_blob, jobs.c.result_blob, jobs.c.keeps_parts)
    members = members.where(jobs.c.batch == batch_id).order_by(jobs.c.id).with_for_update()
    # Most jobs have no folder, and asking the blob store about each would take long.
    folders = [job_folder(job_id) for job_id, *blobs in connection.execute(members) if any(blobs)]
    connection.execute(jobs.delete().where(jobs.c.batch == batch_id))
    connection.execute(batches.delete().where(batches.c.id == batch_id))
    discard(database, connection, folders, delay)
    return folders


class Retention:
    def __init__(self, database: Database, blobs: Blobs) -> None:
        self._database = database
        self._blobs = blobs

    def expire(self, seconds: float) -> None:
        """Delete what ended, and datasets last used, longer ago than `seconds`.

        The jobs of a batch go with it, so that its results are whole for as long as it is there.
        """
        self._expire_events(seconds)
        old_batches = sa.select(batches.c.id).where(batches.c.finished_at < Now() - seconds)
        for row in self._database.rows(old_batches):
            with self._database.write() as connection:
                remove_batch(self._database, connection, row.id)
        old = sa.select(jobs.c.id).where(jobs.c.finished_at < Now() - seconds).limit(_BATCH)
        old = old.where(jobs.c.batch.is_(None))
        while ids := [row.id for row in self._database.rows(old)]:
            with self._database.write() as connection:
                connection.execute(jobs.delete().where(jobs.c.id.in_(ids)))
                discard(self._database, connection, list(map(job_folder, ids)))
        needed = sa.exists().where(
            jobs.c.owner == datasets.c.owner, jobs.c.needed_dataset == datasets.c.id
        )
        unused = sa.select(datasets.c.owner, datasets.c.id, datasets.c.blob).where(
            datasets.c.used_at < Now() - seconds, ~needed
        )
        with self._database.write() as connection:
            for row in connection.execute(unused.with_for_update(skip_locked=True)).all():
                connection.execute(datasets.delete().filter_by(owner=row.owner, id=row.id))
                discard(self._database, connection, [row.blob])

    def _expire_events(self, seconds: float) -> None:
        old = sa.select(events.c.owner, events.c.number).where(events.c.at < Now() - seconds)
        while rows := self._database.rows(old.order_by(events.c.at).limit(_BATCH)):
            # Of each owner's numbers, the highest stays in the dict.
            for owner, number in dict(sorted(map(tuple, rows))).items():
                stream = streams.update().where(streams.c.owner == owner)
                own = events.delete().where(events.c.owner == owner)
                with self._database.write() as connection:
                    connection.execute(
                        stream.where(streams.c.expired < number).values(expired=number)
                    )
                    connection.execute(own.where(events.c.number <= number))

    def collect(self) -> None:
        """Remove the discarded blobs whose time has come. Any that stay are tried again later."""
        due = sa.select(garbage.c.path).where(garbage.c.due_at <= Now()).limit(_BATCH)
        while paths := [row.path for row in self._database.rows(due)]:
            refused = []
            for path in paths:
                try:
                    self._blobs.remove(path)
                except NotRemoved:
                    refused.append(path)
            with self._database.write() as connection:
                connection.execute(garbage.delete().where(garbage.c.path.in_(paths)))
                discard(self._database, connection, refused, _REFUSED_SECONDS)
            if refused:
                logger.warning(
                    "The blob store refused to delete %d blobs or folders, such as %s. "
                    "Give the service the right to delete.",
                    len(refused),
                    refused[0],
                )
