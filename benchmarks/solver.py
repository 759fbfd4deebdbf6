"""The solver on one core or one GPU, beside release 0.2.0, quantreg, conquer and Python's peers.

python -m benchmarks.solver [--device gpu]
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from quantinfer.engine import devices

# Before NumPy is imported: the peers get one core too.
devices.configure_process(single_thread=True)

from benchmarks import peers, release, workloads  # noqa: E402
from benchmarks.timing import REPEATS, TRIAL, duration, print_table, ratio, scaled  # noqa: E402
from benchmarks.workloads import Workload  # noqa: E402

MEDIAN, THREE = [0.5], [0.1, 0.5, 0.9]
# We and the release take turns and each keeps its best, because a machine's speed drifts.
TURNS = 1 if TRIAL else 2
# A GPU is full only with many more draws.
GPU_FACTOR = 16
# The peers would take minutes a draw on more rows.
PEERS_ROWS = 10**5


class Timer:
    """Times this code and the release, each in a new process that has compiled nothing."""

    def __init__(self, folder: Path, device: str) -> None:
        self.folder, self.device = folder, device
        self.ours = os.environ | {"PYTHONPATH": str(release.ROOT)}
        self.released = release.unpack(folder) if device == "cpu" else None

    def __call__(
        self, workload: Workload, kind: str, quantiles: list[float], draws: int = 1
    ) -> tuple[float, float, float | None]:
        """Return our seconds a fit, our first call's extra seconds, and the release's a fit."""
        draws = scaled(draws) * (GPU_FACTOR if self.device == "gpu" else 1)
        call = {"kind": kind, "quantiles": quantiles, "draws": draws, "repeats": REPEATS}
        (self.folder / "call").write_bytes(pickle.dumps(call | {"data": workload._asdict()}))
        ours, theirs = [], []
        for _ in range(TURNS):
            ours.append(self._run(self.ours))
            theirs += [self._run(self.released)[0]] if self.released else []
        return min(ours)[0], ours[0][1], min(theirs, default=None)

    def _run(self, environment: dict[str, str]) -> list[float]:
        script = Path(__file__).with_name("solver_times.py")
        printed = subprocess.check_output(
            [sys.executable, "-P", script, "call", self.device],
            env=environment | {"QUANTINFER_CACHE_DIR": str(self.folder / "cache")},
            cwd=self.folder,
        )
        return list(map(float, printed.split()))


def bootstraps() -> Iterator[tuple[str, Workload, list[float], int]]:
    draws = {100: 65_536, 500: 32_768, 5_000: 2_048, 50_000: 512}
    for n_rows, n_terms, n_clusters in workloads.SYNTHETIC.values():
        workload = workloads.synthetic(n_rows, n_terms, n_clusters)
        yield f"{n_rows:,} × {n_terms}", workload, MEDIAN, draws[n_rows]
    million = workloads.synthetic(scaled(10**6), 10, scaled(10**5))
    yield "1,000,000 × 10, 100,000 clusters", million, MEDIAN, 128
    if (star := workloads.star()) is not None:
        yield "STAR, 8 terms and 79 effects", star, THREE, 128
    yield "50 states × 10 years, two-way", workloads.panel(50, 10), THREE, 256


def bootstrap_rows(timer: Timer) -> Iterator[list[str]]:
    for name, workload, quantiles, draws in bootstraps():
        ours, first, released = timer(workload, "perturbed", quantiles, draws)
        exact: dict[str, float | None] = {}
        unclustered = smoothed = None
        if len(workload.y) <= PEERS_ROWS:
            routine = "cluster" if workload.groups is None else "sparse"
            exact["quantreg `boot.rq`"] = peers.quantreg(routine, workload, quantiles)
            exact |= peers.python_fits(workload, quantiles)
        if len(workload.y) <= PEERS_ROWS and workload.groups is None:
            unclustered = peers.quantreg("pwxy", workload, quantiles)
            smoothed = peers.quantreg("conquer", workload, quantiles)
        peer, seconds = fastest(exact)
        others = (ratio(theirs, ours) for theirs in (released, seconds, unclustered, smoothed))
        yield [name, duration(ours), duration(first), *others, peer]


def subsampling_rows(timer: Timer) -> Iterator[list[str]]:
    if (workload := workloads.pennsylvania()) is not None:
        ours, _, released = timer(workload, "subsampled", THREE, 64)
        fifth = Workload(workload.x[::5], workload.y[::5], workload.clusters[::5])
        peer, seconds = fastest(dict(peers.python_fits(fifth, THREE)))
        yield ["Pennsylvania", duration(ours), ratio(released, ours), ratio(seconds, ours), peer]


def cold_rows(timer: Timer) -> Iterator[list[str]]:
    percentiles = [k / 100 for k in range(1, 100)]
    for name, n_rows, n_terms, quantiles, routines in (
        ("99 quantiles, 50,000 × 20", 50_000, 20, percentiles, ("pfnb", "ppro")),
        ("median, 1,000,000 × 10", 1_000_000, 10, MEDIAN, ("pfnb", "pfn", "fnb")),
    ):
        workload = workloads.synthetic(scaled(n_rows), n_terms, 1_000)
        ours, _, released = timer(workload, "cold", quantiles)
        others = {f"quantreg `{r}`": peers.quantreg(r, workload, quantiles) for r in routines}
        if len(quantiles) == 1:
            others |= peers.python_fits(workload, quantiles)
        (peer, seconds), total = fastest(others), ours * len(quantiles)
        yield [name, duration(total), ratio(released, ours), ratio(seconds, total), peer]


def fastest(timings: dict[str, float | None]) -> tuple[str, float | None]:
    ran = {name: seconds for name, seconds in timings.items() if seconds is not None}
    return min(ran.items(), key=lambda item: item[1]) if ran else ("-", None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    device = parser.parse_args().device
    with tempfile.TemporaryDirectory() as folder:
        timer, beside = Timer(Path(folder), device), ["0.2.0", "Fastest exact peer"]
        header = ["Workload", "quantinfer", "First call, extra", *beside, "`boot.rq.pwxy`"]
        title = f"One wild gradient bootstrap fit, on a {device.upper()}"
        print_table(title, [*header, "conquer", "That peer"], bootstrap_rows(timer))
        header = ["Workload", "quantinfer", *beside, "That peer"]
        print_table("One fit on a fifth of the rows", header, subsampling_rows(timer))
        print_table("Fits from a cold start", header, cold_rows(timer))


if __name__ == "__main__":
    main()
