"""Long-lived Ray actors, kept in step with the cluster. Import this after `cluster.connect`."""

import asyncio
import logging
import time
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from quantinfer.workers.actor import THREADS, Actor, Greeting, Spare
from quantinfer.workers.messages import Chunk, P, Piece, Staged, Step, T, WorkerLost
from quantinfer.workers.scheduler import Scheduler
from quantinfer.workers.scratch import Scratch
from quantinfer.workers.sizing import Sizer
from quantinfer.workers.worker import Worker

logger = logging.getLogger(__name__)

# After a worker fails to start, wait this long before starting another.
_BACKOFF_SECONDS = 5.0
# Ray waits for ever, and in silence, for a worker that it cannot start.
_OVERDUE_SECONDS = 300.0
# What a worker is to forget is collected for this long, and sent in one call.
_FORGET_SECONDS = 0.2
# The share of this node's object store that keeps columns for later jobs.
_CACHE_SHARE = 0.5
# A worker that dies is replaced by the pool, so that the job that it ran is charged with a try.
_RemoteActor: Any = ray.remote(max_restarts=0)(Actor)
_RemoteSpare: Any = ray.remote(max_restarts=0)(Spare)


class RayWorker:
    def __init__(self, gpu: bool, spare: bool = False) -> None:
        self.gpu = gpu
        self.spare = spare
        self.ready = False
        self.killed = False
        self.is_local = False  # whether it runs on the dispatcher's node
        self._forgotten: list[str] = []
        if spare:
            # Beside the dispatcher, where it keeps no node from being given back.
            here = NodeAffinitySchedulingStrategy(_own_node(), soft=False)
            remote, needs = _RemoteSpare, {"num_cpus": 0, "scheduling_strategy": here}
        else:
            # A GPU's worker asks for no core, or CPU workers could keep it off its own node.
            remote, needs = _RemoteActor, {"num_cpus": int(not gpu), "num_gpus": int(gpu)}
        self.actor = remote.options(max_concurrency=THREADS, **needs).remote(gpu)

    async def greet(self) -> Greeting:
        """Wait for the worker to start."""
        overdue = asyncio.get_running_loop().call_later(
            _OVERDUE_SECONDS,
            logger.warning,
            "A worker has waited %d seconds for Ray to start it. Is there a node with a free %s?",
            _OVERDUE_SECONDS,
            "GPU" if self.gpu else "core",
        )
        try:
            greeting: Greeting = await self.actor.greet.remote()
            self.is_local = await self.actor.node.remote() == _own_node()
            return greeting
        finally:
            overdue.cancel()

    async def call(self, step: Step[P, T], /, *arguments: P.args, **named: P.kwargs) -> T:
        try:
            reference = self.actor.call.remote(step, *arguments, **named)
            reply: Any = await reference
        except RayError as error:
            raise WorkerLost(type(error).__name__) from error
        if isinstance(reply, Exception):
            raise reply
        # What lies on another node could be lost with it, and so is staged again if it is needed.
        if self.is_local and isinstance(reply, Chunk | Piece):
            reply = reply._replace(staged=reference)
        return reply

    def forget(self, key: str) -> None:
        if not self._forgotten:
            asyncio.get_running_loop().call_later(_FORGET_SECONDS, self._send_forgotten)
        self._forgotten.append(key)

    def _send_forgotten(self) -> None:
        keys, self._forgotten = self._forgotten, []
        if not self.killed:
            self.actor.call.remote(Worker.forget, keys)

    def kill(self) -> None:
        if not self.killed:
            self.killed = True
            # This waits for the cluster's head, which the event loop must not.
            asyncio.get_running_loop().run_in_executor(None, ray.kill, self.actor)


class RayPool:
    def __init__(self, cluster: str, sizer: Sizer, scratch: Scratch | None) -> None:
        """`scratch` is the folder of an embedded Ray."""
        self.cluster = cluster
        self.scheduler = Scheduler()
        self.lost = 0
        [node] = [node for node in ray.nodes() if node["NodeID"] == _own_node()]
        self.cache_bytes = int(_CACHE_SHARE * node["Resources"]["object_store_memory"])
        self._sizer = sizer
        self._scratch = scratch
        self._workers: dict[RayWorker, asyncio.Task[None]] = {}
        # By kind, so that trouble with GPUs does not hold up the CPU workers.
        self._start_after = {False: 0.0, True: 0.0}

    def stage(self, value: object) -> Staged:
        """The value stays on this node, so the death of no other can lose it."""
        return ray.put(value)

    async def adjust(self, place: int, peers: int) -> None:
        """Start and retire workers, to fill the share of dispatcher number `place` of `peers`."""
        if self._scratch:
            self._scratch.check()
        nodes = await asyncio.to_thread(ray.nodes)
        living = {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}
        if _own_node() not in living:
            # A driver cannot move to another node, so only a new process can go on.
            raise ConnectionError("The Ray node that this dispatcher runs on has died.")
        load = self.scheduler.load()
        plan = self._sizer.plan(time.monotonic(), living.values(), place, peers, load)
        self._resize(gpu=True, count=plan.workers.gpus)
        self._resize(gpu=False, count=plan.workers.cpus)
        self._keep_spare()
        self.scheduler.gpu_expected = plan.gpu_expected
        self.scheduler.assign()

    def _resize(self, gpu: bool, count: int) -> None:
        busy = set(self.scheduler.busy)
        present = [worker for worker in self._workers if worker.gpu == gpu and not worker.spare]
        present.sort(key=lambda worker: (worker in busy, worker.ready), reverse=True)
        for worker in present[count:]:
            self._workers.pop(worker).cancel()
            self.scheduler.remove(worker)
            if not worker.ready:
                worker.kill()
        if time.monotonic() >= self._start_after[gpu]:
            for _ in range(count - len(present)):
                worker = RayWorker(gpu)
                self._workers[worker] = asyncio.create_task(self._keep(worker))

    def _keep_spare(self) -> None:
        """Start the spare worker, but not before the first jobs can run."""
        has_spare = any(worker.spare for worker in self._workers)
        if self.scheduler.size and not has_spare and time.monotonic() >= self._start_after[False]:
            worker = RayWorker(gpu=False, spare=True)
            self._workers[worker] = asyncio.create_task(self._keep(worker))

    async def _keep(self, worker: RayWorker) -> None:
        """Follow a worker from its start to its death."""
        try:
            greeting = await worker.greet()
            if greeting.version != version("quantinfer"):
                raise RayError(f"Its node has quantinfer {greeting.version}.")
            if greeting.fault:
                raise RayError(
                    f"Its node has a GPU that JAX cannot use. {greeting.fault} "
                    "Run `quantinfer doctor` there."
                )
            if worker.gpu:
                self._sizer.found_gpu()
                self.scheduler.gpu_record.speedup = greeting.speedup
                logger.info("A GPU passed its check, and is worth %.1f cores.", greeting.speedup)
            kind = "The spare worker" if worker.spare else "A worker"
            logger.info("%s is ready on %s.", kind, greeting.device)
            worker.ready = True
            self.scheduler.add(worker, worker.spare)
            await worker.actor.outlive.remote()
        except RayError as error:
            self.lost += 1
            if worker.ready:
                logger.warning("A worker is gone: %s", type(error).__name__)
            else:
                logger.error("A worker could not start: %s", error)
                self._start_after[worker.gpu] = time.monotonic() + _BACKOFF_SECONDS
                if worker.gpu:
                    self._sizer.found_no_gpu(time.monotonic())
        del self._workers[worker]
        self.scheduler.remove(worker)
        worker.kill()


def _own_node() -> str:
    return str(ray.get_runtime_context().get_node_id())
