"""Which job gets the next free worker.

A worker takes one call at a time, and a call lasts about a second. It goes to the owner who has
had the least worker time lately, so a thousand jobs earn an owner no more than one does. Within the
owner it goes to the highest priority, and there to the user who has had the least time lately. A
user's jobs share that time equally, by start-time fair queueing (Goyal, Vin and Cheng, 1996), in
which a new job has the next turn. Of several new ones, a brief one goes first.

A fit cannot be interrupted, and some take minutes. So there is a spare worker, which takes only
brief jobs, and only while no other worker comes free.
"""

import asyncio
import heapq
import itertools
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from quantinfer.engine.jobs.device_choice import GpuRecord
from quantinfer.workers.messages import Chunk, Handle, WorkerLost
from quantinfer.workers.meter import Meter
from quantinfer.workers.sizing import GPU_NODE_SECONDS, Load

T = TypeVar("T")
Call = Callable[[Handle], Coroutine[Any, Any, T]]

# Past use fades, or a new owner would shut an old one out until it had caught up.
_HALF_LIFE_SECONDS = 5.0
# A user is forgotten after this long without a call, when past use has faded to nothing.
_FORGET_SECONDS = 60.0
# What a call is taken to cost until it has ended.
_CALL_SECONDS = 1.0
# Calls of a second from this many workers take about a third of a dispatcher's core. With more
# workers each call is longer, by a factor that leaves it well within `ABANDON_SECONDS`.
_WORKERS_AT_EASE, _MOST_STRETCH = 200, 8
# The spare worker is used once no other has come free for this long. A group of small jobs ends
# sooner, so that a batch of them does not by itself take a further core.
SPARE_AFTER_SECONDS = 0.4
# A call cannot be interrupted. One that outlives its job by this long is ended with its worker.
ABANDON_SECONDS = 15.0


@dataclass(eq=False)
class Share:
    """One job's standing with the scheduler."""

    owner: str
    device: str
    brief: bool = False  # whether it will be over in a moment, so that the spare worker may take it
    seconds: float = 0.0  # all the worker time that it has had
    tag: float = 0.0  # the time on its user's clock at which it is next due
    # With the device "auto": whether a new GPU that comes in so many seconds ends the job sooner,
    # or with None, one that is here.
    gpu_pays: Callable[[float | None], bool] = lambda wait: False
    user: str = ""
    priority: int = 0
    meter: Meter = field(default_factory=Meter)

    def errand(self) -> "Share":
        """Return the standing of a short call on a CPU, which does not wait for the job's turn."""
        return Share(
            self.owner, "cpu", brief=True, user=self.user, priority=self.priority, meter=self.meter
        )

    @property
    def wants_gpu(self) -> bool:
        return self.device == "gpu" or self.gpu_pays(None)


class _Request(NamedTuple):
    """Requests are served in the order of their first four fields."""

    tag: float
    long: bool
    seconds: float
    number: int
    share: Share
    user: "_User"
    call: Call[Any]
    started: "asyncio.Future[asyncio.Task[Any]]"


class _RecentUse:
    """Somebody's recent use of workers."""

    def __init__(self) -> None:
        self.calls = 0
        self.charged_at = time.monotonic()
        self._seconds = 0.0

    def weight(self, now: float) -> float:
        """Return the recent seconds of work, counting the calls in flight."""
        return self._faded(now) + _CALL_SECONDS * self.calls

    def charge(self, seconds: float, now: float) -> None:
        """Count a call that has ended."""
        self.calls -= 1
        self._seconds, self.charged_at = self._faded(now) + seconds, now

    def _faded(self, now: float) -> float:
        return float(self._seconds * 0.5 ** ((now - self.charged_at) / _HALF_LIFE_SECONDS))


class _User(_RecentUse):
    """The waiting requests of one of an owner's users, at one priority."""

    def __init__(self) -> None:
        super().__init__()
        # The tag of the request that was served last.
        self.clock = 0.0
        # A heap for each kind of job, since that decides which workers will do.
        self.requests: dict[tuple[str, bool, bool], list[_Request]] = {}

    def first_requests(self) -> Iterator[_Request]:
        """Yield the first request of each heap that is still wanted."""
        for kind, heap in list(self.requests.items()):
            while heap and heap[0].started.done():
                heapq.heappop(heap)
            if heap:
                yield heap[0]
            else:
                del self.requests[kind]


class _Owner(_RecentUse):
    def __init__(self) -> None:
        super().__init__()
        # By priority and name: the users that may have requests, and all recent ones.
        self.asking: dict[tuple[int, str], _User] = {}
        self._users: dict[tuple[int, str], _User] = {}
        self._tidied_at = time.monotonic()

    def ask_as(self, share: Share) -> _User:
        """Return the user of a job, who is about to make a request."""
        key = share.priority, share.user
        if key not in self._users:
            self._forget_idle_users()
            self._users[key] = _User()
        self.asking[key] = self._users[key]
        return self._users[key]

    def in_turn(self, now: float) -> Iterator[_Request]:
        """Yield the requests that could be served next, the most deserving first."""
        for key in sorted(self.asking, key=lambda key: (-key[0], self.asking[key].weight(now))):
            requests = sorted(self.asking[key].first_requests())
            if not requests:
                del self.asking[key]
            yield from requests

    def _forget_idle_users(self) -> None:
        now = time.monotonic()
        if now - self._tidied_at >= _FORGET_SECONDS:
            self._tidied_at = now
            self._users = {
                key: user
                for key, user in self._users.items()
                if user.calls or key in self.asking or now - user.charged_at < _FORGET_SECONDS
            }


class Scheduler:
    """Lives on one event loop. `gpu_expected` says that a GPU is here or may yet be supplied."""

    def __init__(self) -> None:
        self.gpu_expected = False
        self.gpu_record = GpuRecord()
        self.busy_seconds = 0.0
        self.on_change: Callable[[], None] = lambda: None
        self.spare: Handle | None = None
        # Each of these is by whether a worker has a GPU. The spare worker is in none.
        self._workers: set[Handle] = set()
        self._kinds: Counter[bool] = Counter()
        self._idle: dict[bool, list[Handle]] = {False: [], True: []}
        self._busy: dict[Handle, tuple[Share, asyncio.Task[Any]]] = {}
        self._owners: dict[str, _Owner] = {}
        self._asking: dict[str, _Owner] = {}
        self._numbers = itertools.count()
        self._launched_at = 0.0
        self._spare_timer: asyncio.TimerHandle | None = None

    def add(self, worker: Handle, spare: bool = False) -> None:
        if spare:
            self.spare = worker
        else:
            self._workers.add(worker)
            self._kinds[worker.gpu] += 1
            self._idle[worker.gpu].insert(0, worker)
        self.assign()
        self.on_change()

    def remove(self, worker: Handle) -> None:
        """Give a worker no more calls, and end it when it has answered the last."""
        if worker is self.spare:
            self.spare = None
        elif worker in self._workers:
            self._workers.remove(worker)
            self._kinds[worker.gpu] -= 1
            if worker in self._idle[worker.gpu]:
                self._idle[worker.gpu].remove(worker)
        else:
            return
        if worker not in self._busy:
            worker.kill()
        self.on_change()

    @property
    def size(self) -> int:
        return len(self._workers)

    @property
    def stretch(self) -> float:
        """How many times as long as usual a call should be, for the dispatcher to keep up.

        A new job waits no longer for it, since with so many workers one is always about to end.
        """
        return min(max(1, self.size / _WORKERS_AT_EASE), _MOST_STRETCH)

    @property
    def busy(self) -> list[Handle]:
        return [worker for worker in self._busy if worker is not self.spare]

    @property
    def waiting(self) -> list[Share]:
        users = (user for owner in self._asking.values() for user in owner.asking.values())
        heaps = (heap for user in users for heap in user.requests.values())
        return [one.share for heap in heaps for one in heap if not one.started.done()]

    def load(self) -> Load:
        """Return what the waiting jobs could use more of, and how busy the workers are."""
        waiting = self.waiting
        wanted = {"gpu" if share.device == "gpu" else "cpu" for share in waiting}
        if any(share.gpu_pays(GPU_NODE_SECONDS) for share in waiting):
            wanted.add("auto")
        busy_gpus = sum(one.gpu and self._busy[one][0].wants_gpu for one in self.busy)
        busy_cpus = sum(not one.gpu for one in self.busy)
        return Load(wanted, self._kinds[True], busy_gpus, self._kinds[False], busy_cpus)

    def workers_for(self, share: Share) -> tuple[int, int]:
        """Return how many CPU workers and GPU workers could serve a job at once."""
        cpus, gpus = (self._kinds[gpu] * self._suits(gpu, share) for gpu in (False, True))
        return cpus, gpus

    def width(self, share: Share) -> int:
        return max(1, sum(self.workers_for(share)))

    def has_idle(self, share: Share) -> bool:
        """Return whether a worker that could serve a job has nothing to do."""
        return self._pick(share) is not None

    def start(self, share: Share, call: Call[T]) -> "asyncio.Future[asyncio.Task[T]]":
        """Ask for a turn. The future gives the call under way, and ending it withdraws the request.

        Await the call through `asyncio.shield`.
        """
        if share.owner not in self._owners:
            self._owners[share.owner] = _Owner()
        owner = self._asking[share.owner] = self._owners[share.owner]
        user = owner.ask_as(share)
        share.tag = max(share.tag, user.clock)
        started = asyncio.get_running_loop().create_future()
        rank = share.tag, not share.brief, share.seconds, next(self._numbers)
        request = _Request(*rank, share, user, call, started)
        kind = share.device, share.brief, share.wants_gpu
        heapq.heappush(user.requests.setdefault(kind, []), request)
        self.assign()
        return started

    async def run(self, share: Share, call: Call[T]) -> T:
        return await asyncio.shield(await self.start(share, call))

    def abandon(self, share: Share) -> None:
        """The job is over: reclaim any worker that stays stuck in one of its calls."""
        for worker, (held, task) in self._busy.items():
            if held is share:
                reclaim(worker, task)

    def assign(self) -> None:
        """Give waiting requests to the workers that are free."""
        while self._idle[False] or self._idle[True]:
            for request in itertools.chain(self._due_a_gpu(), self._in_turn()):
                if (worker := self._pick(request.share)) is not None:
                    self._idle[worker.gpu].pop()
                    self._launched_at = time.monotonic()
                    self._launch(request, worker)
                    break
            else:
                break
        if self._asking and self._spare_timer is None:
            self._use_spare()

    def _use_spare(self) -> None:
        self._spare_timer = None
        if self.spare is None or self.spare in self._busy:
            return
        early = self._launched_at + SPARE_AFTER_SECONDS - time.monotonic()
        if early > 0:
            self._spare_timer = asyncio.get_running_loop().call_later(early, self._use_spare)
        elif brief := next((one for one in self._in_turn() if one.share.brief), None):
            self._launch(brief, self.spare)

    def _in_turn(self) -> Iterator[_Request]:
        """Yield the requests that could be served next, the most deserving first."""
        now = time.monotonic()
        for name, owner in sorted(self._asking.items(), key=lambda item: item[1].weight(now)):
            yield from owner.in_turn(now)
            if not owner.asking:
                del self._asking[name]

    def _due_a_gpu(self) -> Iterator[_Request]:
        """Yield the requests that go first to a free GPU, since the cores can serve the others."""
        if self._idle[True] and self._kinds[False]:
            yield from (request for request in self._in_turn() if request.share.wants_gpu)

    def _suits(self, gpu: bool, share: Share) -> bool:
        if share.device == "gpu":
            # With no GPU in prospect any worker will do: the engine then says what is wrong.
            return gpu or not self.gpu_expected
        return not (share.device == "cpu" and gpu and self._kinds[False])

    def _pick(self, share: Share) -> Handle | None:
        """Return the worker of the better kind that was used last, which holds the most parcels.

        A job that gains nothing by a GPU gets a GPU's worker last, and then uses only its core.
        """
        for gpu in (True, False) if share.wants_gpu else (False, True):
            if self._idle[gpu] and self._suits(gpu, share):
                return self._idle[gpu][-1]
        return None

    def _launch(self, request: _Request, worker: Handle) -> None:
        share, owner, began = request.share, self._owners[request.share.owner], time.monotonic()
        user = request.user

        def settle(task: asyncio.Task[Any]) -> None:
            now = time.monotonic()
            share.seconds += now - began
            share.tag += now - began - _CALL_SECONDS
            self.busy_seconds += now - began
            owner.charge(now - began, now)
            user.charge(now - began, now)
            reply = None if task.cancelled() or task.exception() else task.result()
            on_gpu = isinstance(reply, Chunk) and reply.device != "cpu"
            share.meter.stop(task, getattr(reply, "cpu_seconds", None), on_gpu)
            del self._busy[worker]
            if task.cancelled() or isinstance(task.exception(), WorkerLost):
                self.remove(worker)
            if worker in self._workers:
                self._idle[worker.gpu].append(worker)
            elif worker is not self.spare:
                worker.kill()
            self.assign()

        owner.calls += 1
        user.calls += 1
        user.clock = max(user.clock, request.tag)
        share.tag += _CALL_SECONDS
        task = asyncio.create_task(request.call(worker))
        share.meter.start(task, on_gpu=worker.gpu and share.device == "gpu")
        self._busy[worker] = share, task
        task.add_done_callback(settle)
        request.started.set_result(task)


def reclaim(worker: Handle, call: "asyncio.Future[Any]") -> None:
    """End a worker unless a call that nobody waits for ends soon."""
    timer = asyncio.get_running_loop().call_later(ABANDON_SECONDS, worker.kill)
    call.add_done_callback(lambda _: timer.cancel())
