"""How many workers of each kind a dispatcher should have."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

# Workers must be short for this long before more nodes are asked for.
BACKLOG_SECONDS = 10.0
# Autoscaled workers are given back after this long in which half of them would have done.
IDLE_SECONDS = 300.0
# A new GPU node is taken to need this long to come up, fetch its image and check itself.
GPU_NODE_SECONDS = 180.0
# The first pause after a GPU turned out to be of no use.
NO_GPU_SECONDS = 120.0


class WorkerCounts(NamedTuple):
    cpus: int
    gpus: int


class Load(NamedTuple):
    """`waiting` holds what waiting jobs could use more of.

    That is "cpu" for any job that may run on one, "gpu" for a job that must have a GPU, and "auto"
    for a job that a GPU on a new node would end sooner. A GPU is busy only with work for a GPU.
    """

    waiting: set[str]
    ready_gpus: int
    busy_gpus: int
    ready_cpus: int = 0
    busy_cpus: int = 0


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


class Demand:
    """Asks for more workers than there are while jobs wait, so that Ray's autoscaler adds nodes."""

    def __init__(self, least: int, most: int) -> None:
        self._least, self._most = min(least, most), most
        self._wanted = self._least
        self._short_since: float | None = None
        self._needed_at = 0.0

    def update(self, now: float, short: bool, ready: int, busy: int, at_once: int = 0) -> int:
        """Return how many workers to have. `at_once` are wanted without waiting for a backlog."""
        if not short:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        lasting = self._short_since is not None and now - self._short_since >= BACKLOG_SECONDS
        needed = max(at_once, 2 * ready, 1) if lasting else at_once
        if needed > self._wanted or lasting or 2 * busy > self._wanted:
            self._wanted, self._needed_at = min(self._most, max(self._wanted, needed)), now
        elif not short and now - self._needed_at >= IDLE_SECONDS:
            self._wanted, self._needed_at = max(self._least, 2 * busy), now
        return self._wanted


class Sizer:
    """`limit` caps the workers that are ready.

    An autoscaler is asked for up to `autoscale_gpus` and `autoscale_cpus` workers, and `idle_cpus`
    are kept with nothing to do. A kind that is not autoscaled fills the nodes that there are.
    """

    def __init__(
        self, limit: int | None, autoscale_gpus: int, autoscale_cpus: int = 0, idle_cpus: int = 1
    ) -> None:
        self._limit = limit
        self._gpus = Demand(0, autoscale_gpus) if autoscale_gpus else None
        self._cpus = Demand(idle_cpus, autoscale_cpus) if autoscale_cpus else None
        self._gpu_pause = 0.0
        self._no_gpu_until = 0.0

    def found_no_gpu(self, now: float) -> None:
        """A GPU's worker could not start or failed its check. Such are tried ever more rarely."""
        if now >= self._no_gpu_until:
            self._gpu_pause = 2 * self._gpu_pause or NO_GPU_SECONDS
            self._no_gpu_until = now + self._gpu_pause

    def found_gpu(self) -> None:
        self._gpu_pause = 0.0

    def plan(
        self, now: float, nodes: Iterable[Mapping[str, float]], place: int, peers: int, load: Load
    ) -> Plan:
        cpus, gpus = capacity(nodes, place, peers, bool(load.ready_gpus) or not self._gpu_pause)
        if self._cpus is not None:
            cpus = self._cpus.update(now, "cpu" in load.waiting, load.ready_cpus, load.busy_cpus)
        if self._gpus is not None:
            short, first = bool(load.waiting & {"auto", "gpu"}), int("gpu" in load.waiting)
            gpus = self._gpus.update(now, short, load.ready_gpus, load.busy_gpus, at_once=first)
        paused = now < self._no_gpu_until
        if paused:
            gpus = min(gpus, load.ready_gpus)
        if self._limit is not None:
            gpus = min(gpus, self._limit)
            # A GPU that was asked for may never come, so a CPU worker makes way only once it has.
            cpus = min(cpus, self._limit - min(gpus, load.ready_gpus))
        obtainable = self._gpus is not None and not paused
        return Plan(WorkerCounts(cpus, gpus), gpu_expected=gpus > 0 or obtainable)
