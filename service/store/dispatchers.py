"""What each living dispatcher last said of itself."""

from typing import NamedTuple

import sqlalchemy as sa

from quantinfer.service.settings import Settings
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.schema import dispatchers


class Presence(NamedTuple):
    name: str
    cluster: str
    workers: int
    busy_workers: int
    offers_gpu: bool
    busy_seconds: float
    lost_workers: int


class Dispatchers:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._lease_seconds = settings.lease_seconds

    def announce(self, presence: Presence) -> None:
        values = presence._asdict() | {"alive_until": Now() + self._lease_seconds}
        insert = self._database.upsert(dispatchers).values(values)
        with self._database.write() as connection:
            connection.execute(insert.on_conflict_do_update(index_elements=["name"], set_=values))

    def retire(self, name: str | None = None) -> None:
        """Forget one dispatcher, or else all that have fallen silent."""
        gone = dispatchers.c.name == name if name else dispatchers.c.alive_until < Now()
        with self._database.write() as connection:
            connection.execute(dispatchers.delete().where(gone))

    def living(self) -> list[Presence]:
        rows = self._database.rows(
            sa.select(*(dispatchers.c[name] for name in Presence._fields))
            .where(dispatchers.c.alive_until >= Now())
            .order_by(dispatchers.c.name)
        )
        return [Presence(*row) for row in rows]
