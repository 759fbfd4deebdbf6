"""One attempt at a job: prepare, chunks on all workers, finish."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import suppress
from typing import Any, Concatenate, NamedTuple, Protocol

from quantinfer.engine.jobs.chunking import Chunker
from quantinfer.workers.gathering import Gathering
from quantinfer.workers.groups import Begun, GroupBroke, Groups
from quantinfer.workers.messages import (
    Chunk,
    Delivery,
    Finished,
    Handle,
    LacksColumn,
    Order,
    P,
    PackedJob,
    Step,
    T,
    TableKeys,
    WorkerLost,
)
from quantinfer.workers.parcels import Parcel, Pool, call_with, parcel_of
from quantinfer.workers.parts import Encoded
from quantinfer.workers.scheduler import Call, Share
from quantinfer.workers.worker import Worker

logger = logging.getLogger(__name__)

# When a node dies, this is time to learn that its other workers have died too.
RETRY_SECONDS = 0.5


class TableParcels(NamedTuple):
    """A stored table's outline, and some of its columns by position."""

    outline: Parcel
    columns: dict[int, Parcel]

    def keys(self) -> TableKeys:
        columns = {position: parcel.key for position, parcel in self.columns.items()}
        return TableKeys(self.outline.key, columns)

    def parcels(self) -> list[Parcel]:
        return [self.outline, *self.columns.values()]


class Ledger(Protocol):
    """Where a job's data come from and its checkpoints are kept."""

    async def table(self, whole: bool) -> TableParcels | None:
        """Return the columns that the job read when it was submitted, or else the `whole` table."""

    async def resume(self, total: int, keeps_parts: bool) -> list[tuple[int, int]]:
        """Record the job's size, and return the ranges that earlier attempts finished, in order."""

    def earlier(self) -> AsyncIterator[Chunk]:
        """Yield the checkpoints of those ranges, without their records."""

    async def save(self, chunk: Chunk) -> None: ...


class Paused(Exception):
    """The attempt stopped as asked, with all that it computed saved."""


class KillsWorkers(Exception):
    """The same piece of work lost its worker on every try."""


class Runner:
    """Call `begin`, then `complete` unless that has finished the job, and in any case `close`."""

    def __init__(
        self,
        pool: Pool,
        groups: Groups,
        share: Share,
        ledger: Ledger,
        *,
        tries: int,
        chunk_seconds: float,
    ) -> None:
        self.share = share
        self.chunks_done = 0
        self._pool = pool
        self._scheduler = pool.scheduler
        self._groups = groups
        self._ledger = ledger
        self._tries = tries
        self._chunk_seconds = chunk_seconds
        self._prepared: Parcel | None = None
        self._gathering: Gathering | None = None
        self._pausing = False
        self._turns: set[asyncio.Future[Any]] = set()

    @property
    def done(self) -> int:
        """The units to report as done."""
        return self._gathering.done if self._gathering else 0

    def pause(self) -> None:
        """Start nothing more. `Paused` is raised, unless what is under way ends the job."""
        self._pausing = True
        for turn in self._turns:
            if not turn.done():
                turn.set_exception(Paused())

    def close(self, abandoned: bool) -> None:
        """Free what the attempt holds. If it was `abandoned`, calls may still be under way."""
        if abandoned:
            self._scheduler.abandon(self.share)
        self._gathering = None
        if self._prepared:
            self._prepared.release()
            self._prepared = None

    async def begin(self, key: str, spec: str, in_group: bool) -> Begun:
        """Have the job prepared, and run too if it is short. `key` names this attempt."""
        with suppress(LacksColumn):
            return await self._begin(key, spec, await self._ledger.table(whole=False), in_group)
        return await self._begin(key, spec, await self._ledger.table(whole=True), in_group=False)

    async def _begin(
        self, key: str, spec: str, table: TableParcels | None, in_group: bool
    ) -> Begun:
        order = Order(key, spec, table.keys() if table else None)
        parcels = table.parcels() if table else []
        if in_group:
            with suppress(GroupBroke):
                self._stop_if_paused()
                return await (
                    await self._await_turn(self._groups.start(self.share, order, parcels))
                )
        return await self._run(
            lambda worker: self._groups.begin_alone(worker, self.share, order, parcels)
        )

    async def hold(self, job: PackedJob) -> PackedJob:
        """Stage a prepared job. Return it without its contents, which the caller should drop."""
        self._prepared = await parcel_of(self._pool, job.packed)
        return job._replace(packed=job.packed._replace(pickled=b"", arrays=[]))

    async def complete(self, job: PackedJob) -> Finished:
        """Compute the chunks of the job that is held, and finish it."""
        saved = await self._ledger.resume(job.total, job.is_read)
        chunker = Chunker(job.total, job.step, saved, self._chunk_seconds, job.most_units)
        self._gathering = gathering = Gathering(
            self._pool, job, saved, self._chunk_seconds, self._ledger.save, self._fold
        )
        try:
            async with asyncio.TaskGroup() as group:
                saving = group.create_task(gathering.keep_saving())
                try:
                    await self._compute(chunker, gathering)
                    result = await self._finish(gathering)
                except Paused:
                    await gathering.save_all()
                    raise
                finally:
                    saving.cancel()
        except ExceptionGroup as errors:
            raise _first_of(errors) from None
        return Finished(result, job.total)

    async def _compute(self, chunker: Chunker, gathering: Gathering) -> None:
        """Always have one request waiting, so that a worker that answers gets more at once."""

        async def restore() -> None:
            async for checkpoint in self._ledger.earlier():
                if self._pausing:
                    return
                await gathering.collect(checkpoint)

        async def receive(started: asyncio.Task[Chunk], call: Call[Chunk]) -> None:
            await gathering.add(await self._persist(started, call))
            self.chunks_done += 1

        async with asyncio.TaskGroup() as group:
            group.create_task(restore())
            with suppress(Paused):
                while chunker:
                    await gathering.room()
                    call = self._next_chunk(chunker)
                    group.create_task(receive(await self._start(call), call))
        self._stop_if_paused()

    def _next_chunk(self, chunker: Chunker) -> Call[Chunk]:
        """Return a call that takes its range once its worker is known, and keeps it for a retry."""
        units: tuple[int, int] | None = None

        async def compute(worker: Handle, start: int, stop: int) -> Chunk:
            chunk = await self._on_job(Worker.chunk, start, stop)(worker)
            chunker.record(worker.gpu, stop - start, chunk.seconds)
            return chunk

        def call(worker: Handle) -> Coroutine[Any, Any, Chunk]:
            nonlocal units
            units = units or chunker.take(worker.gpu, self._scheduler.width(self.share))
            return compute(worker, *units)

        return call

    async def _fold(self, parts: list[Encoded]) -> Encoded:
        """Have a worker fold some parts. Saving waits for this, so a pause does not stop it."""
        share, call = Share(self.share.owner, "cpu", small=True), self._on_job(Worker.fold, parts)
        return await self._persist(await self._scheduler.start(share, call), call)

    async def _finish(self, gathering: Gathering) -> bytes:
        bundles = await gathering.bundles()
        return await self._run(
            self._on_job(Worker.finish, bundles, gathering.seconds, gathering.device)
        )

    def _on_job(
        self, step: Step[Concatenate[Delivery, P], T], *arguments: P.args, **named: P.kwargs
    ) -> Call[T]:
        """Return the call of a step on the prepared job."""
        parcels = [self._prepared] if self._prepared else []
        return lambda worker: call_with(parcels, worker, step, *arguments, **named)

    async def _run(self, call: Call[T]) -> T:
        return await self._persist(await self._start(call), call)

    async def _start(self, call: Call[T]) -> asyncio.Task[T]:
        """Wait for a worker, unless the attempt is paused first."""
        self._stop_if_paused()
        return await self._await_turn(self._scheduler.start(self.share, call))

    def _stop_if_paused(self) -> None:
        if self._pausing:
            raise Paused

    async def _await_turn(self, turn: "asyncio.Future[T]") -> T:
        self._turns.add(turn)
        try:
            return await turn
        finally:
            self._turns.remove(turn)

    async def _persist(self, started: asyncio.Task[T], call: Call[T]) -> T:
        """Await a call, and repeat it on another worker for as many tries as a job is allowed."""
        for tried in range(1, self._tries + 1):
            try:
                return await asyncio.shield(started)
            except WorkerLost as error:
                logger.warning("A worker died on try %d of %d: %s", tried, self._tries, error)
            if tried < self._tries:
                await asyncio.sleep(RETRY_SECONDS * tried)
                started = await self._scheduler.start(self.share, call)
        raise KillsWorkers


def _first_of(error: BaseException) -> BaseException:
    """Return the first error within groups of errors."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
