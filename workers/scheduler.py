"""Which job gets the next free worker.

A worker takes one call at a time, and a call lasts about a second. It goes to the owner who has
had the least worker time lately, and among that owner's jobs to the one that has had the least.
So a new job waits for one chunk to end, and a thousand jobs earn an owner no more than one does.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from quantinfer.workers.messages import Handle, WorkerLost

T = TypeVar("T")
Call = Callable[[Handle], Coroutine[Any, Any, T]]

# Past use fades, or a new long job would shut an old one out until it had caught up.
_HALF_LIFE_SECONDS = 5.0
# A call cannot be interrupted. One that outlives its job by this long is ended with its worker.
ABANDON_SECONDS = 15.0


class _Usage:
    def __init__(self) -> None:
        self.calls = 0
        self._seconds = 0.0
        self._at = time.monotonic()

    def weight(self, now: float) -> float:
        """Recent seconds of work, with a second for each call in flight."""
        return self._faded(now) + self.calls

    def charge(self, seconds: float, now: float) -> None:
        self._seconds, self._at = self._faded(now) + seconds, now

    def _faded(self, now: float) -> float:
        return float(self._seconds * 0.5 ** ((now - self._at) / _HALF_LIFE_SECONDS))


@dataclass(eq=False)
class Share:
    """One job's standing with the scheduler. `seconds` is all the worker time it has had."""

    owner: str
    device: str
    seconds: float = 0.0
    usage: _Usage = field(default_factory=_Usage)


class _Request(NamedTuple):
    share: Share
    call: Call[Any]
    started: "asyncio.Future[asyncio.Task[Any]]"


class Scheduler:
    """Lives on one event loop. `gpu_expected` says that a GPU is here or may yet be supplied."""

    def __init__(self) -> None:
        self.gpu_expected = False
        self.busy_seconds = 0.0
        self.on_change: Callable[[], None] = lambda: None
        self._workers: set[Handle] = set()
        self._kinds: Counter[bool] = Counter()
        self._idle: list[Handle] = []
        self._busy: dict[Handle, tuple[Share, asyncio.Task[Any]]] = {}
        self._requests: list[_Request] = []
        self._owners: dict[str, _Usage] = {}

    def add(self, worker: Handle) -> None:
        self._workers.add(worker)
        self._kinds[worker.gpu] += 1
        self._idle.insert(0, worker)
        self.assign()
        self.on_change()

    def remove(self, worker: Handle) -> None:
        """Give a worker no more calls, and end it when it has answered the last."""
        if worker not in self._workers:
            return
        self._workers.remove(worker)
        self._kinds[worker.gpu] -= 1
        if worker in self._idle:
            self._idle.remove(worker)
            worker.kill()
        self.on_change()

    @property
    def size(self) -> int:
        return len(self._workers)

    @property
    def busy(self) -> list[Handle]:
        return list(self._busy)

    @property
    def waiting(self) -> list[Share]:
        return [request.share for request in self._requests if not request.started.done()]

    def width(self, share: Share) -> int:
        """How many workers could serve a job at once."""
        return max(1, sum(self._kinds[gpu] for gpu in (False, True) if self._suits(gpu, share)))

    async def start(self, share: Share, call: Call[T]) -> "asyncio.Task[T]":
        """Wait for a turn, and return the call under way. Await it through `asyncio.shield`."""
        request = _Request(share, call, asyncio.get_running_loop().create_future())
        self._requests.append(request)
        self.assign()
        return await request.started

    async def run(self, share: Share, call: Call[T]) -> T:
        return await asyncio.shield(await self.start(share, call))

    def abandon(self, share: Share) -> None:
        """The job is over: reclaim any worker that stays stuck in one of its calls."""
        for worker, (held, task) in self._busy.items():
            if held is share:
                timer = asyncio.get_running_loop().call_later(ABANDON_SECONDS, worker.kill)
                task.add_done_callback(lambda _, timer=timer: timer.cancel())  # type: ignore[misc]

    def assign(self) -> None:
        self._requests = [request for request in self._requests if not request.started.done()]
        while self._idle and self._requests:
            now = time.monotonic()
            for request in sorted(self._requests, key=lambda one: self._rank(one.share, now)):
                if (worker := self._pick(request.share)) is not None:
                    self._requests.remove(request)
                    self._launch(request, worker)
                    break
            else:
                return

    def _rank(self, share: Share, now: float) -> tuple[float, float]:
        owner = self._owners.setdefault(share.owner, _Usage())
        return owner.weight(now), share.usage.weight(now)

    def _suits(self, gpu: bool, share: Share) -> bool:
        if share.device == "gpu":
            # With no GPU in prospect any worker will do: the engine then says what is wrong.
            return gpu or not self.gpu_expected
        return not (share.device == "cpu" and gpu and self._kinds[False])

    def _pick(self, share: Share) -> Handle | None:
        """A GPU if one is free, else the worker used last, which has the most code compiled."""
        for gpu in (True, False):
            if self._kinds[gpu] and self._suits(gpu, share):
                for worker in reversed(self._idle):
                    if worker.gpu == gpu:
                        return worker
        return None

    def _launch(self, request: _Request, worker: Handle) -> None:
        share, began = request.share, time.monotonic()
        usages = share.usage, self._owners[share.owner]

        def settle(task: asyncio.Task[Any]) -> None:
            now = time.monotonic()
            share.seconds += now - began
            self.busy_seconds += now - began
            for usage in usages:
                usage.calls -= 1
                usage.charge(now - began, now)
            del self._busy[worker]
            if task.cancelled() or isinstance(task.exception(), WorkerLost):
                self.remove(worker)
            if worker in self._workers:
                self._idle.append(worker)
                self.assign()
            else:
                worker.kill()

        for usage in usages:
            usage.calls += 1
        self._idle.remove(worker)
        task = asyncio.create_task(request.call(worker))
        self._busy[worker] = share, task
        task.add_done_callback(settle)
        request.started.set_result(task)
