"""How many workers of each kind a dispatcher should have."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

# Workers must be short for this long before GPU nodes are asked for on behalf of `auto` jobs.
BACKLOG_SECONDS = 10.0
# Autoscaled GPUs are given back after this long with nothing to do.
IDLE_SECONDS = 300.0
# The first pause after a GPU turned out to be of no use.
NO_GPU_SECONDS = 120.0


class WorkerCounts(NamedTuple):
    cpus: int
    gpus: int


class Load(NamedTuple):
    """`waiting` holds the devices that waiting jobs ask for."""

    waiting: set[str]
    ready_gpus: int
    busy_gpus: int


class Plan(NamedTuple):
    workers: WorkerCounts
    gpu_expected: bool


def capacity(
    nodes: Iterable[Mapping[str, float]], place: int, peers: int, gpus_work: bool = True
) -> WorkerCounts:
    """The share of the nodes' resources that falls to dispatcher number `place` of `peers`."""
    cpus = gpus = 0
    for resources in nodes:
        node_gpus = int(resources.get("GPU", 0))
        gpus += node_gpus
        # A GPU's worker keeps one core of its node busy.
        cpus += max(0, int(resources.get("CPU", 0)) - node_gpus * gpus_work)
    return WorkerCounts((cpus + place) // peers, (gpus + peers - 1 - place) // peers)


class GpuDemand:
    """Asks for more GPUs than there are while jobs wait, which makes Ray's autoscaler add nodes."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._wanted = 0
        self._short_since: float | None = None
        self._needed_at = 0.0

    def update(self, now: float, waiting: set[str], ready: int, busy: int) -> int:
        short = bool(waiting & {"auto", "gpu"})
        if not short:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        if short or busy:
            self._needed_at = now
        lasting = self._short_since is not None and now - self._short_since >= BACKLOG_SECONDS
        if lasting or ("gpu" in waiting and not ready):
            self._wanted = min(self._limit, max(self._wanted, 2 * ready, 1))
        elif now - self._needed_at >= IDLE_SECONDS:
            self._wanted = 0
        return self._wanted


class Sizer:
    """`limit` caps the workers that are ready. `autoscale_gpus` is the most GPUs to ask for."""

    def __init__(self, limit: int | None, autoscale_gpus: int) -> None:
        self._limit = limit
        self._demand = GpuDemand(autoscale_gpus) if autoscale_gpus else None
        self._gpu_pause = 0.0
        self._no_gpu_until = 0.0

    def found_no_gpu(self, now: float) -> None:
        """A worker was given a GPU that JAX cannot use. Such workers are tried ever more rarely."""
        if now >= self._no_gpu_until:
            self._gpu_pause = 2 * self._gpu_pause or NO_GPU_SECONDS
            self._no_gpu_until = now + self._gpu_pause

    def found_gpu(self) -> None:
        self._gpu_pause = 0.0

    def plan(
        self, now: float, nodes: Iterable[Mapping[str, float]], place: int, peers: int, load: Load
    ) -> Plan:
        cpus, gpus = capacity(nodes, place, peers, bool(load.ready_gpus) or not self._gpu_pause)
        if self._demand is not None:
            gpus = self._demand.update(now, load.waiting, load.ready_gpus, load.busy_gpus)
        paused = now < self._no_gpu_until
        if paused:
            gpus = min(gpus, load.ready_gpus)
        if self._limit is not None:
            gpus = min(gpus, self._limit)
            # A GPU that was asked for may never come, so a CPU worker makes way only once it has.
            cpus = min(cpus, self._limit - min(gpus, load.ready_gpus))
        obtainable = self._demand is not None and not paused
        return Plan(WorkerCounts(cpus, gpus), gpu_expected=gpus > 0 or obtainable)
