"""Reading an owner's stream of events, which `endings` writes."""

import sqlalchemy as sa

from quantinfer.api_schemas.batches import Event, EventPage, EventType
from quantinfer.service.store.batches import COUNTED, batch_document
from quantinfer.service.store.database import Database, among
from quantinfer.service.store.errors import CursorExpired, UnknownCursor
from quantinfer.service.store.jobs import job_document
from quantinfer.service.store.schema import batches, events, jobs, streams

_STREAM = sa.select(streams.c.expired, streams.c.newest).where(
    streams.c.owner == sa.bindparam("owner")
)
_JOBS = sa.select(jobs).where(among(jobs.c.id))
_BATCHES = COUNTED.where(among(batches.c.id))


class Events:
    def __init__(self, database: Database) -> None:
        self._database = database

    def extent(self, owner: str) -> tuple[int, int]:
        """Return the numbers of the last event that has expired, and of the newest."""
        expired, newest = self._database.row(_STREAM, owner=owner) or (0, 0)
        return expired, newest

    def page(self, owner: str, cursor: int | None, kind: EventType | None, limit: int) -> EventPage:
        """Return the events after number `cursor`, or with None from the oldest that is kept."""
        expired, newest = self.extent(owner)
        last_seen = expired if cursor is None else cursor
        if last_seen > newest:
            raise UnknownCursor(
                "None of your events has this cursor. It is another owner's, or the database was "
                "restored. Leave it out to start from the oldest event."
            )
        query = sa.select(events).where(
            events.c.owner == owner, events.c.number > last_seen, events.c.number <= newest
        )
        if kind:
            query = query.where(events.c.type == kind)
        rows = self._database.rows(query.order_by(events.c.number).limit(limit))
        # Asked again, since events may have expired while these were read.
        if cursor is not None and cursor < self.extent(owner)[0]:
            raise CursorExpired(
                "Events after this cursor have been deleted for their age. Leave it out to start "
                "from the oldest that is kept."
            )
        ids = [row.id for row in rows]
        found_jobs = {row.id: job_document(row) for row in self._rows(_JOBS, ids)}
        found_batches = {row.id: batch_document(row) for row in self._rows(_BATCHES, ids)}
        listed = [
            Event.model_validate(
                row._asdict()
                | {"cursor": str(row.number)}
                | {"job": found_jobs.get(row.id), "batch": found_batches.get(row.id)}
            )
            for row in rows
        ]
        reached = rows[-1].number if len(rows) == limit else newest
        return EventPage(events=listed, next_cursor=str(reached))

    def _rows(self, query: sa.Executable, ids: list[str]) -> list[sa.Row]:
        return self._database.rows(query, ids=ids) if ids else []
