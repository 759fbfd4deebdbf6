"""The bytes that an owner may keep: datasets, inline data, checkpoints and results."""

import sqlalchemy as sa

from quantinfer.service.store.database import Database
from quantinfer.service.store.errors import QuotaExceeded
from quantinfer.service.store.schema import checkpoints, datasets, jobs

_OWNER = sa.bindparam("owner", type_=sa.Text)
_SIZES = sa.union_all(
    sa.select(datasets.c.size).where(datasets.c.owner == _OWNER),
    sa.select(jobs.c.size).where(jobs.c.owner == _OWNER),
    sa.select(checkpoints.c.size).join(jobs).where(jobs.c.owner == _OWNER),
).subquery()
_USED = sa.select(sa.func.coalesce(sa.func.sum(_SIZES.c.size), 0))
_LOCK = sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(_OWNER)))


class Quota:
    def __init__(self, database: Database, limit: int | None) -> None:
        self._database = database
        self.limit = limit

    def used(self, owner: str) -> int:
        return int(self._database.row(_USED, owner=owner)[0])

    def check(self, owner: str) -> None:
        self._refuse_above_limit(self.used(owner))

    def enforce(self, connection: sa.Connection, owner: str) -> None:
        """Call last in a transaction that adds bytes. Raising undoes it."""
        if self.limit is None:
            return
        # Until the commit, so that simultaneous requests count each other. SQLite has one writer.
        if not self._database.is_sqlite:
            connection.execute(_LOCK, {"owner": owner})
        self._refuse_above_limit(int(connection.execute(_USED, {"owner": owner}).scalar_one()))

    def _refuse_above_limit(self, used: int) -> None:
        if self.limit is not None and used > self.limit:
            raise QuotaExceeded(
                f"Your datasets and jobs would take {used:,} bytes, and your quota is "
                f"{self.limit:,}. Delete some, ask for fewer draws or replications, or raise "
                "QUANTINFER_MAX_STORED_BYTES_PER_OWNER."
            )
