"""What routes can do on behalf of an owner. Nothing here blocks the event loop."""

import asyncio
import json
import logging
import math
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from quantinfer.api_schemas.batches import Batch, EventPage, EventType
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.jobs import Job
from quantinfer.api_schemas.uploads import Dataset
from quantinfer.service import batch_intake, intake, logs
from quantinfer.service.dispatcher.supervisor import Supervisor
from quantinfer.service.ids import is_id
from quantinfer.service.offload import Lanes
from quantinfer.service.refusal import Refusal
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.service.store.datasets import StoredDataset
from quantinfer.service.store.endings import events_topic
from quantinfer.service.store.errors import QuotaExceeded, StoreError, Unavailable
from quantinfer.service.store.keys import Identity
from quantinfer.service.store.submissions import Idempotency, NewJob, Origin, new_job_id
from quantinfer.service.watch import Watch

T = TypeVar("T")
logger = logging.getLogger(__name__)

# How often a wait looks at the database, should no signal come.
_LOOK_SECONDS = 1.0
_THREADS = 6
# Scratch files this old were left by a process that was killed.
_STALE_SECONDS = 86_400


def unknown(kind: str) -> Refusal:
    """The same answer whether the thing does not exist or is someone else's."""
    return Refusal(404, f"unknown_{kind}", f"You have no {kind} with this id.")


def describe(dataset: StoredDataset) -> Dataset:
    facts = {"id": dataset.id, "created_at": dataset.created_at}
    return Dataset.model_validate(json.loads(dataset.description) | facts)


class Backend:
    def __init__(self, store: Store, settings: Settings, supervisor: Supervisor | None) -> None:
        self.store = store
        self.settings = settings
        self.limits = settings.limits
        self.scratch = settings.data_dir / "scratch"
        self.watch = Watch()
        self.supervisor = supervisor
        self.lanes = Lanes(store, settings)
        # Apart, so that writers who wait for a lock or a disk leave threads for polls.
        self._readers = ThreadPoolExecutor(_THREADS)
        self._writers = ThreadPoolExecutor(_THREADS)

    def start(self) -> None:
        self.watch.listen(self.store.signals)
        if self.settings.role != "dispatcher":
            self.lanes.quick.warm()
        for path in self.scratch.glob("*"):
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > _STALE_SECONDS:
                    path.unlink()

    def stop(self) -> None:
        self.lanes.close()
        if self.supervisor:
            self.supervisor.stop()
        self._readers.shutdown()
        self._writers.shutdown()

    async def read(self, function: Callable[..., T], *arguments: Any) -> T:
        """Look a row or two up in the database."""
        # SQLite's readers never wait, and answer sooner than a thread could be woken.
        if self.store.database.is_sqlite:
            return function(*arguments)
        return await asyncio.get_running_loop().run_in_executor(self._readers, function, *arguments)

    async def write(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._writers, function, *arguments)

    async def upload(self, owner: str, path: Path, options: ReadOptions) -> Dataset:
        new = await self.lanes.run(owner, path.stat().st_size, intake.read_upload, path, options)
        try:
            return describe(await self.write(self.store.datasets.add, owner, new))
        except QuotaExceeded:
            await self.remove_blobs(new.blob)
            raise

    async def submit(
        self, caller: Identity, body: bytes, idempotency_key: str | None = None, many: bool = False
    ) -> list[Job]:
        """Check and queue the job that a JSON body describes, or all of `many`, or none."""
        owner, submissions = caller.owner, self.store.submissions
        idempotency = await self._idempotency(owner, body, idempotency_key, "+" if many else "")
        # Before the checks, which could fail now: the dataset may have been deleted since.
        if idempotency and (jobs := await self.read(submissions.earlier_jobs, owner, idempotency)):
            return jobs
        new = await self.lanes.run(owner, len(body), intake.check_jobs, owner, body, many)
        origin = Origin(caller.key_id, logs.request_id.get())
        jobs = await self._add(new, submissions.add_jobs, owner, new, idempotency, origin)
        if jobs[0].id != new[0].id:
            await self._remove_blobs_of(new)
            return jobs
        for job in jobs:
            facts = {"job_id": job.id, "owner": owner, "method": job.method}
            logger.info("Job accepted.", extra=facts)
        return jobs

    async def submit_batch(
        self, caller: Identity, body: bytes, idempotency_key: str | None = None
    ) -> Batch:
        """Check and queue a batch. An item that is at fault becomes a job that has failed."""
        owner, submissions = caller.owner, self.store.submissions
        idempotency = await self._idempotency(owner, body, idempotency_key)
        if idempotency and (
            known := await self.read(submissions.earlier_batch, owner, idempotency)
        ):
            return await self.batch(owner, known)
        request = await self.lanes.run(owner, len(body), batch_intake.read_request, body)
        # Asked now as well, since the checks take long and a refused request is repeated.
        await asyncio.to_thread(submissions.require_room, owner, len(request.items))
        new: list[NewJob] = []
        try:
            # A few at a time, so that other requests get their turns in the lane.
            for first in range(0, len(request.items), batch_intake.ITEMS_AT_ONCE):
                items = request.items[first : first + batch_intake.ITEMS_AT_ONCE]
                new += await self._check_items(owner, items)
        except (StoreError, Refusal):
            await self._remove_blobs_of(new)
            raise
        batch_id, origin = new_job_id(), Origin(caller.key_id, logs.request_id.get())
        arguments = owner, batch_id, request.metadata, new, idempotency, origin
        accepted = await self._add(new, submissions.add_batch, *arguments)
        if accepted == batch_id:
            facts = {"batch_id": batch_id, "owner": owner, "jobs": len(new)}
            logger.info("Batch accepted.", extra=facts)
        else:
            await self._remove_blobs_of(new)
        return await self.batch(owner, accepted)

    async def _check_items(self, owner: str, items: list[bytes]) -> list[NewJob]:
        """Check items of a batch. One that takes all of a lane's memory is found by halving."""
        try:
            size = sum(map(len, items))
            return await self.lanes.run(owner, size, batch_intake.check_items, owner, items)
        except Refusal as refusal:
            if refusal.problem.code != "out_of_memory":
                raise
            if len(items) == 1:
                failing = batch_intake.fail_item, items[0], refusal.problem
                return [await self.lanes.run(owner, len(items[0]), *failing)]
        half = len(items) // 2
        first = await self._check_items(owner, items[:half])
        return first + await self._check_items(owner, items[half:])

    async def _idempotency(
        self, owner: str, body: bytes, key: str | None, mark: str = ""
    ) -> Idempotency | None:
        if key is None:
            return None
        request_hash = await self.lanes.run(owner, len(body), intake.request_hash, body)
        return Idempotency(key, request_hash + mark)

    async def _add(self, new: list[NewJob], function: Callable[..., T], *arguments: Any) -> T:
        """Write new jobs to the store, and remove their blobs if it refuses them."""
        try:
            return await self.write(function, *arguments)
        except StoreError as error:
            # After an outage it is unknown whether the jobs were queued, so their data stay.
            if not isinstance(error, Unavailable):
                await self._remove_blobs_of(new)
            raise

    async def _remove_blobs_of(self, refused: list[NewJob]) -> None:
        await asyncio.to_thread(intake.remove_blobs_of, self.store.blobs, refused)

    async def job(self, owner: str, job_id: str) -> Job:
        job = await self.read(self.store.jobs.get, owner, job_id) if is_id(job_id) else None
        if job is None:
            raise unknown("job")
        return job

    async def batch(self, owner: str, batch_id: str) -> Batch:
        found = (
            await self.read(self.store.batches.get, owner, batch_id) if is_id(batch_id) else None
        )
        if found is None:
            raise unknown("batch")
        return found

    def follow(
        self, owner: str, job_id: str, seconds: float = math.inf
    ) -> AsyncGenerator[Job, None]:
        """The job now and at each change, until it ends, time is up, or the server stops."""
        look = partial(self.job, owner, job_id)
        return self._changes(job_id, look, lambda job: job.finished, seconds)

    async def wait(self, owner: str, job_id: str, seconds: float) -> Job:
        return await _last(self.follow(owner, job_id, seconds))

    async def wait_for_batch(self, owner: str, batch_id: str, seconds: float) -> Batch:
        look = partial(self.batch, owner, batch_id)
        return await _last(self._changes(batch_id, look, lambda batch: batch.finished, seconds))

    async def events(
        self, owner: str, cursor: int | None, kind: EventType | None, limit: int, seconds: float
    ) -> EventPage:
        """Return the events after a cursor, as soon as there is one within `seconds`."""

        async def look() -> EventPage:
            nonlocal cursor
            page = await asyncio.to_thread(self.store.events.page, owner, cursor, kind, limit)
            cursor = int(page.next_cursor)
            return page

        pages = self._changes(events_topic(owner), look, lambda page: bool(page.events), seconds)
        return await _last(pages)

    async def _changes(
        self,
        topic: str,
        look: Callable[[], Awaitable[T]],
        is_final: Callable[[T], bool],
        seconds: float,
    ) -> AsyncGenerator[T, None]:
        """Yield what `look` finds now and at each change, until that is final or time is up."""
        deadline, last = time.monotonic() + seconds, None
        with self.watch.topic(topic) as changed:
            while True:
                changed.clear()
                state = await look()
                if state != last:
                    yield (last := state)
                left = deadline - time.monotonic()
                if is_final(state) or left <= 0 or self.watch.closing:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left, _LOOK_SECONDS)):
                        await changed.wait()

    async def result(self, owner: str, job_id: str) -> bytes:
        """The result, as JSON."""
        stored = await self.read(self.store.jobs.result, owner, job_id) if is_id(job_id) else None
        if stored is None:
            job = await self.job(owner, job_id)
            if job.status == "succeeded":
                return await self.result(owner, job_id)
            raise _no_result(job)
        if stored.content is not None:
            return stored.content
        try:
            return await asyncio.to_thread(self.store.blobs.read, stored.blob)
        except FileNotFoundError:
            raise Refusal(404, "data_lost", "The job's result is gone. Submit it again.") from None

    async def remove_blobs(self, *paths: str) -> None:
        """Remove deleted data at once. Should this fail, a dispatcher does it later."""
        with suppress(Unavailable):
            for path in paths:
                await asyncio.to_thread(self.store.blobs.remove, path)


async def _last(states: AsyncGenerator[T, None]) -> T:
    async with aclosing(states):
        async for state in states:
            latest = state
    return latest


def _no_result(job: Job) -> Refusal:
    if job.error is not None:
        return Refusal(409, "job_failed", f"The job failed. {job.error.detail}", job.error.field)
    if job.status == "cancelled":
        return Refusal(409, "job_cancelled", "The job was cancelled. Submit it again.")
    detail = f"The job is {job.status}. Wait for it with GET /v1/jobs/{job.id}?wait=30."
    return Refusal(409, "job_unfinished", detail)
