"""A worker as a Ray actor. NumPy and JAX are imported only once the process is set up."""

import threading
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from typing import Any, NamedTuple

from quantinfer.engine import devices
from quantinfer.workers.heap import keep_freed_memory, starting_up

# One thread each for work, for `forget` or `recall`, and for `outlive`.
THREADS = 3


class Greeting(NamedTuple):
    version: str
    device: str
    speedup: float = 1.0  # of a GPU over a core, in its check
    fault: str | None = None  # why a GPU is of no use


class Actor:
    def __init__(self, gpu: bool) -> None:
        devices.configure_process(gpu=gpu, single_thread=True)
        keep_freed_memory()
        with starting_up():
            self._worker = import_module("quantinfer.workers.worker").Worker(_fetch)
            self._diagnose = import_module("quantinfer.workers.faults").diagnose

    def greet(self) -> Greeting:
        """Load the engine, so that the first job does not wait for it, and check any GPU."""
        with starting_up():
            import_module("quantinfer.engine.solver")
            import_module("quantinfer.engine.jobs.job").rehearse()
        if devices.own_device() == "cpu":
            return Greeting(version("quantinfer"), "cpu")
        try:
            dense, *_ = import_module("quantinfer.engine.self_check").check_gpu()
        except devices.GpuUnusable as error:
            return Greeting(version("quantinfer"), "cpu", fault=str(error))
        with devices.use("gpu") as device:
            return Greeting(version("quantinfer"), device, dense.speedup)

    def node(self) -> str:
        return str(import_module("ray").get_runtime_context().get_node_id())

    def outlive(self) -> None:
        """Never returns: the caller learns of this process's death when the call fails."""
        threading.Event().wait()

    def call(self, step: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """Run a method of `Worker`. Failure is returned, for Ray would wrap what was raised."""
        try:
            return step(self._worker, *arguments, **named)
        except Exception as error:
            return self._diagnose(error)


class Spare(Actor):
    """The scheduler's spare worker. Lists of processes show it under this name."""


def _fetch(staged: Any) -> Any:
    ray = import_module("ray")
    return ray.get(staged) if isinstance(staged, ray.ObjectRef) else staged
