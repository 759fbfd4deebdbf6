"""Attempts' reads and writes. Each waits out an outage of the store."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service import VERSION
from quantinfer.service.dispatcher.columns import Columns
from quantinfer.service.store import Store
from quantinfer.service.store.blobs import job_folder, parts_folder
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.service.store.leases import Claim, Success
from quantinfer.service.store.parts import read_chunk, write_checkpoint
from quantinfer.workers.messages import Chunk, Finished
from quantinfer.workers.meter import Meter
from quantinfer.workers.parcels import Parcel, Pool
from quantinfer.workers.runner import TableParcels

T = TypeVar("T")
Item = TypeVar("Item")
logger = logging.getLogger(__name__)

_LONGEST_PAUSE_SECONDS = 2.0
# A result up to this size is kept in the database, where it costs far less than a blob.
DATABASE_RESULT_BYTES = 2**16
_LARGEST_COMMIT = 1000
# Checkpoints are read this many at a time, unless they are larger than `_READ_BYTES` together.
_READ_AT_ONCE, _READ_BYTES = 16, 2**24
# Adding up an owner's bytes takes a while, so a job writes this share of the quota in between.
_UNCOUNTED_SHARE = 0.001


class GroupCommit(Generic[Item, T]):
    """Writes in one transaction all the items that came while the last one was under way."""

    def __init__(self, write: Callable[[list[Item]], T]) -> None:
        self._write = write
        self._waiting: list[tuple[Item, asyncio.Future[T]]] = []
        self._writer: asyncio.Task[None] | None = None

    async def put(self, item: Item) -> T:
        """Return what `write` returned for the group that the item was in."""
        self._waiting.append((item, written := asyncio.get_running_loop().create_future()))
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write_all())
        return await written

    async def _write_all(self) -> None:
        while group := self._waiting[:_LARGEST_COMMIT]:
            del self._waiting[: len(group)]
            try:
                outcome = await asyncio.to_thread(self._write, [item for item, _ in group])
            except Exception as error:
                for _, written in group:
                    if not written.done():
                        written.set_exception(error)
            else:
                for _, written in group:
                    if not written.done():
                        written.set_result(outcome)


class Books:
    """What the ledgers of one dispatcher share."""

    def __init__(self, store: Store, pool: Pool) -> None:
        self.store = store
        self.columns = Columns(store.blobs, pool)
        self.successes: GroupCommit[Success, set[Claim]] = GroupCommit(store.leases.succeed)
        self.releases: GroupCommit[Claim, None] = GroupCommit(store.leases.release)


class StoreLedger:
    def __init__(self, books: Books, claim: Claim, meter: Meter) -> None:
        self._books = books
        self._meter = meter
        self._store = books.store
        self._claim = claim
        self._earlier: list[Checkpoint] = []
        self._inline: list[Parcel] = []
        self._saved = 0
        self._uncounted = 0

    async def table(self, whole: bool) -> TableParcels | None:
        claim, columns = self._claim, self._books.columns
        positions = None if whole or claim.columns is None else json.loads(claim.columns)
        if claim.inline_blob:
            table = await _patiently(partial(columns.private, claim.inline_blob, positions))
            self._inline += table.parcels()
            return table
        if claim.dataset_blob is None:
            return None
        with suppress(FileNotFoundError):
            return await _patiently(partial(columns.shared, claim.dataset_blob, positions))
        # The dataset may have been uploaded again since the claim.
        blob = await _in_thread(self._store.leases.data_blob, claim)
        return await _patiently(partial(columns.shared, blob or claim.dataset_blob, positions))

    def release_table(self) -> None:
        """Have workers drop the job's inline data."""
        while self._inline:
            self._inline.pop().release()

    async def resume(self, total: int, keeps_parts: bool) -> list[tuple[int, int]]:
        def size() -> list[Checkpoint]:
            self._store.leases.size(self._claim, total, VERSION, keeps_parts)
            return list(self._store.jobs.checkpoints(self._claim.id))

        self._earlier = await _in_thread(size)
        self._saved = sum(one.stop - one.start for one in self._earlier)
        if self._saved:
            logger.info("Job resumes with %d of %d units done.", self._saved, total)
        return [(one.start, one.stop) for one in self._earlier]

    async def earlier(self) -> AsyncIterator[Chunk]:
        largest = max((one.records_at or one.size for one in self._earlier), default=1)
        step = max(1, min(_READ_AT_ONCE, _READ_BYTES // largest))
        for first in range(0, len(self._earlier), step):
            some = self._earlier[first : first + step]
            for chunk in await asyncio.gather(
                *(_in_thread(read_chunk, self._store.blobs, one) for one in some)
            ):
                yield chunk
        self._earlier = []

    async def save(self, chunk: Chunk) -> None:
        blob = f"{parts_folder(self._claim.id)}/{self._claim.attempt}-{chunk.start}.parts"
        checkpoint = await _in_thread(write_checkpoint, self._store.blobs, blob, chunk)
        self._saved += chunk.stop - chunk.start
        await _in_thread(self._store.leases.checkpoint, self._claim, checkpoint, self._saved)
        self._uncounted += checkpoint.size
        quota = self._store.quota
        if quota.limit and self._uncounted >= _UNCOUNTED_SHARE * quota.limit:
            self._uncounted = 0
            await _in_thread(quota.check, self._claim.owner)

    async def succeed(self, finished: Finished) -> bool:
        blob = None
        if len(finished.result) > DATABASE_RESULT_BYTES:
            blob = f"{job_folder(self._claim.id)}/result-{self._claim.attempt}.json"
            await _in_thread(self._store.blobs.write, blob, finished.result)
        success = Success(self._claim, blob, finished.result, finished.total, self._meter.read())
        return self._claim in await _patiently(partial(self._books.successes.put, success))

    async def fail(self, problem: ProblemDocument) -> bool:
        return await _in_thread(self._store.leases.fail, self._claim, problem, self._meter.read())

    async def release(self) -> None:
        await self._charge()
        await _patiently(partial(self._books.releases.put, self._claim))

    async def release_as_long(self) -> None:
        await self._charge()
        await _in_thread(self._store.leases.release, [self._claim], True)

    async def _charge(self) -> None:
        """Record what the attempt has spent, if anything, for the next one to add to."""
        if (spent := self._meter.read()).cpu_seconds > self._claim.cpu_seconds:
            await _in_thread(self._store.leases.advance, {self._claim: (0, spent)})


async def _in_thread(function: Callable[..., T], *arguments: object) -> T:
    return await _patiently(partial(asyncio.to_thread, function, *arguments))


async def _patiently(action: Callable[[], Awaitable[T]]) -> T:
    """Repeat an action until the store is there for it."""
    pause = 0.1
    while True:
        try:
            return await action()
        except Unavailable as error:
            if pause == 0.1:
                logger.warning("%s The job waits. (%s)", error, error.__cause__)
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
