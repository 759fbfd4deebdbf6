"""A few places, for which owners take turns."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

Place = TypeVar("Place")


class Turns(Generic[Place]):
    """A free place goes to the owner who holds fewest, and then to the one served longest ago.

    So however many requests an owner has waiting, another's waits for one of them.
    """

    def __init__(self, places: list[Place], most: Callable[[str], int]) -> None:
        """`most` says how many places an owner may hold at once."""
        self._free = list(places)
        self._most = most
        self._held: Counter[str] = Counter()
        self._served: dict[str, float] = {}
        self._waiting: list[tuple[str, asyncio.Future[Place]]] = []

    @asynccontextmanager
    async def take(self, owner: str) -> AsyncIterator[Place]:
        turn: asyncio.Future[Place] = asyncio.get_running_loop().create_future()
        self._waiting.append((owner, turn))
        self._assign()
        try:
            yield await turn
        finally:
            if turn.done() and not turn.cancelled():
                self._held[owner] -= 1
                self._free.append(turn.result())
                self._assign()

    def _assign(self) -> None:
        while self._free:
            self._waiting = [(owner, turn) for owner, turn in self._waiting if not turn.done()]
            allowed = [one for one in self._waiting if self._held[one[0]] < self._most(one[0])]
            if not allowed:
                return
            owner, turn = min(
                allowed, key=lambda one: (self._held[one[0]], self._served.get(one[0], 0.0))
            )
            self._held[owner] += 1
            self._served[owner] = time.monotonic()
            # The place freed last, so that the others are used only under load.
            turn.set_result(self._free.pop())
