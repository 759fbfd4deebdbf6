"""Real workers on threads of the test's process, where Ray would add nothing."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from quantinfer.workers.faults import diagnose
from quantinfer.workers.messages import WorkerLost
from quantinfer.workers.scheduler import Scheduler
from quantinfer.workers.worker import Worker


class ThreadWorker:
    gpu = False

    def __init__(self, pool):
        self.pool = pool
        self.worker = Worker(fetch=lambda staged: staged)
        self.thread = ThreadPoolExecutor(2)
        self.killed = False

    async def call(self, step, *arguments):
        def run():
            self.pool.calls.append((self, step.__name__, arguments))
            self.pool.before_call(step.__name__, *arguments)
            try:
                return step(self.worker, *arguments)
            except Exception as error:
                raise diagnose(error) from None

        reply = await asyncio.wrap_future(self.thread.submit(run))
        if self.killed:
            raise WorkerLost("killed")
        return reply

    def forget(self, key):
        self.worker.forget([key])

    def kill(self):
        self.killed = True
        self.thread.shutdown(wait=False)


class ThreadPool:
    """A test may set `before_call` to hold a call up, or to raise `WorkerLost` from it."""

    cluster = "threads"
    lost = 0
    cache_bytes = 2**30

    def __init__(self, size, spare=False):
        self.size = size
        self.has_spare = spare
        self.staged = []
        self.scheduler = Scheduler()
        self.calls = []
        self.before_call = lambda method, *arguments: None

    def stage(self, value):
        self.staged.append(value)
        return value

    async def adjust(self, place, peers):
        while self.scheduler.size < self.size:
            self.scheduler.add(ThreadWorker(self))
        if self.has_spare and not self.scheduler.spare:
            self.scheduler.add(ThreadWorker(self), spare=True)
