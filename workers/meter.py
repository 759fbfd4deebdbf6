"""The CPU and GPU time that a job's calls take."""

import time
from typing import NamedTuple


class Spent(NamedTuple):
    cpu_seconds: float = 0.0
    gpu_seconds: float = 0.0


class Meter:
    """Adds up a job's calls. A worker reports the CPU time of each call that it answers.

    A call that is under way, or that raised or lost its worker, counts by the clock, since a worker
    has one core. A GPU's time is always that on the clock: it serves one call at a time.
    """

    def __init__(self, cpu_seconds: float = 0.0, gpu_seconds: float = 0.0) -> None:
        self._cpu_seconds, self._gpu_seconds = cpu_seconds, gpu_seconds
        self._under_way: dict[object, tuple[float, bool]] = {}

    def start(self, call: object, on_gpu: bool = False) -> None:
        self._under_way[call] = time.monotonic(), on_gpu

    def stop(self, call: object, cpu_seconds: float | None, on_gpu: bool = False) -> None:
        """Count a call, for which the worker reported `cpu_seconds`, or with None nothing."""
        now = time.monotonic()
        began, began_on_gpu = self._under_way.pop(call, (now, False))
        self._cpu_seconds += now - began if cpu_seconds is None else cpu_seconds
        if on_gpu or began_on_gpu:
            self._gpu_seconds += now - began

    def read(self) -> Spent:
        cpu_seconds, gpu_seconds = self._cpu_seconds, self._gpu_seconds
        for began, on_gpu in self._under_way.values():
            seconds = time.monotonic() - began
            cpu_seconds += seconds
            if on_gpu:
                gpu_seconds += seconds
        return Spent(cpu_seconds, gpu_seconds)
