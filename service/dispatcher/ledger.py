"""An attempt's reads and writes. Each waits out an outage of the store."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service import VERSION
from quantinfer.service.store import Store
from quantinfer.service.store.blobs import job_folder, parts_folder
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.service.store.leases import Claim
from quantinfer.workers.messages import Chunk, Finished

T = TypeVar("T")
logger = logging.getLogger(__name__)

_LONGEST_PAUSE_SECONDS = 2.0
_BATCH_BYTES = 2**20
_BATCH_CHUNKS = 256
# Adding up an owner's bytes takes a while, so a job writes this share of the quota in between.
_UNCOUNTED_SHARE = 0.001


class StoreLedger:
    def __init__(self, store: Store, claim: Claim) -> None:
        self._store = store
        self._claim = claim
        self._total = 0
        self._uncounted = 0

    async def data(self) -> bytes | None:
        def read() -> bytes | None:
            blob = self._store.leases.data_blob(self._claim)
            return None if blob is None else self._store.blobs.read(blob)

        return await _patiently(read)

    async def resume(self, total: int) -> list[tuple[int, int]]:
        def size() -> list[tuple[int, int]]:
            self._store.leases.size(self._claim, total, VERSION)
            return [(one.start, one.stop) for one in self._store.jobs.checkpoints(self._claim.id)]

        self._total = total
        done = await _patiently(size)
        if done:
            units = sum(stop - start for start, stop in done)
            logger.info("Job resumes with %d of %d units done.", units, total)
        return done

    async def save(self, chunk: Chunk) -> None:
        start, stop, part, seconds, device = chunk
        blob = f"{parts_folder(self._claim.id)}/{self._claim.attempt}-{start}.npz"
        checkpoint = Checkpoint(start, stop, blob, len(part), seconds, device)
        await _patiently(lambda: self._store.blobs.write(blob, part))
        await _patiently(lambda: self._store.leases.checkpoint(self._claim, checkpoint))
        self._uncounted += len(part)
        quota = self._store.quota
        if quota.limit and self._uncounted >= _UNCOUNTED_SHARE * quota.limit:
            self._uncounted = 0
            await _patiently(lambda: quota.check(self._claim.owner))

    async def parts(self) -> AsyncIterator[list[Chunk]]:
        # Nothing is retried here, for a worker waits meanwhile: an outage ends the attempt.
        batches = self._batches()
        while batch := await asyncio.to_thread(next, batches, None):
            yield batch

    def _batches(self) -> Iterator[list[Chunk]]:
        pending: list[Checkpoint] = []
        size = reached = 0
        for checkpoint in self._store.jobs.checkpoints(self._claim.id):
            if checkpoint.start != reached:
                break
            if len(pending) >= _BATCH_CHUNKS or size >= _BATCH_BYTES:
                yield self._read(pending)
                pending, size = [], 0
            pending.append(checkpoint)
            size, reached = size + checkpoint.size, checkpoint.stop
        # A draw that is missing or doubled would give a wrong p-value and no other sign.
        if reached != self._total:
            raise RuntimeError(f"The checkpoints have a gap or an overlap at unit {reached}.")
        yield self._read(pending)

    def _read(self, checkpoints: list[Checkpoint]) -> list[Chunk]:
        parts = self._store.blobs.read_many([one.blob for one in checkpoints])
        return [
            Chunk(one.start, one.stop, part, one.seconds, one.device)
            for one, part in zip(checkpoints, parts, strict=True)
        ]

    async def succeed(self, finished: Finished) -> bool:
        blob = f"{job_folder(self._claim.id)}/result-{self._claim.attempt}.json"
        await _patiently(lambda: self._store.blobs.write(blob, finished.result))
        return await _patiently(
            lambda: self._store.leases.succeed(
                self._claim, blob, len(finished.result), finished.total
            )
        )

    async def fail(self, problem: ProblemDocument) -> bool:
        return await _patiently(lambda: self._store.leases.fail(self._claim, problem))

    async def release(self) -> None:
        await _patiently(lambda: self._store.leases.release(self._claim))


async def _patiently(action: Callable[[], T]) -> T:
    pause = 0.1
    while True:
        try:
            return await asyncio.to_thread(action)
        except Unavailable as error:
            if pause == 0.1:
                logger.warning("%s The job waits. (%s)", error, error.__cause__)
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
