"""Which queued jobs a dispatcher takes, and how many it holds.

A job that is being computed in chunks holds memory, so there is a limited number of places for
such jobs. A small job needs no place: it most likely ends in its first call. An owner's small jobs
are taken oldest first, a few calls' worth at a time, and the one that came last passes them.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

from quantinfer.service.dispatcher.attempt import Attempt, Context
from quantinfer.service.store.leases import Line, Waiting

logger = logging.getLogger(__name__)

# A job that has had this much worker time may be asked to make way for a new one.
LONG_JOB_SECONDS = 2.0
# Small jobs are held for this many calls of each worker, but no more than `_MOST_SMALL_JOBS`.
_GROUPS_A_WORKER, _MOST_SMALL_JOBS = 4, 8192
_LARGEST_CLAIM = 2000


class Claims:
    def __init__(self, name: str, context: Context, wake: Callable[[], None]) -> None:
        """`wake` asks for `fill` to be called again."""
        self.attempts: set[Attempt] = set()
        self._name = name
        self._context = context
        self._leases = context.books.store.leases
        self._wake = wake
        self._placed: set[Attempt] = set()
        # By owner: the small jobs held, the most that may be, and the id of the last that was seen.
        self._small: Counter[str] = Counter()
        self._allowance: dict[str, int] = {}
        self._seen: dict[str, str] = {}
        # By owner: the small job that passed the others, until it has begun.
        self._passing: dict[str, Attempt] = {}

    async def fill(self, n_dispatchers: int, gpu_jobs: bool) -> None:
        """Claim what there is room for, leaving their shares to the other dispatchers."""
        waiting = await asyncio.to_thread(self._leases.waiting)
        small = [one for one in waiting if one.line.small]
        owners = {one.line.owner for one in small}
        self._seen = {owner: self._seen.get(owner, "") for owner in owners}
        self._allowance = {owner: self._most_small(owner, len(owners)) for owner in owners}
        for one in small:
            await self._fill_small(one, n_dispatchers)
        # Jobs that need a GPU have places of their own, or they could keep the CPUs idle.
        for needs_gpu in (False, True) if gpu_jobs else (False,):
            lines = [one for one in waiting if one.line[1:] == (False, needs_gpu)]
            await self._fill_places(needs_gpu, lines, n_dispatchers)

    def _most_small(self, owner: str, n_owners: int) -> int:
        calls = _GROUPS_A_WORKER * max(1, self._context.pool.scheduler.size)
        most = min(calls * self._context.groups.full_group(owner), _MOST_SMALL_JOBS)
        return math.ceil(most / n_owners)

    async def _fill_small(self, waiting: Waiting, n_dispatchers: int) -> None:
        line, owner, left = waiting.line, waiting.line.owner, waiting.n_jobs
        if waiting.newest > self._seen[owner] and owner not in self._passing:
            self._seen[owner] = waiting.newest
            left -= await self._claim(line, 1, passing=True)
        room = self._allowance[owner] - self._small[owner]
        if (count := min(room, math.ceil(left / n_dispatchers), _LARGEST_CLAIM)) > 0:
            claimed = await self._claim(line, count)
            if 0 < claimed < min(room, left):
                self._wake()

    async def _fill_places(self, needs_gpu: bool, lines: list[Waiting], n_dispatchers: int) -> None:
        attempts = self._holding(needs_gpu)
        if len(attempts) >= self._places():
            _make_way(attempts, [one.line.owner for one in lines if one.fresh])
            return
        held = Counter(attempt.claim.owner for attempt in attempts)
        lines.sort(key=lambda one: (not one.fresh, held[one.line.owner]))
        for served, waiting in enumerate(lines):
            room = (self._places() - len(self._holding(needs_gpu))) / (len(lines) - served)
            count = math.ceil(min(room, waiting.n_jobs / n_dispatchers))
            if count <= 0:
                break
            if 0 < await self._claim(waiting.line, count) < waiting.n_jobs:
                self._wake()

    async def _claim(self, line: Line, count: int, passing: bool = False) -> int:
        """Start attempts at up to `count` jobs of a line, and return how many."""
        claimed_at = time.monotonic()
        claims = await asyncio.to_thread(self._leases.claim, self._name, line, count, passing)
        for claim in claims:
            in_group = claim.small and not passing
            attempt = Attempt(claim, claimed_at, self._context, in_group, self._admit)
            attempt.task.add_done_callback(partial(self._ended, attempt))
            self.attempts.add(attempt)
            if claim.small:
                self._small[claim.owner] += 1
            else:
                self._placed.add(attempt)
            if passing:
                self._passing[claim.owner] = attempt
        return len(claims)

    def _admit(self, attempt: Attempt) -> bool:
        """Return whether a job may go on to its chunks. One that proved long needs a place now."""
        self._stop_passing(attempt)
        if attempt in self._placed or attempt.runner.share.small:
            return True
        if len(self._holding(needs_gpu=False)) >= self._places():
            return False
        self._placed.add(attempt)
        self._small_left(attempt.claim.owner)
        return True

    def _ended(self, attempt: Attempt, _: object) -> None:
        self.attempts.remove(attempt)
        self._stop_passing(attempt)
        if attempt in self._placed:
            self._placed.remove(attempt)
            self._wake()
        else:
            self._small_left(attempt.claim.owner)
        if not attempt.task.cancelled() and (error := attempt.task.exception()):
            # Its lease is no longer renewed, so the job is tried again a bounded number of times.
            logger.error("Job broke off.", extra={"job_id": attempt.claim.id}, exc_info=error)

    def _stop_passing(self, attempt: Attempt) -> None:
        if self._passing.get(attempt.claim.owner) is attempt:
            del self._passing[attempt.claim.owner]
            self._wake()

    def _small_left(self, owner: str) -> None:
        self._small[owner] -= 1
        # Not at each job's end, for a claim costs as much as dozens of jobs.
        if self._small[owner] < self._allowance.get(owner, 0) / 2:
            self._wake()

    def _holding(self, needs_gpu: bool) -> list[Attempt]:
        return [one for one in self._placed if (one.claim.device == "gpu") == needs_gpu]

    def _places(self) -> int:
        return max(self._context.settings.max_running_jobs, 2 * self._context.pool.scheduler.size)


def _make_way(attempts: list[Attempt], newcomers: list[str]) -> None:
    """Every place is taken and new jobs wait: pause a long job, which loses no work."""
    if not newcomers or any(attempt.paused for attempt in attempts):
        return
    held = Counter(attempt.claim.owner for attempt in attempts)
    least = min(held[owner] for owner in newcomers)
    candidates = [
        attempt
        for attempt in attempts
        if attempt.runner.chunks_done
        and attempt.runner.share.seconds >= LONG_JOB_SECONDS
        and held[attempt.claim.owner] >= least
    ]
    if candidates:
        max(candidates, key=lambda a: (held[a.claim.owner], a.runner.share.seconds)).pause()
