"""Long-lived Ray actors, kept in step with the cluster. Import this after `cluster.connect`."""

import asyncio
import logging
import time
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import RayError

from quantinfer.workers.actor import THREADS, Actor
from quantinfer.workers.messages import INLINE_BYTES, P, Step, T, WorkerLost
from quantinfer.workers.scheduler import Scheduler
from quantinfer.workers.sizing import GpuDemand, capacity, capped
from quantinfer.workers.worker import Worker

logger = logging.getLogger(__name__)

# After a worker fails to start, wait this long before starting another.
_BACKOFF_SECONDS = 5.0
# A worker that dies is replaced by the pool, so that the job that it ran is charged with a try.
_RemoteActor: Any = ray.remote(max_restarts=0)(Actor)


class RayWorker:
    def __init__(self, gpu: bool) -> None:
        self.gpu = gpu
        self.ready = False
        self.killed = False
        # A GPU's worker asks for no core, or CPU workers could keep it off its own node.
        options = {"num_cpus": int(not gpu), "num_gpus": int(gpu), "max_concurrency": THREADS}
        self.actor = _RemoteActor.options(**options).remote(gpu)

    async def call(self, step: Step[P, T], /, *arguments: P.args, **named: P.kwargs) -> T:
        try:
            reply: T | Exception = await self.actor.call.remote(step, *arguments, **named)
        except RayError as error:
            raise WorkerLost(type(error).__name__) from error
        if isinstance(reply, Exception):
            raise reply
        return reply

    def forget(self, key: str) -> None:
        if not self.killed:
            self.actor.call.remote(Worker.forget, key)

    def kill(self) -> None:
        if not self.killed:
            self.killed = True
            # This waits for the cluster's head, which the event loop must not.
            asyncio.get_running_loop().run_in_executor(None, ray.kill, self.actor)


class RayPool:
    def __init__(self, cluster: str, workers: int | None, autoscale_gpus: int) -> None:
        self.cluster = cluster
        self.scheduler = Scheduler()
        self.lost = 0
        self._limit = workers
        self._demand = GpuDemand(autoscale_gpus) if autoscale_gpus else None
        self._workers: dict[RayWorker, asyncio.Task[None]] = {}
        self._start_after = 0.0

    async def stage(self, content: bytes) -> Any:
        if len(content) <= INLINE_BYTES:
            return content
        return await asyncio.to_thread(ray.put, content)

    async def adjust(self, place: int, peers: int) -> None:
        """Start and retire workers, to fill the share of dispatcher number `place` of `peers`."""
        nodes = await asyncio.to_thread(ray.nodes)
        living = {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}
        if ray.get_runtime_context().get_node_id() not in living:
            # A driver cannot move to another node, so only a new process can go on.
            raise ConnectionError("The Ray node that this dispatcher runs on has died.")
        size = capacity(living.values(), place, peers)
        if self._demand is not None:
            wanted = self._demand.update(
                time.monotonic(),
                {share.device for share in self.scheduler.waiting},
                ready=sum(worker.gpu and worker.ready for worker in self._workers),
                busy=sum(worker.gpu for worker in self.scheduler.busy),
            )
            size = size._replace(gpus=wanted)
        size = capped(size, self._limit)
        self._resize(gpu=True, count=size.gpus)
        self._resize(gpu=False, count=size.cpus)
        self.scheduler.gpu_expected = size.gpus > 0 or self._demand is not None
        self.scheduler.assign()

    def _resize(self, gpu: bool, count: int) -> None:
        busy = set(self.scheduler.busy)
        present = [worker for worker in self._workers if worker.gpu == gpu]
        present.sort(key=lambda worker: (worker in busy, worker.ready), reverse=True)
        for worker in present[count:]:
            self._workers.pop(worker).cancel()
            self.scheduler.remove(worker)
            if not worker.ready:
                worker.kill()
        if time.monotonic() >= self._start_after:
            for _ in range(count - len(present)):
                worker = RayWorker(gpu)
                self._workers[worker] = asyncio.create_task(self._keep(worker))

    async def _keep(self, worker: RayWorker) -> None:
        """Follow a worker from its start to its death."""
        try:
            greeting = await worker.actor.greet.remote()
            if greeting.version != version("quantinfer"):
                raise RayError(f"Its node has quantinfer {greeting.version}.")
            if worker.gpu and greeting.device == "cpu":
                logger.warning("JAX cannot use a GPU of this cluster. Install 'jax[cuda12]'.")
            logger.info("A worker is ready on %s.", greeting.device)
            worker.ready = True
            self.scheduler.add(worker)
            await worker.actor.outlive.remote()
        except RayError as error:
            self.lost += 1
            if worker.ready:
                logger.warning("A worker is gone: %s", type(error).__name__)
            else:
                logger.error("A worker could not start: %s", error)
                self._start_after = time.monotonic() + _BACKOFF_SECONDS
        del self._workers[worker]
        self.scheduler.remove(worker)
        worker.kill()
