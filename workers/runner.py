"""One attempt at a job: prepare, chunks on all workers, finish."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, Concatenate, NamedTuple, Protocol

from quantinfer.engine.jobs.chunking import Chunker
from quantinfer.workers.calls import Calls, Paused, first_error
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
    Piece,
    Replay,
    Step,
    T,
    TableKeys,
    ToShare,
)
from quantinfer.workers.parcels import Parcel, Pool, call_with, parcel_of
from quantinfer.workers.parts import Encoded
from quantinfer.workers.placing import Placing
from quantinfer.workers.scheduler import Call, Share
from quantinfer.workers.worker import Worker

# Work within a step is shared out if it would take longer than this many chunks. At a job's end,
# workers that would otherwise wait are worth using for far less.
LONG_STEP_CHUNKS, LONG_LAST_STEP_CHUNKS = 2, 0.1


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
        self._calls = Calls(pool, share, tries, chunk_seconds)
        self._chunk_seconds = chunk_seconds
        self._longest = LONG_STEP_CHUNKS * chunk_seconds
        self._prepared: Parcel | None = None
        self._gathering: Gathering | None = None

    @property
    def done(self) -> int:
        """The units to report as done."""
        return self._gathering.done if self._gathering else 0

    def pause(self) -> None:
        """Start nothing more. `Paused` is raised, unless what is under way ends the job."""
        self._calls.pause()

    def close(self, abandoned: bool) -> None:
        """Free what the attempt holds. If it was `abandoned`, calls may still be under way."""
        if abandoned:
            self._scheduler.abandon(self.share)
        self._gathering = None
        if self._prepared:
            self._prepared.release()
            self._prepared = None

    async def begin(self, key: str, spec: str, in_group: bool) -> Finished | PackedJob:
        """Have the job prepared, and run too if it is short. `key` names this attempt."""
        with suppress(LacksColumn):
            return await self._begin(key, spec, await self._ledger.table(whole=False), in_group)
        return await self._begin(key, spec, await self._ledger.table(whole=True), in_group=False)

    async def _begin(
        self, key: str, spec: str, table: TableParcels | None, in_group: bool
    ) -> Finished | PackedJob:
        order = Order(key, spec, table.keys() if table else None, Replay(self._longest, {}))
        parcels = table.parcels() if table else []

        def alone(replay: Replay) -> Call[Begun]:
            again = order._replace(replay=replay)
            return lambda worker: self._groups.begin_alone(worker, self.share, again, parcels)

        if in_group:
            with suppress(GroupBroke):
                outcome = await self._calls.turn(
                    partial(self._groups.start, self.share, order, parcels)
                )
                return await self._calls.conclude(alone, self._longest, await outcome)
        return await self._calls.run_step(alone, self._longest)

    async def hold(self, job: PackedJob) -> PackedJob:
        """Stage a prepared job. Return it without its contents, which the caller should drop."""
        self._prepared = await parcel_of(self._pool, job.packed)
        return job._replace(packed=job.packed._replace(pickled=b"", arrays=[]))

    async def complete(self, job: PackedJob) -> Finished:
        """Compute the chunks of the job that is held, and finish it."""
        saved = await self._ledger.resume(job.total, job.is_read)
        chunker = Chunker(job.total, job.step, saved, self._chunk_seconds, job.most_units)
        placing = Placing(self._scheduler, self.share, chunker, job.step)
        self._gathering = gathering = Gathering(
            self._pool, job, saved, self._chunk_seconds, self._ledger.save, self._fold
        )
        with first_error():
            async with asyncio.TaskGroup() as group:
                saving = group.create_task(gathering.keep_saving())
                try:
                    await self._compute(placing, gathering)
                    finished = await self._finish(gathering)
                except Paused:
                    await gathering.save_all()
                    raise
                finally:
                    saving.cancel()
        return finished

    async def _compute(self, placing: Placing, gathering: Gathering) -> None:
        """Always have one request waiting, so that a worker that answers gets more at once."""

        async def restore() -> None:
            async for checkpoint in self._ledger.earlier():
                if self._calls.pausing:
                    return
                await gathering.collect(checkpoint)

        async def receive(started: asyncio.Task[Any], call: Call[Any], units: list[int]) -> None:
            def step(replay: Replay) -> Call[Chunk | ToShare | Piece]:
                return self._on_job(Worker.chunk, units[0], units[1], replay)

            with suppress(Paused):
                outcome = await self._calls.persist(started, call)
                await gathering.add(await self._calls.conclude(step, self._longest, outcome))
                self.chunks_done += 1

        with first_error():
            async with asyncio.TaskGroup() as group:
                group.create_task(restore())
                with suppress(Paused):
                    while placing.chunker:
                        await gathering.room()
                        call, units = self._next_chunk(placing)
                        group.create_task(receive(await self._calls.start(call), call, units))
        self._calls.stop_if_paused()

    def _next_chunk(self, placing: Placing) -> tuple[Call[Chunk | ToShare | Piece], list[int]]:
        """Return a call that takes its range once its worker is known, and keeps it for a retry.

        The list then holds the start and the stop of that range.
        """
        units: list[int] = []

        async def compute(worker: Handle, on_gpu: bool) -> Chunk | ToShare | Piece:
            (start, stop), replay = units, Replay(self._longest, {})
            step = Worker.chunk_on_gpu if on_gpu else Worker.chunk
            chunk = await self._on_job(step, start, stop, replay)(worker)
            if isinstance(chunk, Chunk):
                placing.record(worker, on_gpu, stop - start, chunk.seconds)
            return chunk

        def call(worker: Handle) -> Coroutine[Any, Any, Chunk | ToShare | Piece]:
            on_gpu = placing.uses_gpu(worker)
            if not units:
                units.extend(placing.take(on_gpu))
            return compute(worker, on_gpu)

        return call, units

    async def _fold(self, parts: list[Encoded]) -> Encoded:
        return await self._calls.run_urgently(self._on_job(Worker.fold, parts))

    async def _finish(self, gathering: Gathering) -> Finished:
        bundles, longest = await gathering.bundles(), self._longest
        if self._scheduler.width(self.share) > 1 and self._scheduler.has_idle(self.share):
            longest = LONG_LAST_STEP_CHUNKS * self._chunk_seconds
        seconds = gathering.seconds + self._calls.piece_seconds

        def step(replay: Replay) -> Call[Finished | ToShare | Piece]:
            return self._on_job(Worker.finish, bundles, seconds, gathering.device, replay)

        return await self._calls.run_step(step, longest)

    def _on_job(
        self, step: Step[Concatenate[Delivery, P], T], *arguments: P.args, **named: P.kwargs
    ) -> Call[T]:
        """Return the call of a step on the prepared job."""
        parcels = [self._prepared] if self._prepared else []
        return lambda worker: call_with(parcels, worker, step, *arguments, **named)
