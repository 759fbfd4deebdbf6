"""The solver on one core or one GPU, beside earlier releases, quantreg, conquer and Python's peers.

python -m benchmarks.solver [--device gpu]
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from quantinfer.engine import devices

# Before NumPy is imported: the peers get one core too.
devices.configure_process(single_thread=True)

from benchmarks import peers, release, workloads  # noqa: E402
from benchmarks.timing import TRIAL, duration, print_table, ratio, scaled  # noqa: E402
from benchmarks.workloads import Workload  # noqa: E402
from quantinfer.engine.methods.wild_bootstrap.memory import MULTIPLIER_BYTES  # noqa: E402

MEDIAN, THREE = [0.5], [0.1, 0.5, 0.9]
# We and the releases take turns and each keeps its best, because a machine's speed drifts.
TURNS, ENOUGH_SECONDS = 1 if TRIAL else 5, 4
# A GPU is full only with many more draws.
GPU_FACTOR = 16
# The peers would take minutes a draw on more rows.
PEERS_ROWS = 10**5


class Timer:
    """Times this code and releases 0.4.0 and 0.2.0, each in a process that starts with no cache."""

    def __init__(self, folder: Path, device: str, stack: ExitStack) -> None:
        self.folder, self.device = folder, device
        environments = [release.ours(), None, None]
        if device == "cpu" and not TRIAL:
            environments[1:] = release.installed(release.PREVIOUS), release.unpack(folder)
        self.processes = [each and stack.enter_context(self._start(each)) for each in environments]

    def __call__(
        self, workload: Workload, kind: str, quantiles: list[float], draws: int = 1
    ) -> tuple[float, float, list[float | None]]:
        """Return our seconds a fit, our first call's extra seconds, and each release's a fit."""
        call = {"data": workload._asdict(), "kind": kind, "quantiles": quantiles}
        return self._in_turns(call | {"draws": self.sized(draws)}, self.processes)

    def job(self, workload: Workload, jitter: bool) -> tuple[float, float | None]:
        """Return the seconds of a whole wild bootstrap with its defaults: ours, and 0.4.0's."""
        call = {"data": workload._asdict(), "kind": "jittered job" if jitter else "job"}
        ours, _, (released,) = self._in_turns(call, self.processes[:2])
        return ours, released

    def _in_turns(
        self, call: dict[str, Any], processes: list[Any]
    ) -> tuple[float, float, list[float | None]]:
        (self.folder / "call").write_bytes(pickle.dumps(call))
        running = [process for process in processes if process]
        (first, fits), *_ = [self._time(process, "call") for process in running]
        turns: list[list[float]] = []
        while len(turns) < TURNS and sum(map(sum, turns)) < ENOUGH_SECONDS:
            turns.append([self._time(process)[0] for process in running])
        best = dict(zip(running, map(min, zip(*turns, strict=True)), strict=True))
        ours = best[processes[0]]
        theirs = [best[process] / fits if process else None for process in processes[1:]]
        return ours / fits, max(first - ours, 0.0), theirs

    def sized(self, draws: int) -> int:
        return scaled(draws) * (GPU_FACTOR if self.device == "gpu" else 1)

    def _start(self, environment: dict[str, str]) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("solver_times.py"), self.device],
            env=environment | {"QUANTINFER_CACHE_DIR": str(self.folder / "cache")},
            cwd=self.folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    @staticmethod
    def _time(process: subprocess.Popen[str], call: str = "") -> tuple[float, int]:
        assert process.stdin
        assert process.stdout
        print(call, file=process.stdin, flush=True)
        seconds, fits = process.stdout.readline().split()
        return float(seconds), int(fits)


def bootstraps() -> Iterator[tuple[str, Workload, list[float], int]]:
    draws = {100: 65_536, 500: 32_768, 5_000: 2_048, 50_000: 512}
    for n_rows, n_terms, n_clusters in workloads.SYNTHETIC.values():
        workload = workloads.synthetic(n_rows, n_terms, n_clusters)
        yield f"{n_rows:,} × {n_terms}", workload, MEDIAN, draws[n_rows]
    million = workloads.synthetic(scaled(10**6), 10, scaled(10**5))
    # As many draws as a job gives to one call of the solver.
    yield "1,000,000 × 10, 100,000 clusters", million, MEDIAN, MULTIPLIER_BYTES // 10**5
    if (star := workloads.star()) is not None:
        yield "STAR, 8 terms and 79 effects", star, THREE, 128
    yield "STAR, 4 terms, tied scores", workloads.star_example(), THREE, 4_096
    yield "50 states × 10 years, two-way", workloads.panel(50, 10), THREE, 256


def bootstrap_rows(timer: Timer) -> Iterator[list[str]]:
    for name, workload, quantiles, draws in bootstraps():
        ours, first, released = timer(workload, "perturbed", quantiles, draws)
        exact: dict[str, float | None] = {}
        unclustered = smoothed = None
        if len(workload.y) <= PEERS_ROWS:
            if workload.groups is None:
                routines = "cluster", "pwxy", "conquer"
                clustered, unclustered, smoothed = peers.in_r(routines, workload, quantiles)
            else:
                clustered = peers.quantreg("sparse", workload, quantiles)
            exact = {"quantreg `boot.rq`": clustered, **peers.python_fits(workload, quantiles)}
        peer, seconds = fastest(exact)
        others = (ratio(theirs, ours) for theirs in (*released, seconds, unclustered, smoothed))
        yield [name, f"{timer.sized(draws):,}", duration(ours), duration(first), *others, peer]


def subsampling_rows(timer: Timer) -> Iterator[list[str]]:
    if (workload := workloads.pennsylvania()) is not None:
        ours, _, released = timer(workload, "subsampled", THREE, 64)
        fifth = Workload(workload.x[::5], workload.y[::5], workload.clusters[::5])
        peer, seconds = fastest(dict(peers.python_fits(fifth, THREE)))
        others = (ratio(theirs, ours) for theirs in (*released, seconds))
        yield ["Pennsylvania", duration(ours), *others, peer]


def tied_rows(timer: Timer) -> Iterator[list[str]]:
    workload = workloads.star_example()
    (tied, released), (jittered, _) = (timer.job(workload, jitter) for jitter in (False, True))
    yield ["STAR, as in the README", duration(tied), ratio(released, tied), ratio(jittered, tied)]


def cold_rows(timer: Timer) -> Iterator[list[str]]:
    percentiles = [k / 100 for k in range(1, 100)]
    for name, n_rows, n_terms, quantiles, routines in (
        ("99 quantiles, 50,000 × 20", 50_000, 20, percentiles, ("pfnb", "ppro")),
        ("median, 1,000,000 × 10", 1_000_000, 10, MEDIAN, ("pfnb", "pfn", "fnb")),
    ):
        workload = workloads.synthetic(scaled(n_rows), n_terms, 1_000)
        ours, _, released = timer(workload, "cold", quantiles)
        names = (f"quantreg `{routine}`" for routine in routines)
        others = dict(zip(names, peers.in_r(routines, workload, quantiles), strict=True))
        if len(quantiles) == 1:
            others |= peers.python_fits(workload, quantiles)
        (peer, seconds), total = fastest(others), ours * len(quantiles)
        earlier = (ratio(theirs, ours) for theirs in released)
        yield [name, duration(total), *earlier, ratio(seconds, total), peer]


def fastest(timings: dict[str, float | None]) -> tuple[str, float | None]:
    ran = {name: seconds for name, seconds in timings.items() if seconds is not None}
    return min(ran.items(), key=lambda item: item[1]) if ran else ("-", None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    device = parser.parse_args().device
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        timer, beside = Timer(Path(folder), device, stack), ["0.4.0", "0.2.0", "Fastest exact peer"]
        header = ["Workload", "Draws", "quantinfer", "First call, extra", *beside, "`boot.rq.pwxy`"]
        title = f"One wild gradient bootstrap fit, on a {device.upper()}"
        print_table(title, [*header, "conquer", "That peer"], bootstrap_rows(timer))
        header = ["Workload", "quantinfer", *beside, "That peer"]
        print_table("One fit on a fifth of the rows", header, subsampling_rows(timer))
        print_table("Fits from a cold start", header, cold_rows(timer))
        if device == "cpu":
            header = ["Workload", "quantinfer", "0.4.0", "With `jitter`"]
            print_table("A whole wild bootstrap of a tied outcome", header, tied_rows(timer))


if __name__ == "__main__":
    main()
