"""Lists come a page at a time. A cursor is the last id of the page before."""

from typing import Annotated, Protocol, TypeVar

from fastapi import Query

from quantinfer.service.ids import PATTERN

PAGE_SIZE = 100

Cursor = Annotated[str | None, Query(pattern=PATTERN, description="A page's `next_cursor`.")]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most entries on a page.")]


class _Entry(Protocol):
    @property
    def id(self) -> str: ...


Entry = TypeVar("Entry", bound=_Entry)


def cut(entries: list[Entry], limit: int) -> tuple[list[Entry], str | None]:
    """A page and its next cursor, from a query for one entry more than `limit`."""
    return entries[:limit], entries[limit - 1].id if len(entries) > limit else None
