"""What routes can do on behalf of an owner. Nothing here blocks the event loop."""

import asyncio
import json
import logging
import math
import time
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any, TypeVar

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.jobs import Job
from quantinfer.api_schemas.uploads import Dataset
from quantinfer.service import intake
from quantinfer.service.dispatcher.supervisor import Supervisor
from quantinfer.service.ids import is_id
from quantinfer.service.offload import Lanes
from quantinfer.service.refusal import Refusal
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.service.store.datasets import StoredDataset
from quantinfer.service.store.errors import QuotaExceeded, StoreError, Unavailable
from quantinfer.service.store.jobs import Idempotency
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
        self, owner: str, body: bytes, idempotency_key: str | None = None, batch: bool = False
    ) -> list[Job]:
        """Check and queue the job, or the batch of jobs, that a JSON body describes."""
        idempotency = None
        if idempotency_key is not None:
            request_hash = await self.lanes.run(owner, len(body), intake.fingerprint, body)
            idempotency = Idempotency(idempotency_key, f"{request_hash}{'+' * batch}")
            # Before the checks, which could fail now: the dataset may have been deleted since.
            if earlier := await self.read(self.store.jobs.replay, owner, idempotency):
                return earlier
        new = await self.lanes.run(owner, len(body), intake.check_jobs, owner, body, batch)
        try:
            jobs = await self.write(self.store.jobs.submit, owner, new, idempotency)
        except StoreError as error:
            # After an outage it is unknown whether the jobs were queued, so their data stay.
            if not isinstance(error, Unavailable):
                await asyncio.to_thread(intake.remove_inline_data, self.store.blobs, new)
            raise
        if jobs[0].id != new[0].id:
            await asyncio.to_thread(intake.remove_inline_data, self.store.blobs, new)
            return jobs
        for job in jobs:
            facts = {"job_id": job.id, "owner": owner, "method": job.method}
            logger.info("Job accepted.", extra=facts)
        return jobs

    async def job(self, owner: str, job_id: str) -> Job:
        job = await self.read(self.store.jobs.get, owner, job_id) if is_id(job_id) else None
        if job is None:
            raise unknown("job")
        return job

    async def follow(
        self, owner: str, job_id: str, seconds: float = math.inf
    ) -> AsyncGenerator[Job, None]:
        """The job now and at each change, until it ends, time is up, or the server stops."""
        deadline, last = time.monotonic() + seconds, None
        with self.watch.job(job_id) as changed:
            while True:
                changed.clear()
                job = await self.job(owner, job_id)
                if job != last:
                    yield (last := job)
                left = deadline - time.monotonic()
                if job.finished or left <= 0 or self.watch.closing:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left, _LOOK_SECONDS)):
                        await changed.wait()

    async def wait(self, owner: str, job_id: str, seconds: float) -> Job:
        async with aclosing(self.follow(owner, job_id, seconds)) as states:
            async for job in states:
                latest = job
        return latest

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

    async def remove_blobs(self, path: str) -> None:
        """Remove deleted data at once. Should this fail, a dispatcher does it later."""
        with suppress(Unavailable):
            await asyncio.to_thread(self.store.blobs.remove, path)


def _no_result(job: Job) -> Refusal:
    if job.error is not None:
        return Refusal(409, "job_failed", f"The job failed. {job.error.detail}", job.error.field)
    if job.status == "cancelled":
        return Refusal(409, "job_cancelled", "The job was cancelled. Submit it again.")
    detail = f"The job is {job.status}. Wait for it with GET /v1/jobs/{job.id}?wait=30."
    return Refusal(409, "job_unfinished", detail)
