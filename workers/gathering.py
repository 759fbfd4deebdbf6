"""A job's chunks on their way to its checkpoints, and to its last step.

Chunks end in any order, up to thousands a second. A checkpoint is a run of consecutive chunks, and
is saved by the clock, so the store's work does not grow with the number of workers. A job that
ends within a few chunks' time saves none.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import chain

from quantinfer.workers.messages import Bundle, Chunk, PackedJob
from quantinfer.workers.parcels import Pool, stage
from quantinfer.workers.parts import Encoded

# The time between checkpoints, in chunks. Users read a study's checkpoints while it runs, so those
# come after every chunk's time at first, and then after this share of the time so far.
CHECKPOINT_CHUNKS, _READ_CHECKPOINT_SHARE = 10, 0.01
# A run waits this many chunks' time for a late chunk before it, and is then saved apart.
_PATIENCE_CHUNKS = 3
# With this much unsaved, as when the store is down, a job starts no more chunks. It is less where
# the object store is small. At half of it, a checkpoint is saved whatever the time.
UNSAVED_BYTES = 2**30
# What a chunk takes of a dispatcher's memory beside its parts.
_CHUNK_BYTES = 2**10
# Chunks are staged for the last step as soon as they come to this much.
BUNDLE_BYTES = 2**20
# A worker folds this many parts in one call.
FOLDED_AT_ONCE = 32


def joined(run: list[Chunk]) -> Chunk:
    """Return one chunk with all that some consecutive chunks hold."""
    return Chunk(
        run[0].start,
        run[-1].stop,
        [part for chunk in run for part in chunk.parts],
        [part for chunk in run for part in chunk.records],
        sum(chunk.seconds for chunk in run),
        device_names(chunk.device for chunk in run),
    )


def device_names(names: Iterable[str]) -> str:
    """Return each device once, as in "cpu + gpu (A100)", from names that may be such lists."""
    return " + ".join(sorted(set(chain.from_iterable(name.split(" + ") for name in set(names)))))


def runs_of(chunks: Iterable[Chunk]) -> list[list[Chunk]]:
    """Group chunks into runs of consecutive ones."""
    runs: list[list[Chunk]] = []
    for chunk in sorted(chunks, key=lambda one: one.start):
        if runs and runs[-1][-1].stop == chunk.start:
            runs[-1].append(chunk)
        else:
            runs.append([chunk])
    return runs


class Gathering:
    """Takes the chunks of one attempt. `keep_saving` must run meanwhile."""

    def __init__(
        self,
        pool: Pool,
        job: PackedJob,
        saved: list[tuple[int, int]],
        chunk_seconds: float,
        save: Callable[[Chunk], Awaitable[None]],
        fold: Callable[[list[Encoded]], Awaitable[Encoded]],
    ) -> None:
        """`saved` holds the ranges that earlier attempts finished. `fold` is a worker's."""
        self._pool = pool
        self._folds = job.folds
        self._is_read = job.is_read
        self._chunk_seconds = chunk_seconds
        self._save = save
        self._fold = fold
        self.seconds = 0.0
        self.device = ""
        self._saved_units = self._computed_units = sum(stop - start for start, stop in saved)
        # Chunks with the time at which they came, by their starts.
        self._unsaved: dict[int, tuple[Chunk, float]] = {}
        self._unsaved_bytes = 0
        self._most_unsaved = min(UNSAVED_BYTES, pool.cache_bytes)
        # The starts at which a run would continue what is saved.
        self._edges = {0} | ({stop for _, stop in saved} - {start for start, _ in saved})
        self._saving = asyncio.Lock()
        self._save_now = asyncio.Event()
        self._has_room = asyncio.Event()
        self._has_room.set()
        self._bundles: list[Bundle] = []
        self._loose: list[Chunk] = []
        self._loose_bytes = 0

    @property
    def done(self) -> int:
        """The units to report as done. Where users can read the parts, those that they can."""
        return self._saved_units if self._is_read else self._computed_units

    async def room(self) -> None:
        """Wait until more chunks may be started."""
        await self._has_room.wait()

    async def add(self, chunk: Chunk) -> None:
        """Take a chunk that was just computed."""
        self._computed_units += chunk.stop - chunk.start
        self._unsaved[chunk.start] = chunk, time.monotonic()
        self._count_unsaved(chunk.size + _CHUNK_BYTES)
        if not self._folds:
            await self.collect(chunk)

    async def collect(self, chunk: Chunk) -> None:
        """Keep a chunk or a checkpoint for the last step, outside this process's memory."""
        self.seconds += chunk.seconds
        self.device = device_names([self.device or chunk.device, chunk.device])
        if chunk.staged and chunk.size >= BUNDLE_BYTES:
            self._bundles.append(Bundle(chunk.start, chunk.staged))
            return
        self._loose.append(chunk := chunk._replace(records=[], staged=None))
        self._loose_bytes += chunk.size + _CHUNK_BYTES
        if self._folds and len(self._loose) >= 2 * FOLDED_AT_ONCE:
            runs = runs_of(self._take_loose())
            folded = await asyncio.gather(*(self._folded(joined(run)) for run in runs))
            self._loose += folded
        elif not self._folds and self._loose_bytes >= BUNDLE_BYTES:
            await self._stage_loose()

    async def bundles(self) -> list[Bundle]:
        """Return all the chunks, once the last has been added."""
        if self._is_read:
            await self.save_all()
        if self._loose:
            await self._stage_loose()
        return self._bundles

    async def keep_saving(self) -> None:
        """Save checkpoints by the clock, and whenever much is unsaved, until cancelled."""
        began = time.monotonic()
        while True:
            pause = CHECKPOINT_CHUNKS * self._chunk_seconds
            if self._is_read:
                grown = _READ_CHECKPOINT_SHARE * (time.monotonic() - began)
                pause = min(pause, max(self._chunk_seconds, grown))
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._save_now.wait()
            self._save_now.clear()
            patience = _PATIENCE_CHUNKS * self._chunk_seconds * self._pool.scheduler.stretch
            await self._save_runs(patience if self._has_room.is_set() else 0)

    async def save_all(self) -> None:
        await self._save_runs(patience=0)

    async def _save_runs(self, patience: float) -> None:
        """Save the runs that continue what is saved, or that have waited `patience` seconds."""
        async with self._saving:
            for run in runs_of(chunk for chunk, _ in self._unsaved.values()):
                came_at = min(self._unsaved[chunk.start][1] for chunk in run)
                if run[0].start in self._edges or time.monotonic() - came_at >= patience:
                    await self._save_run(run)

    async def _save_run(self, run: list[Chunk]) -> None:
        checkpoint = await self._folded(joined(run)) if self._folds else joined(run)
        await self._save(checkpoint)
        self._saved_units += checkpoint.stop - checkpoint.start
        self._edges.discard(checkpoint.start)
        self._edges.add(checkpoint.stop)
        for chunk in run:
            del self._unsaved[chunk.start]
        self._count_unsaved(-sum(chunk.size + _CHUNK_BYTES for chunk in run))
        if self._folds:
            await self.collect(checkpoint)

    def _count_unsaved(self, change: int) -> None:
        self._unsaved_bytes += change
        if self._unsaved_bytes > self._most_unsaved / 2:
            self._save_now.set()
        if self._unsaved_bytes > self._most_unsaved:
            self._has_room.clear()
        else:
            self._has_room.set()

    async def _folded(self, chunk: Chunk) -> Chunk:
        """Fold a chunk's parts into one, on as many workers as there are dozens of parts."""
        parts = chunk.parts
        while len(parts) > 1:
            firsts = range(0, len(parts), FOLDED_AT_ONCE)
            folds = [self._fold(parts[first : first + FOLDED_AT_ONCE]) for first in firsts]
            parts = await asyncio.gather(*folds)
        return chunk._replace(parts=parts)

    def _take_loose(self) -> list[Chunk]:
        loose, self._loose, self._loose_bytes = self._loose, [], 0
        return loose

    async def _stage_loose(self) -> None:
        size, chunks = self._loose_bytes, self._take_loose()
        staged = await stage(self._pool, chunks, size)
        self._bundles.append(Bundle(min(chunk.start for chunk in chunks), staged))
