"""Monte Carlo studies: CPU time beside the same loop in R, and memory through the service.

python -m benchmarks.simulation [--replications 100000]
"""

import argparse
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks.replicate.figures import study

# Importing this confines the engine to one core, as in a worker.
from benchmarks.service import Service, serving
from benchmarks.timing import REPEATS, duration, once, print_table
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job

# The loop in simulation.R, then the study file and the label of the same cell's method.
CELLS = {
    "Hagemann (2017), Table 1: 50 clusters, 299 draws": (
        "wild_bootstrap",
        "hagemann_2017_table_1",
        "mammen size",
    ),
    "Hagemann (2023), Example 4.1: 12 clusters": ("crk", "hagemann_2023_example_4_1", "crk size"),
}
TIMED_REPLICATIONS, R_REPLICATIONS = 400, 100
MEMORY_READINGS = 5


def cell(name: str, label: str, replications: int) -> dict[str, Any]:
    """Both cells are their process's defaults."""
    whole = study(name)
    method = whole["methods"][whole["labels"].index(label)]
    return whole | {
        "grid": {},
        "methods": [method],
        "labels": [label],
        "replications": replications,
    }


def seconds_in_r(loop: str) -> float | None:
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), loop, str(R_REPLICATIONS)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return float(done.stdout.split()[-1]) / R_REPLICATIONS


def beside_r() -> Iterator[list[str]]:
    for title, (loop, name, label) in CELLS.items():
        run = partial(job.run, parse_spec(cell(name, label, TIMED_REPLICATIONS)))
        first = once(run)
        # In turns, so that both meet the same load on the machine.
        turns = [(once(run), seconds_in_r(loop)) for _ in range(REPEATS)]
        warm = min(ours for ours, _ in turns)
        ours, theirs = warm / TIMED_REPLICATIONS, min((r for _, r in turns if r), default=None)
        ratio = f"{theirs / ours:.1f}×" if theirs else "-"
        yield [title, duration(theirs), duration(ours), ratio, duration(max(first - warm, 0))]


def memory(service: Service, replications: int) -> Iterator[list[str]]:
    """Read the resident memory of all the service's processes as one long study advances."""
    spec = cell("hagemann_2023_example_4_1", "crk size", replications)
    path, started = f"/v1/jobs/{service.client.ask('/v1/jobs', spec)['id']}", time.perf_counter()
    reading, peak, state = 1, 0, {"status": "queued"}
    while state["status"] in ("queued", "running"):
        state = service.client.ask(f"{path}?wait=1")
        peak = max(peak, _resident_bytes())
        done = state["progress"]["done"]
        due = reading < MEMORY_READINGS and done * MEMORY_READINGS >= reading * replications
        if due or state["status"] == "succeeded":
            yield [f"{done:,}", duration(time.perf_counter() - started), f"{peak / 2**20:,.0f} MiB"]
            reading, peak = reading + 1, 0
    assert state["status"] == "succeeded", state
    (row,) = service.client.ask(f"{path}/result")["details"]["rejections"]
    print(f"\nRejection rate {row['rate']:.4f} in {row['replications']:,} replications.")


def _resident_bytes() -> int:
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--replications", type=int, default=100_000, help="through the service; 0 leaves that out"
    )
    options = parser.parse_args()
    header = ["Cell", "R with quantreg", "Ours", "Ratio", "First run's extra"]
    print_table("CPU time of one replication, on one core", header, beside_r())
    if options.replications:
        with serving(workers=1) as service:
            title = (
                f"{options.replications:,} replications of crk through the service, on one worker"
            )
            header = ["Done", "Time", "Peak memory since the row above, all processes"]
            print_table(title, header, memory(service, options.replications))


if __name__ == "__main__":
    main()
