"""Comparing the blob store with the database.

A blob is written before its row, so a crash in between leaves one that nothing would ever remove.
"""

import logging
import re
import time

import sqlalchemy as sa

from quantinfer.api_schemas.jobs import UNFINISHED
from quantinfer.service.store.blobs import Blobs, job_folder
from quantinfer.service.store.database import Database
from quantinfer.service.store.schema import checkpoints, datasets, garbage, identity, jobs

logger = logging.getLogger(__name__)

# Far longer than any request, whose row may be yet to come, and than clocks differ by.
GRACE_SECONDS = 86_400
# Whatever else is in the blob store is not ours to remove.
_OURS = re.compile(
    r"datasets/[0-9a-f]{32}\.parquet|probes/[0-9a-f]{16}|jobs/(?P<job>[0-9a-f]{32})/.+"
)
# Each database that uses a blob store leaves its id in this folder.
_MARKS = "databases"
_BATCH = 500


class Sweep:
    def __init__(self, database: Database, blobs: Blobs) -> None:
        self._database = database
        self._blobs = blobs

    def run(self) -> None:
        """Record the sizes that rows lack, and remove the old blobs that no row points to."""
        sizes = self._blobs.sizes("datasets") | self._blobs.sizes("jobs")
        self._measure(sizes)
        kept = self._in_use()
        orphans = {
            path: self._blobs.written_at(path)
            for path in (*sizes, *self._blobs.sizes("probes"))
            if _OURS.fullmatch(path) and path not in kept and _folder(path) not in kept
        }
        if others := self._other_databases(orphans):
            logger.warning(
                "Blobs with no row are left alone, for they may belong to another database. "
                "If only this one uses the blob store now, delete %s there.",
                " and ".join(others),
            )
            return
        old = [path for path, at in orphans.items() if at < time.time() - GRACE_SECONDS]
        for path in old:
            self._blobs.remove(path)
        emptied = set(map(_folder, old)) - set(map(_folder, kept | (sizes.keys() - old)))
        for folder in filter(None, emptied):
            self._blobs.remove(folder)
        if old:
            logger.info("Removed %d blobs that no row points to.", len(old))

    def _measure(self, sizes: dict[str, int]) -> None:
        held = sa.func.coalesce(jobs.c.result_blob, jobs.c.inline_blob, "")
        # A job that has ended still names its inline data, which are gone or about to be.
        held_by_job = sa.case((jobs.c.status.in_(("failed", "cancelled")), ""), else_=held)
        for table, blob in ((datasets, datasets.c.blob), (jobs, held_by_job)):
            unknown = table.c.size.is_(None)
            rows = self._database.rows(sa.select(table.c.owner, table.c.id, blob).where(unknown))
            # A listing can miss blobs while others are being removed. Those wait for the next.
            rows = [row for row in rows if not row[2] or row[2] in sizes]
            for start in range(0, len(rows), _BATCH):
                with self._database.write() as connection:
                    for owner, key, path in rows[start : start + _BATCH]:
                        this = unknown & (table.c.owner == owner) & (table.c.id == key)
                        update = table.update().where(this).values(size=sizes.get(path, 0))
                        connection.execute(update)

    def _in_use(self) -> set[str]:
        """The blobs and folders that rows point to."""
        # One statement, so that a job that ends meanwhile is seen in one state or the other.
        named = sa.union_all(
            sa.select(datasets.c.blob),
            sa.select(checkpoints.c.blob),
            sa.select(garbage.c.path),
            sa.select(jobs.c.result_blob),
            # Its dispatcher may be waiting, for as long as an outage lasts, to record a blob.
            sa.select(job_folder("") + jobs.c.id).where(jobs.c.status.in_(UNFINISHED)),
        )
        return {path for (path,) in self._database.rows(named) if path}

    def _other_databases(self, orphans: dict[str, float]) -> list[str]:
        """Their marks. A wrong database URL makes every blob look like an orphan.

        `orphans` says when each was written.
        """
        name, empty_at = self._database.row(sa.select(identity))
        own = f"{_MARKS}/{name}"
        if own not in self._blobs.sizes(_MARKS):
            # Release 0.2.0 left no mark, but blobs older than this database give it away.
            if any(at < empty_at for at in orphans.values()):
                self._blobs.write(f"{_MARKS}/earlier", b"\n")
            self._blobs.write(own, b"\n")
        return sorted(self._blobs.sizes(_MARKS).keys() - {own})


def _folder(path: str) -> str | None:
    """The folder of the job that a blob belongs to, if any."""
    match = _OURS.fullmatch(path)
    return job_folder(match["job"]) if match and match["job"] else None
