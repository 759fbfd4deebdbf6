"""Clocks and tables for the benchmarks."""

import resource
import time
from collections.abc import Callable, Iterable, Sequence

REPEATS = 3


def best_time(run: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    """Return the least of a few timings, which is the one that other load disturbed least."""
    return min(once(run, clock) for _ in range(REPEATS))


def once(run: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    started = clock()
    run()
    return clock() - started


def peak_mebibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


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
