"""One attempt at a job: prepare, chunks on all workers, finish."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import suppress
from typing import Any, Concatenate, Protocol

from quantinfer.engine.jobs.chunking import SMALLEST_SHARE, Chunker
from quantinfer.workers.messages import (
    INLINE_BYTES,
    Chunk,
    Finished,
    Handle,
    NotHeld,
    Order,
    P,
    PackedJob,
    T,
    WorkerLost,
)
from quantinfer.workers.scheduler import Call, Scheduler, Share
from quantinfer.workers.worker import Worker

logger = logging.getLogger(__name__)

# When a node dies, this is time to learn that its other workers have died too.
RETRY_SECONDS = 0.5
# Ray's object store is quicker than many small calls, but frees memory so late that it would grow
# with a job. So only about this much of a job's parts goes through it.
_BULK_BYTES = 2**23


class Ledger(Protocol):
    """Where a job's data come from and its chunks are kept."""

    async def data(self) -> bytes | None: ...

    async def resume(self, total: int) -> list[tuple[int, int]]:
        """Record the job's size, and return the ranges that earlier attempts finished, in order."""

    async def save(self, chunk: Chunk) -> None: ...

    def parts(self) -> AsyncIterator[list[Chunk]]:
        """All saved chunks in order, a bounded batch at a time."""


class Pool(Protocol):
    scheduler: Scheduler

    async def stage(self, content: bytes) -> Any:
        """Something to pass to workers in place of `content`, so that it is copied only once."""


class Paused(Exception):
    """The attempt stopped as asked, with all that it computed saved."""


class KillsWorkers(Exception):
    """The same piece of work lost its worker on every try."""


class Runner:
    def __init__(
        self,
        pool: Pool,
        share: Share,
        order: Order,
        ledger: Ledger,
        *,
        tries: int,
        chunk_seconds: float,
    ) -> None:
        self.share = share
        self.chunks_saved = 0
        self._pool = pool
        self._scheduler = pool.scheduler
        self._order = order
        self._ledger = ledger
        self._tries = tries
        self._chunk_seconds = chunk_seconds
        self._parcel: Any = None
        self._holders: set[Handle] = set()
        self._pausing = False
        self._turn: asyncio.Future[Any] | None = None

    def pause(self) -> None:
        """Start nothing more. `run` raises `Paused`, unless what is under way ends the job."""
        self._pausing = True
        if self._turn is not None:
            self._turn.cancel()

    async def run(self) -> Finished:
        try:
            begun = await self._begin()
            if isinstance(begun, Finished):
                return begun
            total, step, most = begun.total, begun.step, begun.most_units
            self._parcel = await self._pool.stage(begun.parcel)
            del begun
            done = await self._ledger.resume(total)
            await self._compute(Chunker(total, step, done, self._chunk_seconds, most))
            finishing = await self._start(self._finish)
            return Finished(await self._persist(finishing, self._finish), total)
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
        finally:
            self._scheduler.abandon(self.share)
            for worker in self._holders:
                worker.forget(self._order.key)

    async def _begin(self) -> Finished | PackedJob:
        async def begin(worker: Handle) -> Finished | PackedJob:
            # Read only now, or a batch of jobs on a large dataset would each hold a copy.
            data = await self._ledger.data()
            data = data and await self._pool.stage(data)
            # Splitting a single chunk pays only if another worker has nothing to do.
            idle = self._scheduler.width(self.share) > len(self._scheduler.busy)
            steps = self._chunk_seconds * (2 * SMALLEST_SHARE if idle else 1)
            begun = await worker.call(Worker.begin, self._order, data, steps)
            if isinstance(begun, PackedJob):
                self._holders.add(worker)
            return begun

        return await self._persist(await self._start(begin), begin)

    async def _compute(self, chunker: Chunker) -> None:
        """Always have one request waiting, so that a worker that answers gets more at once."""
        unsaved: set[asyncio.Task[None]] = set()
        async with asyncio.TaskGroup() as group:
            with suppress(Paused):
                while chunker:
                    # While the store is down, do not pile up chunks that cannot be saved.
                    while len(unsaved) > 2 * self._scheduler.width(self.share):
                        await asyncio.wait(unsaved, return_when=asyncio.FIRST_COMPLETED)
                    call = self._next_chunk(chunker)
                    task = group.create_task(self._save(await self._start(call), call))
                    unsaved.add(task)
                    task.add_done_callback(unsaved.discard)

    def _next_chunk(self, chunker: Chunker) -> Call[Chunk]:
        """A call that takes its range once its worker is known, and keeps it for a retry."""
        units: tuple[int, int] | None = None

        async def compute(worker: Handle, start: int, stop: int) -> Chunk:
            chunk = await self._call(worker, Worker.chunk, start, stop)
            chunker.record(worker.gpu, stop - start, chunk.seconds)
            return chunk

        def call(worker: Handle) -> Coroutine[Any, Any, Chunk]:
            nonlocal units
            units = units or chunker.take(worker.gpu, self._scheduler.width(self.share))
            return compute(worker, *units)

        return call

    async def _save(self, started: asyncio.Task[Chunk], call: Call[Chunk]) -> None:
        await self._ledger.save(await self._persist(started, call))
        self.chunks_saved += 1

    async def _finish(self, worker: Handle) -> bytes:
        sent, seconds, devices = 0, 0.0, set[str]()
        sizes: list[int] = []
        async for chunks in self._ledger.parts():
            content = b"".join(chunk.part for chunk in chunks)
            step = _BULK_BYTES if sent < _BULK_BYTES else INLINE_BYTES
            for start in range(0, len(content), step):
                piece = content[start : start + step]
                await worker.call(Worker.spool, self._order.key, piece, not sent)
                sent += len(piece)
            sizes.extend(len(chunk.part) for chunk in chunks)
            seconds += sum(chunk.seconds for chunk in chunks)
            devices.update(chunk.device for chunk in chunks)
        device = " + ".join(sorted(devices))
        return await self._call(worker, Worker.finish, sizes, seconds, device)

    async def _call(
        self,
        worker: Handle,
        step: Callable[Concatenate[Worker, str, bytes | None, P], T],
        *arguments: P.args,
        **named: P.kwargs,
    ) -> T:
        """Run a step on the prepared job, which is sent only if the worker lacks it."""
        if worker in self._holders:
            with suppress(NotHeld):
                return await worker.call(step, self._order.key, None, *arguments, **named)
        self._holders.add(worker)
        return await worker.call(step, self._order.key, self._parcel, *arguments, **named)

    async def _start(self, call: Call[T]) -> asyncio.Task[T]:
        """Wait for a worker, unless the attempt is paused first."""
        if self._pausing:
            raise Paused
        self._turn = turn = asyncio.ensure_future(self._scheduler.start(self.share, call))
        try:
            await asyncio.wait([turn])
        finally:
            turn.cancel()
        if turn.cancelled():
            raise Paused
        return turn.result()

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
