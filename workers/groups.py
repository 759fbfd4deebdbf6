"""Beginning jobs, several small ones to a call.

A call to a worker costs a dispatcher as much as all else that it does for a small job.
"""

import asyncio
import math
import time
from collections import defaultdict, deque
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.jobs.chunking import SMALLEST_SHARE
from quantinfer.workers.messages import (
    Failed,
    Finished,
    Handle,
    Order,
    Outcomes,
    PackedJob,
    Piece,
    ToShare,
)
from quantinfer.workers.meter import Meter
from quantinfer.workers.parcels import Parcel, call_with
from quantinfer.workers.scheduler import Scheduler, Share, reclaim
from quantinfer.workers.worker import Worker

# A worker starts no further job of a group after this long.
GROUP_SECONDS = 0.25
# A group that takes this long has met a slow job, and its other jobs are taken back.
OVERDUE_SECONDS = 0.75
_LARGEST_GROUP = 64
# Groups shrink so that all workers have one, but to no less than this share of a full one.
_SMALLEST_GROUP_SHARE = 1 / 4
# What a job is taken to last until one of its owner's has been timed.
_FIRST_GUESS_SECONDS = 0.05

Begun = Finished | PackedJob | ToShare | Piece


class GroupBroke(Exception):
    """A call failed, and any of its jobs may be the cause. Each must be begun alone."""


class _Member(NamedTuple):
    order: Order
    parcels: list[Parcel]
    meter: Meter
    started: "asyncio.Future[asyncio.Future[Begun]]"
    outcome: "asyncio.Future[Begun]"

    @property
    def withdrawn(self) -> bool:
        started = self.started
        if started.done() and (started.cancelled() or started.exception()):
            return True
        return self.outcome.done()


@dataclass
class _Queue:
    """An owner's small jobs of one priority. Together they have the standing of one job."""

    share: Share
    members: deque[_Member] = field(default_factory=deque)
    asking: bool = False
    seconds_a_job: float = _FIRST_GUESS_SECONDS

    @property
    def full_group(self) -> int:
        return max(1, min(int(GROUP_SECONDS / self.seconds_a_job), _LARGEST_GROUP))


class Groups:
    def __init__(self, scheduler: Scheduler, limits: Limits, chunk_seconds: float) -> None:
        self._scheduler = scheduler
        self._limits = limits
        self._chunk_seconds = chunk_seconds
        # By owner, and then by device and priority.
        self._queues: defaultdict[str, dict[tuple[str, int], _Queue]] = defaultdict(dict)

    async def begin_alone(
        self, worker: Handle, share: Share, order: Order, parcels: list[Parcel]
    ) -> Begun:
        [outcome] = (await self._begin(worker, share, [order], parcels)).values()
        if isinstance(outcome, Failed):
            raise outcome.error
        return outcome

    def start(
        self, share: Share, order: Order, parcels: list[Parcel]
    ) -> "asyncio.Future[asyncio.Future[Begun]]":
        """Ask for a place in a group, as `Scheduler.start` asks for a turn.

        The future gives that of the job's outcome, which is to be cancelled if the job is.
        """
        queues, kind = self._queues[share.owner], (share.device, share.priority)
        if kind not in queues:
            together = Share(share.owner, share.device, brief=True, priority=share.priority)
            queues[kind] = _Queue(together)
        loop = asyncio.get_running_loop()
        member = _Member(order, parcels, share.meter, loop.create_future(), loop.create_future())
        queues[kind].members.append(member)
        self._ask(queues[kind])
        return member.started

    def full_group(self, owner: str) -> int:
        """Return how many of an owner's jobs fill a call, by the time that the last ones took."""
        queues = self._queues[owner].values()
        first_guess = int(GROUP_SECONDS / _FIRST_GUESS_SECONDS)
        return max((queue.full_group for queue in queues), default=first_guess)

    def _ask(self, queue: _Queue) -> None:
        """Ask for a worker, but only once the jobs that were claimed together have all come."""
        if queue.members and not queue.asking:
            queue.asking = True
            asyncio.get_running_loop().call_soon(
                self._scheduler.start, queue.share, lambda worker: self._take(queue, worker)
            )

    def _take(self, queue: _Queue, worker: Handle) -> Coroutine[Any, Any, None]:
        fair = len(queue.members) / self._scheduler.width(queue.share)
        least = _SMALLEST_GROUP_SHARE * self._scheduler.stretch * queue.full_group
        size = min(math.ceil(max(fair, least)), queue.full_group)
        group: dict[str, _Member] = {}
        while queue.members and len(group) < size:
            if not (member := queue.members.popleft()).withdrawn:
                group[member.order.key] = member
                if not member.started.done():
                    member.started.set_result(member.outcome)
        queue.asking = False
        self._ask(queue)
        return self._run(queue, worker, group)

    async def _run(self, queue: _Queue, worker: Handle, group: dict[str, _Member]) -> None:
        """Run a group, from which each job is removed once it has ended or gone back."""
        if not group:
            return
        orders = [member.order for member in group.values()]
        parcels = list({parcel for member in group.values() for parcel in member.parcels})
        began = time.monotonic()
        call = asyncio.ensure_future(self._begin(worker, queue.share, orders, parcels))
        while not (await asyncio.wait([call], timeout=OVERDUE_SECONDS))[0]:
            if await self._recall(queue, worker, group, orders[0].key, call):
                break
        try:
            outcomes = await call
        except Exception:
            _settle(group, dict.fromkeys(group, Failed(GroupBroke())))
            raise
        measured = (time.monotonic() - began) / len(outcomes)
        queue.seconds_a_job = (queue.seconds_a_job + measured) / 2
        _settle(group, outcomes)
        self._take_back(queue, group, list(group))

    async def _recall(
        self,
        queue: _Queue,
        worker: Handle,
        group: dict[str, _Member],
        name: str,
        call: "asyncio.Future[Outcomes]",
    ) -> bool:
        """Leave a worker only the job that it is running. False if it could not say which."""
        reply = None
        # If the worker has died, the call itself says so.
        with suppress(Exception):
            reply = await worker.call(Worker.recall, name)
        if reply is None:
            return False
        outcomes, running = reply
        # So that the slow job is charged even if it is cancelled before the call ends.
        group[running].meter.start(running)
        group[running].outcome.add_done_callback(
            lambda outcome: reclaim(worker, call) if outcome.cancelled() else None
        )
        _settle(group, outcomes)
        self._take_back(queue, group, [key for key in group if key != running])
        return True

    def _take_back(self, queue: _Queue, group: dict[str, _Member], keys: list[str]) -> None:
        queue.members.extendleft(group.pop(key) for key in reversed(keys))
        self._ask(queue)

    async def _begin(
        self, worker: Handle, share: Share, orders: list[Order], parcels: list[Parcel]
    ) -> Outcomes:
        # Splitting a single chunk pays only if another worker has nothing to do.
        steps = 2 * SMALLEST_SHARE if self._scheduler.has_idle(share) else 1
        # A step that is run again must go the same way, and it may have run the job whole.
        if orders[0].replay.known or orders[0].replay.wanted:
            steps = 1
        options = self._limits, steps * self._chunk_seconds, GROUP_SECONDS
        return await call_with(parcels, worker, Worker.begin, orders, *options)


def _settle(group: dict[str, _Member], outcomes: Outcomes) -> None:
    for key, outcome in outcomes.items():
        member = group.pop(key, None)
        if member is None or member.outcome.done():
            continue
        member.meter.stop(key, outcome.cpu_seconds)
        if isinstance(outcome, Failed):
            member.outcome.set_exception(outcome.error)
        else:
            member.outcome.set_result(outcome)
