"""Which queued jobs a dispatcher takes, and how many it holds.

A job that is being computed in chunks holds memory, so there is a limited number of places for
such jobs. A small job needs no place: it most likely ends in its first call. An owner's small jobs
are taken oldest first, a few calls' worth at a time, and the one that came last passes them.

Of an owner's jobs of either kind, those of the highest priority are taken first, and its users take
turns.
"""

import asyncio
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from quantinfer.service.dispatcher.attempt import Attempt, Context
from quantinfer.service.store.leases import Line, Waiting

logger = logging.getLogger(__name__)

# A job that has had this much worker time may be asked to make way for a new one.
LONG_JOB_SECONDS = 2.0
# Small jobs are held for this many calls of each worker, but no more than `_MOST_SMALL_JOBS`.
_GROUPS_A_WORKER, _MOST_SMALL_JOBS = 4, 8192
_LARGEST_CLAIM = 2000
# Each user in a claim costs a query, so a claim is cut into no smaller parts than this share.
_SMALLEST_PART = 1 / 16


class Claims:
    def __init__(self, name: str, context: Context, wake: Callable[[], None]) -> None:
        """`wake` asks for `fill` to be called again."""
        self.attempts: set[Attempt] = set()
        self._name = name
        self._context = context
        self._leases = context.books.store.leases
        self._wake = wake
        self._placed: set[Attempt] = set()
        # By owner: the small jobs held of each priority, the most that may be, and the id of the
        # last that was seen.
        self._small: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._allowance: dict[str, int] = {}
        self._seen: dict[str, str] = {}
        # By owner: the small job that passed the others, until it has begun.
        self._passing: dict[str, Attempt] = {}
        # When each line that is still waiting last had a turn.
        self._served: dict[Line, float] = {}

    async def fill(self, n_dispatchers: int, gpu_jobs: bool) -> None:
        """Claim what there is room for, leaving their shares to the other dispatchers."""
        waiting = await asyncio.to_thread(self._leases.waiting)
        self._served = {one.line: self._served.get(one.line, 0.0) for one in waiting}
        small = _by_owner(one for one in waiting if one.line.small)
        self._seen = {owner: self._seen.get(owner, "") for owner in small}
        self._allowance = {owner: self._most_small(owner, len(small)) for owner in small}
        for owner, lines in small.items():
            await self._fill_small(owner, lines, n_dispatchers)
        # Jobs that need a GPU have places of their own, or they could keep the CPUs idle.
        for needs_gpu in (False, True) if gpu_jobs else (False,):
            large = (one for one in waiting if not one.line.small)
            owners = _by_owner(one for one in large if one.line.needs_gpu == needs_gpu)
            await self._fill_places(needs_gpu, owners, n_dispatchers)

    def _most_small(self, owner: str, n_owners: int) -> int:
        calls = _GROUPS_A_WORKER * max(1, self._context.pool.scheduler.size)
        most = min(calls * self._context.groups.full_group(owner), _MOST_SMALL_JOBS)
        return math.ceil(most / n_owners)

    async def _fill_small(self, owner: str, lines: list[Waiting], n_dispatchers: int) -> None:
        first, left, passed = _first_in_priority(lines), sum(one.n_jobs for one in lines), 0
        last = max(first, key=lambda one: one.newest)
        if last.newest > self._seen[owner] and owner not in self._passing:
            self._seen[owner] = last.newest
            passed = await self._claim({last.line: 1}, passing=True)
            first[first.index(last)] = last._replace(n_jobs=last.n_jobs - passed)
        room = self._allowance[owner] - self._small_held(owner, last.line.priority)
        first.sort(key=lambda one: self._served[one.line])
        claimed = await self._claim(_parts(first, min(room, _LARGEST_CLAIM), n_dispatchers))
        if passed + claimed > 0 and claimed < min(room, left - passed):
            self._wake()

    def _small_held(self, owner: str, priority: int) -> int:
        """Count the small jobs held that a priority does not pass. Lower ones take no room."""
        return sum(count for level, count in self._small[owner].items() if level >= priority)

    async def _fill_places(
        self, needs_gpu: bool, owners: dict[str, list[Waiting]], n_dispatchers: int
    ) -> None:
        attempts = self._holding(needs_gpu)
        heads = {owner: _first_in_priority(lines) for owner, lines in owners.items()}
        if len(attempts) >= self._places():
            _make_way(attempts, heads.values())
            return
        held = Counter(attempt.claim.owner for attempt in attempts)
        of_user = Counter((attempt.claim.owner, attempt.claim.user) for attempt in attempts)

        def standing(owner: str) -> tuple[bool, int]:
            lines = heads[owner]
            urgent = any(one.fresh for one in lines) or _outranked(attempts, lines[0].line)
            return not urgent, held[owner]

        def turn(one: Waiting) -> tuple[bool, int, float]:
            return not one.fresh, of_user[one.line.owner, one.line.user], self._served[one.line]

        for served, owner in enumerate(sorted(heads, key=standing)):
            free = self._places() - len(self._holding(needs_gpu))
            room = math.ceil(free / (len(heads) - served))
            if room <= 0:
                break
            claimed = await self._claim(_parts(sorted(heads[owner], key=turn), room, n_dispatchers))
            if 0 < claimed < sum(one.n_jobs for one in owners[owner]):
                self._wake()

    async def _claim(self, counts: dict[Line, int], passing: bool = False) -> int:
        """Start attempts at up to so many jobs of each line, and return how many in all."""
        if not counts:
            return 0
        claimed_at = time.monotonic()
        self._served.update(dict.fromkeys(counts, claimed_at))
        claims = await asyncio.to_thread(self._leases.claim, self._name, counts, passing)
        for claim in claims:
            in_group = claim.small and not passing
            attempt = Attempt(claim, claimed_at, self._context, in_group, self._admit)
            attempt.task.add_done_callback(partial(self._ended, attempt))
            self.attempts.add(attempt)
            if claim.small:
                self._small[claim.owner][claim.priority] += 1
            else:
                self._placed.add(attempt)
            if passing:
                self._passing[claim.owner] = attempt
        return len(claims)

    def _admit(self, attempt: Attempt) -> bool:
        """Return whether a job may go on to its chunks. One that proved long needs a place now."""
        self._stop_passing(attempt)
        if attempt in self._placed or attempt.runner.share.brief:
            return True
        if len(self._holding(needs_gpu=False)) >= self._places():
            return False
        self._placed.add(attempt)
        self._small_left(attempt)
        return True

    def _ended(self, attempt: Attempt, _: object) -> None:
        self.attempts.remove(attempt)
        self._stop_passing(attempt)
        if attempt in self._placed:
            self._placed.remove(attempt)
            self._wake()
        else:
            self._small_left(attempt)
        if not attempt.task.cancelled() and (error := attempt.task.exception()):
            # Its lease is no longer renewed, so the job is tried again a bounded number of times.
            logger.error("Job broke off.", extra=attempt.log_fields, exc_info=error)

    def _stop_passing(self, attempt: Attempt) -> None:
        if self._passing.get(attempt.claim.owner) is attempt:
            del self._passing[attempt.claim.owner]
            self._wake()

    def _small_left(self, attempt: Attempt) -> None:
        owner, priority = attempt.claim.owner, attempt.claim.priority
        self._small[owner][priority] -= 1
        # Not at each job's end, for a claim costs as much as dozens of jobs.
        if self._small_held(owner, priority) < self._allowance.get(owner, 0) / 2:
            self._wake()

    def _holding(self, needs_gpu: bool) -> list[Attempt]:
        return [one for one in self._placed if (one.claim.device == "gpu") == needs_gpu]

    def _places(self) -> int:
        return max(self._context.settings.max_running_jobs, 2 * self._context.pool.scheduler.size)


def _by_owner(waiting: Iterable[Waiting]) -> dict[str, list[Waiting]]:
    owners = defaultdict(list)
    for one in waiting:
        owners[one.line.owner].append(one)
    return owners


def _first_in_priority(lines: list[Waiting]) -> list[Waiting]:
    """Return those of an owner's lines that have its highest priority: one for each user."""
    highest = max(one.line.priority for one in lines)
    return [one for one in lines if one.line.priority == highest]


def _parts(lines: list[Waiting], room: int, n_dispatchers: int) -> dict[Line, int]:
    """Give lines equal parts of the `room`, in their order and for as long as it lasts."""
    counts, least = {}, room * _SMALLEST_PART
    for served, one in enumerate(lines):
        part = max(room / (len(lines) - served), least)
        if (count := math.ceil(min(part, room, one.n_jobs / n_dispatchers))) > 0:
            counts[one.line] = count
            room -= count
    return counts


def _outranked(attempts: list[Attempt], line: Line) -> list[Attempt]:
    """Return the attempts of a line's owner that have a lower priority than it."""
    own = (attempt for attempt in attempts if attempt.claim.owner == line.owner)
    return [attempt for attempt in own if attempt.claim.priority < line.priority]


def _make_way(attempts: list[Attempt], heads: Iterable[list[Waiting]]) -> None:
    """Every place is taken and jobs wait: pause one, which loses no work.

    `heads` holds each waiting owner's lines of its highest priority. A job makes way for its
    owner's of a higher priority at once, and once it is long, for a new job.
    """
    if any(attempt.paused for attempt in attempts):
        return
    held = Counter(attempt.claim.owner for attempt in attempts)
    of_user = Counter((attempt.claim.owner, attempt.claim.user) for attempt in attempts)
    long = [
        attempt
        for attempt in attempts
        if attempt.runner.chunks_done and attempt.runner.share.seconds >= LONG_JOB_SECONDS
    ]
    candidates = set()
    for lines in heads:
        line = lines[0].line
        candidates.update(_outranked(attempts, line))
        if any(one.fresh for one in lines):
            candidates.update(
                attempt
                for attempt in long
                if held[attempt.claim.owner] >= held[line.owner]
                and (attempt.claim.owner != line.owner or attempt.claim.priority <= line.priority)
            )

    def excess(attempt: Attempt) -> tuple[int, int, int, float]:
        owner, user, priority = attempt.claim.owner, attempt.claim.user, attempt.claim.priority
        return held[owner], -priority, of_user[owner, user], attempt.runner.share.seconds

    if candidates:
        max(candidates, key=excess).pause()
