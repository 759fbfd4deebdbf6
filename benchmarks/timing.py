"""Clocks and tables for the benchmarks."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

Value = TypeVar("Value")

# A trial shows that the benchmarks run, on a twentieth of the work.
TRIAL_VARIABLE = "BENCHMARK_TRIAL"
TRIAL = TRIAL_VARIABLE in os.environ
REPEATS = 1 if TRIAL else 2


def scaled(count: int) -> int:
    return max(1, count // 20) if TRIAL else count


def apart(function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function in a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def best_time(run: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    """Return the least of a few timings, which is the one that other load disturbed least."""
    return min(once(run, clock) for _ in range(REPEATS))


def once(run: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    started = clock()
    run()
    return clock() - started


def peak_mebibytes() -> float:
    """Unlike getrusage's figure, this one is not inherited from the parent process."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def ratio(theirs: float | None, ours: float) -> str:
    if theirs is None:
        return "-"
    times = theirs / ours
    return f"{times:,.{0 if times >= 10 else 1 if times >= 1 else 2}f}×"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
