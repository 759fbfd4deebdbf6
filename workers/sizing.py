"""How many workers of each kind a dispatcher should have."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

# Workers must be short for this long before GPU nodes are asked for on behalf of `auto` jobs.
BACKLOG_SECONDS = 10.0
# Autoscaled GPUs are given back after this long with nothing to do.
IDLE_SECONDS = 300.0


class WorkerCounts(NamedTuple):
    cpus: int
    gpus: int


def capacity(nodes: Iterable[Mapping[str, float]], place: int, peers: int) -> WorkerCounts:
    """The share of the nodes' resources that falls to dispatcher number `place` of `peers`."""
    cpus = gpus = 0
    for resources in nodes:
        node_gpus = int(resources.get("GPU", 0))
        gpus += node_gpus
        # A GPU's worker keeps one core of its node busy.
        cpus += max(0, int(resources.get("CPU", 0)) - node_gpus)
    return WorkerCounts((cpus + place) // peers, (gpus + peers - 1 - place) // peers)


def capped(size: WorkerCounts, workers: int | None) -> WorkerCounts:
    if workers is None:
        return size
    gpus = min(size.gpus, workers)
    return WorkerCounts(min(size.cpus, workers - gpus), gpus)


class GpuDemand:
    """Asks for more GPUs than there are while jobs wait, which makes Ray's autoscaler add nodes."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._wanted = 0
        self._short_since: float | None = None
        self._needed_at = 0.0

    def update(self, now: float, waiting: set[str], ready: int, busy: int) -> int:
        """`waiting` holds the devices that waiting jobs ask for; the counts are of GPU workers."""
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
