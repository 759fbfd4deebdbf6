"""The dispatcher: claims jobs, keeps their leases, and keeps house."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

from quantinfer.service.dispatcher.attempt import Context
from quantinfer.service.dispatcher.claiming import Claims
from quantinfer.service.dispatcher.ledger import Books
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.service.store.dispatchers import Presence
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.signals import QUEUED, WITHDRAWN
from quantinfer.workers.groups import Groups
from quantinfer.workers.parcels import Pool

logger = logging.getLogger(__name__)

# How often to look, should no signal come.
_LOOK_SECONDS = 1.0
_HOUSEKEEPING_SECONDS = 30.0
_SWEEP_SECONDS = 6 * 3600.0
_RELEASE_SECONDS = 3.0
_DEFERENCE_SECONDS = 0.05
# A job's use of workers is reported while it runs only if it has grown by this much.
_UNTOLD_SECONDS = 0.5


class ManagedPool(Pool, Protocol):
    cluster: str
    lost: int

    async def adjust(self, place: int, peers: int) -> None: ...


class Dispatcher:
    def __init__(self, name: str, store: Store, pool: ManagedPool, settings: Settings) -> None:
        self._name = name
        self._store = store
        self._pool = pool
        self._settings = settings
        self._peers: list[Presence] = []
        self._sized = False
        self._announced: tuple[Presence | None, float] = None, 0.0
        self._claim_now = asyncio.Event()
        self._beat_now = asyncio.Event()
        self._books = Books(store, pool)
        groups = Groups(pool.scheduler, settings.limits, settings.chunk_seconds)
        context = Context(self._books, pool, groups, settings)
        self._claims = Claims(name, context, self._claim_now.set)
        self._attempts = self._claims.attempts

    async def run(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set, then hand back what is unfinished."""
        loop = asyncio.get_running_loop()
        wake = {QUEUED: self._claim_now, WITHDRAWN: self._beat_now}

        def hear(topic: str) -> None:
            if topic in wake:
                loop.call_soon_threadsafe(wake[topic].set)

        self._store.signals.subscribe(hear)
        self._pool.scheduler.on_change = self._beat_now.set
        beat_seconds = min(_LOOK_SECONDS, self._settings.lease_seconds / 4)
        report_seconds = min(_LOOK_SECONDS, self._settings.chunk_seconds) / 2
        async with asyncio.TaskGroup() as group:
            chores = [
                group.create_task(_repeat(self._beat, beat_seconds, self._beat_now)),
                group.create_task(_repeat(self._report_progress, max(report_seconds, 0.01))),
                group.create_task(_repeat(self._adjust, _LOOK_SECONDS)),
                group.create_task(_repeat(self._keep_house, _HOUSEKEEPING_SECONDS)),
                group.create_task(_repeat(self._sweep, _SWEEP_SECONDS)),
            ]
            # Not cancelled but left to end, or a claim under way would wait for its lease.
            claiming = group.create_task(_repeat(self._claim, _LOOK_SECONDS, self._claim_now, stop))
            await stop.wait()
            self._claim_now.set()
            await claiming
            await self._drain()
            for chore in chores:
                chore.cancel()
        with suppress(Unavailable):
            await asyncio.to_thread(self._store.dispatchers.retire, self._name)

    async def _claim(self) -> None:
        scheduler = self._pool.scheduler
        if not (scheduler.size or scheduler.gpu_expected):
            return
        # A job stays with its dispatcher, so let a peer with less to do have the first pick.
        n_dispatchers = len({peer.name for peer in self._peers} | {self._name})
        if n_dispatchers > 1 and len(self._attempts) >= scheduler.size:
            await asyncio.sleep(_DEFERENCE_SECONDS)
        # Leave GPU jobs to a peer that has one. If none has, take them, so that they fail clearly.
        gpu_jobs = scheduler.gpu_expected or not any(peer.offers_gpu for peer in self._peers)
        await self._claims.fill(n_dispatchers, gpu_jobs)

    async def _beat(self) -> None:
        """Renew our leases before recovering lapsed ones: after an outage ours have lapsed too."""
        if attempts := list(self._attempts):
            # Most jobs end before their first renewal is due.
            now, period = time.monotonic(), self._settings.lease_seconds / 5
            if due := [one for one in attempts if now - one.renewed_at >= period]:
                await asyncio.to_thread(self._store.leases.renew, [one.claim for one in due])
                for attempt in due:
                    attempt.renewed_at = now
            held = await asyncio.to_thread(self._store.leases.held_by, self._name)
            for attempt in attempts:
                ours = (attempt.claim.id, attempt.claim.attempt) in held
                if not ours and attempt.drop():
                    logger.info("Job dropped.", extra=attempt.log_fields)
        for job_id in await asyncio.to_thread(self._store.leases.recover):
            logger.warning("Job's lease ran out.", extra={"job_id": job_id})
        # Until the pool has looked at the cluster, "no GPU" would be a false report.
        if self._sized:
            await self._announce()
        self._claim_now.set()

    async def _report_progress(self) -> None:
        """Record the units that jobs have done and the time that they have spent, for a job that
        is cancelled ends with the figures that the database has.
        """
        news = {}
        for attempt in self._attempts:
            done, spent = attempt.runner.done, attempt.meter.read()
            known_done, known_spent = attempt.reported
            if done > known_done or spent.cpu_seconds > known_spent.cpu_seconds + _UNTOLD_SECONDS:
                news[attempt] = done, spent
        if news:
            by_claim = {attempt.claim: progress for attempt, progress in news.items()}
            await asyncio.to_thread(self._store.leases.advance, by_claim)
            for attempt, progress in news.items():
                attempt.reported = progress

    async def _announce(self) -> None:
        scheduler = self._pool.scheduler
        presence = Presence(
            self._name,
            self._pool.cluster,
            scheduler.size,
            len(scheduler.busy),
            scheduler.gpu_expected,
            scheduler.busy_seconds,
            self._pool.lost,
        )
        last, said_at = self._announced
        if presence != last or time.time() - said_at >= self._settings.lease_seconds / 4:
            await asyncio.to_thread(self._store.dispatchers.announce, presence)
            self._announced = presence, time.time()

    async def _adjust(self) -> None:
        """Dispatchers on one cluster share it equally."""
        with suppress(Unavailable):
            self._peers = await asyncio.to_thread(self._store.dispatchers.living)
        others = {peer.name for peer in self._peers if peer.cluster == self._pool.cluster}
        names = sorted(others | {self._name})
        await self._pool.adjust(names.index(self._name), len(names))
        if not self._sized:
            self._sized = True
            self._beat_now.set()

    async def _keep_house(self) -> None:
        self._books.columns.drop_unused()
        await asyncio.to_thread(self._store.dispatchers.retire)
        if days := self._settings.retention_days:
            await asyncio.to_thread(self._store.retention.expire, days * 86_400)
        await asyncio.to_thread(self._store.retention.collect)

    async def _sweep(self) -> None:
        await asyncio.to_thread(self._store.sweep.run)

    async def _drain(self) -> None:
        if not self._attempts:
            return
        for attempt in self._attempts:
            attempt.pause()
        tasks = [attempt.task for attempt in self._attempts]
        await asyncio.wait(tasks, timeout=self._settings.shutdown_seconds)
        late = [attempt for attempt in self._attempts if attempt.task.cancel()]
        # If the store is down, the leases run out by themselves.
        with suppress(TimeoutError):
            async with asyncio.timeout(_RELEASE_SECONDS):
                await asyncio.gather(*(attempt.ledger.release() for attempt in late))


async def _repeat(
    chore: Callable[[], Awaitable[None]],
    seconds: float,
    wake: asyncio.Event | None = None,
    stop: asyncio.Event | None = None,
) -> None:
    """Do a chore at each wake-up, and at least every `seconds`."""
    wake = wake or asyncio.Event()
    failing = False
    while not (stop and stop.is_set()):
        wake.clear()
        try:
            await chore()
            failing = False
        except Unavailable as error:
            if not failing:
                logger.warning("%s (%s)", error, error.__cause__)
            failing = True
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await wake.wait()
