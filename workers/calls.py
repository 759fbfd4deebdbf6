"""One job's calls to workers: waiting for a turn, trying again, and sharing a long step out."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from quantinfer.workers.messages import Piece, Replay, Staged, T, ToShare, WorkerLost
from quantinfer.workers.parcels import Pool, stage
from quantinfer.workers.scheduler import Call, Share

logger = logging.getLogger(__name__)

# When a node dies, this is time to learn that its other workers have died too.
RETRY_SECONDS = 0.5

# Gives the call of a step, to be run as a `Replay` says.
Divisible = Callable[[Replay], Call[T | ToShare | Piece]]


class Paused(Exception):
    """The attempt stopped as asked, with all that it computed saved."""


class KillsWorkers(Exception):
    """The same piece of work lost its worker on every try."""


class Calls:
    def __init__(self, pool: Pool, share: Share, tries: int, chunk_seconds: float) -> None:
        self.pausing = False
        # The workers' time in pieces of steps.
        self.piece_seconds = 0.0
        self._pool = pool
        self._scheduler = pool.scheduler
        self._share = share
        self._tries = tries
        self._chunk_seconds = chunk_seconds
        self._turns: set[asyncio.Future[Any]] = set()

    def pause(self) -> None:
        """Start nothing more. Whatever waits for a turn raises `Paused`."""
        self.pausing = True
        for turn in self._turns:
            if not turn.done():
                turn.set_exception(Paused())

    def stop_if_paused(self) -> None:
        if self.pausing:
            raise Paused

    async def turn(self, ask: "Callable[[], asyncio.Future[T]]") -> T:
        """Ask for a turn and wait for it, unless the job is paused first."""
        self.stop_if_paused()
        self._turns.add(turn := ask())
        try:
            return await turn
        finally:
            self._turns.remove(turn)

    async def start(self, call: Call[T]) -> asyncio.Task[T]:
        """Wait for a worker, and return the call under way."""
        return await self.turn(lambda: self._scheduler.start(self._share, call))

    async def persist(self, started: asyncio.Task[T], call: Call[T]) -> T:
        """Await a call, and repeat it on another worker for as many tries as a job is allowed."""
        for tried in range(1, self._tries + 1):
            try:
                return await asyncio.shield(started)
            except WorkerLost as error:
                logger.warning("A worker died on try %d of %d: %s", tried, self._tries, error)
            if tried < self._tries:
                await asyncio.sleep(RETRY_SECONDS * tried)
                started = await self._scheduler.start(self._share, call)
        raise KillsWorkers

    async def run(self, call: Call[T]) -> T:
        return await self.persist(await self.start(call), call)

    async def run_urgently(self, call: Call[T]) -> T:
        """Run a short call on the next worker, the spare one too, even if the job is paused."""
        share = self._share.errand()
        return await self.persist(await self._scheduler.start(share, call), call)

    async def run_step(self, step: Divisible[T], longest: float) -> T:
        """Run a step, and share out whatever in it would take over `longest` seconds."""
        return await self.conclude(step, longest, await self.run(step(Replay(longest, {}))))

    async def conclude(self, step: Divisible[T], longest: float, outcome: T | ToShare | Piece) -> T:
        """Take a step from the `outcome` of its first run to its end. See `engine.pieces`."""
        replay = Replay(longest, {})
        while isinstance(outcome, ToShare):
            # The spare worker is for jobs that are over in a moment.
            self._share.brief = False
            pieces = await self._pieces(step, replay, outcome)
            replay = replay._replace(known=replay.known | {outcome.call: pieces})
            outcome = await self.run(step(replay))
        assert not isinstance(outcome, Piece)
        return outcome

    async def _pieces(self, step: Divisible[T], replay: Replay, asked: ToShare) -> list[Staged]:
        """Compute a long call in equal pieces: one for each worker, or more if those are long."""

        async def receive(started: asyncio.Task[Any], call: Call[Any]) -> Staged:
            piece: Piece = await self.persist(started, call)
            self.piece_seconds += piece.seconds
            return piece.staged or await stage(self._pool, piece, piece.packed.size)

        total, seconds = asked.call.total, asked.call.seconds
        count = max(self._scheduler.width(self._share), seconds / self._chunk_seconds)
        shortest = max(asked.least_seconds, replay.longest / 2)
        length = math.ceil(total / max(2, min(count, seconds / shortest)))
        receiving = []
        with first_error():
            async with asyncio.TaskGroup() as group:
                for start in range(0, total, length):
                    wanted = asked.call, slice(start, min(start + length, total))
                    call = step(replay._replace(wanted=wanted))
                    receiving.append(group.create_task(receive(await self.start(call), call)))
        return [task.result() for task in receiving]


@contextmanager
def first_error() -> Iterator[None]:
    """Raise the first error of a group of tasks in place of the group."""
    try:
        yield
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
