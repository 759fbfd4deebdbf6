"""The solver on one core or one GPU, beside quantreg, pyqreg2 and pinball-qr.

python -m benchmarks.solver [--device gpu]
"""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

from quantinfer.engine import devices

# Before NumPy and JAX are imported: everything gets one core, and nothing is compiled yet.
devices.configure_process(gpu="gpu" in sys.argv, single_thread=True)
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import numpy as np  # noqa: E402

from benchmarks import peers, workloads  # noqa: E402
from benchmarks.timing import best_time, duration, once, print_table  # noqa: E402
from benchmarks.workloads import Workload  # noqa: E402
from quantinfer.engine.inference.multipliers import multipliers  # noqa: E402
from quantinfer.engine.solver import Problem, Resampler, batch, fit  # noqa: E402

DRAWS = {"tiny": 65_536, "small": 32_768, "medium": 2_048, "large": 256, "star": 128}
FLOORS = {"tiny": 2, "small": 3, "medium": 3, "large": 3, "star": 2}
TARGET = 10
TURNS = 2
QUANTREG = "quantreg `boot.rq`"
CLOCKS = {"cpu": time.process_time, "gpu": time.perf_counter}
# A GPU is full only with many more draws.
GPU_FACTOR = 16


class Timed(NamedTuple):
    name: str
    seconds: float  # per fit
    compilation: float
    passes: float  # per fit
    numbers: int  # in the design


def measure(name: str, workload: Workload, run: Callable[[], Any], device: str) -> Timed:
    """Time a call that returns fits, all of which must be verified."""
    clock = CLOCKS[device]
    first = once(run, clock)
    seconds = best_time(run, clock)
    outcomes, solve = [], batch.solve

    def recorded(*arguments: Any) -> Any:
        outcomes.append(solve(*arguments))
        return outcomes[-1]

    with mock.patch.object(batch, "solve", recorded):
        verified = run().verified
    assert verified.all(), f"{name}: {np.count_nonzero(~verified)} fits are not verified"
    passes = sum(outcome.passes.sum() for outcome in outcomes) / verified.size
    return Timed(name, seconds / verified.size, first - seconds, passes, workload.x.size)


def bootstrap_row(name: str, workload: Workload, device: str, kept: list[Timed]) -> list[str]:
    quantiles = [0.5] if workload.groups is None else [0.1, 0.5, 0.9]
    problem = Problem(workload.x, workload.y, None, workload.groups)
    resampler = Resampler(problem, quantiles, workload.clusters)
    draws, clusters = (
        DRAWS[name] * (GPU_FACTOR if device == "gpu" else 1),
        workload.clusters.max() + 1,
    )

    def run() -> Any:
        return resampler.perturbed(multipliers("mammen", 0, 0, draws, clusters))

    ours = measure(name, workload, run, device)
    routine = "cluster" if workload.groups is None else "sparse"
    others = {QUANTREG: peers.quantreg(routine, workload, quantiles)}
    # In turns, keeping each one's best, because a shared machine's speed drifts by the minute.
    for _ in range(TURNS):
        turn: dict[str, float | None] = dict(peers.python_fits(workload, quantiles))
        if fastest(others | turn)[0] == QUANTREG:
            turn[QUANTREG] = peers.quantreg(routine, workload, quantiles)
        others |= {
            peer: fastest({"now": now, "before": others.get(peer)})[1] for peer, now in turn.items()
        }
        again = best_time(run, CLOCKS[device]) / (draws * len(quantiles))
        ours = ours._replace(seconds=min(ours.seconds, again))
    kept.append(ours)
    clustered = others[QUANTREG]
    peer, seconds = fastest(others)
    unclustered = peers.quantreg("pwxy", workload, quantiles) if workload.groups is None else None
    return [
        name,
        duration(ours.seconds),
        duration(ours.compilation),
        duration(clustered),
        duration(unclustered),
        f"{peer}: {duration(seconds)}",
        ratio(seconds, ours.seconds),
        f"{FLOORS[name]}× / {TARGET}×",
    ]


def bootstrap_rows(device: str, kept: list[Timed]) -> Iterator[list[str]]:
    for name, size in workloads.SYNTHETIC.items():
        yield bootstrap_row(name, workloads.synthetic(*size), device, kept)
    if (star := workloads.star()) is not None:
        yield bootstrap_row("star", star, device, kept)


def cold_rows(device: str, kept: list[Timed]) -> Iterator[list[str]]:
    for name, size, quantiles, routines in (
        ("99 quantiles, 50,000 × 20", (50_000, 20), np.arange(1, 100) / 100, ("pfnb", "ppro")),
        ("median, 1,000,000 × 10", (1_000_000, 10), np.array([0.5]), ("pfnb", "pfn", "fnb")),
    ):
        workload = workloads.synthetic(*size, 1_000)
        run = partial(fit, Problem(workload.x, workload.y), quantiles)
        kept.append(ours := measure(name, workload, run, device))
        others = {f"quantreg `{r}`": peers.quantreg(r, workload, list(quantiles)) for r in routines}
        if len(quantiles) == 1:
            others |= peers.python_fits(workload, [0.5])
        peer, seconds = fastest(others)
        total = ours.seconds * len(quantiles)
        yield [
            name,
            duration(total),
            duration(ours.compilation),
            f"{peer}: {duration(seconds)}",
            ratio(seconds, total),
        ]


def limit_rows(kept: list[Timed]) -> Iterator[list[str]]:
    """Set each workload's passes over its design against what one core can do at best."""
    square, long = np.ones((1_000, 1_000)), np.ones(2**26)
    flops = 2 * len(square) ** 3 / best_time(lambda: square @ square)
    bandwidth = long.nbytes / best_time(lambda: long @ long)
    yield ["one core", "", f"{flops / 1e9:.0f} Gflop/s", f"{bandwidth / 1e9:.0f} GB/s"]
    for timed in kept:
        rate = timed.passes * timed.numbers / timed.seconds
        yield [
            timed.name,
            f"{timed.passes:.0f}",
            f"{2 * rate / flops:.0%}",
            f"{8 * rate / bandwidth:.0%}",
        ]


def fastest(timings: dict[str, float | None]) -> tuple[str, float | None]:
    ran = {name: seconds for name, seconds in timings.items() if seconds is not None}
    return min(ran.items(), key=lambda item: item[1]) if ran else ("none installed", None)


def ratio(theirs: float | None, ours: float) -> str:
    return "-" if theirs is None else f"{theirs / ours:.1f}×"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    device = parser.parse_args().device
    kept: list[Timed] = []
    with devices.use(device) as name:
        print_table(
            f"One wild gradient bootstrap fit, on {name}",
            [
                "Workload",
                "quantinfer",
                "Compilation, once",
                "`boot.rq(cluster=)`",
                "`boot.rq.pwxy`",
                "Fastest peer",
                "Ratio",
                "Floor / target",
            ],
            bootstrap_rows(device, kept),
        )
        header = ["Fit", "quantinfer", "Compilation, once", "Fastest peer", "Ratio"]
        print_table(f"Fits from a cold start, on {name}", header, cold_rows(device, kept))
    if device == "cpu":
        header = ["Workload", "Passes a fit", "Arithmetic", "Memory bandwidth"]
        print_table("Distance from the machine's limits", header, limit_rows(kept))


if __name__ == "__main__":
    main()
