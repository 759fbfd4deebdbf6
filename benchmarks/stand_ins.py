"""The real dispatcher and store of whichever quantinfer is on the path, with stand-in workers.

    python -P benchmarks/stand_ins.py < ORDERS

The orders are the fields of `Orders`, as JSON. A small sample of the work is first computed for
real. After that a stand-in takes the time that a worker took, and returns the bytes that it did.
Each call also burns the CPU time that a call through Ray costs a dispatcher. Ray's own processes
and the network have no stand-in. It prints the fields of `Figures`, as JSON.
"""

import asyncio
import json
import random
import secrets
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

from quantinfer.engine.devices import configure_process

configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402
import psutil  # noqa: E402

from quantinfer.api_schemas.datasets import ReadOptions  # noqa: E402
from quantinfer.service import intake, logs  # noqa: E402
from quantinfer.service.dispatcher.loop import Dispatcher  # noqa: E402
from quantinfer.service.settings import Settings  # noqa: E402
from quantinfer.service.side_process import Context  # noqa: E402
from quantinfer.service.store import Store  # noqa: E402
from quantinfer.workers.heap import starting_up  # noqa: E402
from quantinfer.workers.scheduler import Scheduler  # noqa: E402
from quantinfer.workers.worker import Worker  # noqa: E402

OWNER = "ann"
# Release 0.4.0 has no groups of jobs, and its workers fetch nothing.
IS_EARLIER = "fetch" not in signature(Worker).parameters
# Chunks' times vary by up to this share either way, so that they end out of order.
JITTER = 0.2
PARTS_A_FOLD = 32


class Orders(NamedTuple):
    database_url: str
    workers: int
    spec: dict[str, Any]
    data: str | None  # the path of the jobs' dataset
    n_jobs: int
    sample: dict[str, Any]  # the fields that make the spec a small sample of itself
    call_seconds: float
    study_seconds: float | None = None  # of work for each worker, which sets the replications


class Figures(NamedTuple):
    seconds: float
    computing: float  # the workers' seconds in chunks, or in whole jobs
    calls: int
    cpu_seconds: float
    mebibytes: list[float]  # the dispatcher's own, a quarter of the way and at the most
    replications: int


class StandIns:
    """A pool, which is also what its workers have in common."""

    cluster, lost, cache_bytes = "stand-ins", 0, 2**30

    def __init__(self, call_seconds: float) -> None:
        self.scheduler = Scheduler()
        self.size, self.computing, self.calls = 1, 0.0, 0
        self.recording = True
        self._call_seconds = call_seconds
        self._real = Worker() if IS_EARLIER else Worker(lambda staged: staged)  # type: ignore[call-arg]
        # By step: a real reply, its number of units, parts or jobs, and its seconds for each.
        self._counts: dict[str, int] = {}
        self._replies: dict[str, Any] = {}
        self.seconds: dict[str, float] = {}

    def stage(self, value: Any) -> Any:
        return asyncio.sleep(0, value) if IS_EARLIER else value

    async def adjust(self, place: int, peers: int) -> None:
        while self.scheduler.size < self.size:
            self.scheduler.add(StandIn(self))

    async def call(self, step: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        name, burnt = step.__name__, time.thread_time() + self._call_seconds
        self.calls += 1
        while time.thread_time() < burnt:
            pass
        if name in ("recall", "spool") and not self.recording:
            return None
        count = _count(name, arguments)
        # A study is always prepared for real, since its size must be right.
        if self.recording or (name == "begin" and "chunk" in self._replies):
            started = time.perf_counter()
            reply = await asyncio.to_thread(step, self._real, *arguments)
            # Of a sample's calls, the largest says most about the time that each unit takes.
            if self.recording and name != "recall" and count >= self._counts.get(name, 0):
                self._replies[name], self._counts[name] = reply, count
                self.seconds[name] = (time.perf_counter() - started) / count
            # A sample has too few chunks for the dispatcher to ask for a full fold.
            if self.recording and name == "chunk" and not IS_EARLIER:
                await self.call(Worker.fold, (arguments[0], reply.parts * PARTS_A_FOLD))
            return reply
        seconds = self.seconds[name] * count * random.uniform(1 - JITTER, 1 + JITTER)
        await asyncio.sleep(seconds)
        reply = self._replies[name]
        if name == "begin":
            self.computing += seconds
            return dict.fromkeys((order.key for order in arguments[1]), next(iter(reply.values())))
        if name == "chunk":
            self.computing += seconds
            return _resized(reply, *_range(arguments), seconds)
        return reply


class StandIn:
    gpu = False

    def __init__(self, pool: StandIns) -> None:
        self._pool = pool

    async def call(self, step: Callable[..., Any], /, *arguments: Any, **_: Any) -> Any:
        return await self._pool.call(step, arguments)

    def forget(self, key: str) -> None:
        pass

    def kill(self) -> None:
        pass


def _range(arguments: tuple[Any, ...]) -> tuple[int, int]:
    start, stop = arguments[2:4] if IS_EARLIER else arguments[1:3]
    return start, stop


def _count(name: str, arguments: tuple[Any, ...]) -> int:
    """Return what a call's time is in proportion to: its units, its parts or its jobs."""
    if name == "chunk":
        start, stop = _range(arguments)
        return stop - start
    return len(arguments[1]) if name in ("fold", "begin") and not IS_EARLIER else 1


def _resized(chunk: Any, start: int, stop: int, seconds: float) -> Any:
    """Return a chunk of another range, with records of the size that it would have."""

    def resized(content: Any) -> np.ndarray:
        size = len(content) * (stop - start) // (chunk.stop - chunk.start)
        return np.resize(np.frombuffer(content, np.uint8), size)

    moved = chunk._replace(start=start, stop=stop, seconds=seconds)
    if IS_EARLIER:
        return moved._replace(part=resized(chunk.part).tobytes())
    copies = [part.copy() for part in chunk.parts]
    return moved._replace(parts=copies, records=list(map(resized, chunk.records)))


async def measure(orders: Orders, store: Store, settings: Settings) -> Figures:
    context, spec = Context(store, settings, False), dict(orders.spec)
    if orders.data:
        upload = intake.read_upload(context, Path(orders.data), ReadOptions())
        spec["dataset"] = store.datasets.add(OWNER, upload).id

    add_jobs = store.jobs.submit if IS_EARLIER else store.submissions.add_jobs  # type: ignore[attr-defined]

    def submit(fields: dict[str, Any], count: int) -> None:
        [new] = intake.check_jobs(context, OWNER, json.dumps(fields).encode(), False)
        for first in range(0, count, 1000):
            size = min(1000, count - first)
            ids = (f"{time.time_ns():018x}{secrets.token_hex(7)}" for _ in range(size))
            add_jobs(OWNER, [new._replace(id=one) for one in ids])

    async def work(pool: StandIns) -> list[float]:
        """Run a dispatcher until no job is left, and return its memory along the way."""
        stop, sizes = asyncio.Event(), []
        running = asyncio.create_task(Dispatcher("one", store, pool, settings).run(stop))
        while await asyncio.to_thread(_is_unfinished, store):
            size = psutil.Process().memory_info()
            sizes.append((size.rss - size.shared) / 2**20)
            assert not running.done(), running.exception()
            await asyncio.sleep(0.1)
        stop.set()
        await running
        return sizes

    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(256))
    pool = StandIns(orders.call_seconds)
    # The first sample pays for imports, and the second is kept.
    with starting_up():
        for _ in range(2):
            submit(spec | orders.sample, min(orders.n_jobs, 30))
            await work(pool)
        if orders.study_seconds:
            each = pool.seconds["chunk"]
            spec["replications"] = round(orders.workers * orders.study_seconds / each)
        submit(spec, orders.n_jobs)
    pool.size, pool.calls, pool.recording = orders.workers, 0, False
    await pool.adjust(0, 1)
    clock, cpu = time.perf_counter(), time.process_time()
    sizes = await work(pool)
    seconds, cpu = time.perf_counter() - clock, time.process_time() - cpu
    assert set(store.jobs.census().jobs) == {"succeeded"}, store.jobs.census()
    memory = [sizes[len(sizes) // 4], max(sizes)]
    return Figures(seconds, pool.computing, pool.calls, cpu, memory, spec.get("replications", 0))


def _is_unfinished(store: Store) -> bool:
    with store.database.engine.connect() as connection:
        query = "SELECT 1 FROM jobs WHERE status IN ('queued', 'running') LIMIT 1"
        return connection.exec_driver_sql(query).first() is not None


def main() -> None:
    orders = Orders(**json.load(sys.stdin))
    with tempfile.TemporaryDirectory() as folder:
        most = max(orders.n_jobs, 1000)
        settings = Settings(
            data_dir=Path(folder),
            database_url=orders.database_url,
            max_queued_jobs=most,
            max_queued_jobs_per_owner=most,
        )
        logs.configure(settings)
        print(json.dumps(asyncio.run(measure(orders, Store.open(settings), settings))))


if __name__ == "__main__":
    main()
