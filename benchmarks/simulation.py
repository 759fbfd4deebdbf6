"""Monte Carlo studies: CPU time beside the same loop in R, and memory.

python -m benchmarks.simulation
"""

import os
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)

from benchmarks.replicate.figures import study  # noqa: E402
from benchmarks.timing import REPEATS, duration, once, peak_mebibytes, print_table, ratio, scaled  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

# The loop in simulation.R, then the study file and the label of the same cell's method.
CELLS = {
    "Hagemann (2017), Table 1: 50 clusters, 299 draws": (
        "wild_bootstrap",
        "hagemann_2017_table_1",
        "mammen size",
    ),
    "Hagemann (2023), Example 4.1: 12 clusters": ("crk", "hagemann_2023_example_4_1", "crk size"),
}
TIMED_REPLICATIONS, R_REPLICATIONS = scaled(400), scaled(40)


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
        run()
        # In turns, so that both meet the same load on the machine.
        turns = [(once(run), seconds_in_r(loop)) for _ in range(REPEATS)]
        ours = min(ours for ours, _ in turns) / TIMED_REPLICATIONS
        theirs = min((r for _, r in turns if r), default=None)
        yield [title, duration(ours), duration(theirs), ratio(theirs, ours)]


def memory() -> Iterator[list[str]]:
    for replications in (scaled(500), scaled(5_000)):
        spec = parse_spec(cell("hagemann_2023_example_4_1", "crk size", replications))
        seconds = once(partial(job.run, spec))
        yield [f"{replications:,}", duration(seconds), f"{peak_mebibytes():,.0f} MiB"]


if __name__ == "__main__":
    # Before the other cell can set the peak.
    growth = list(memory())
    header = ["Cell", "quantinfer", "R with quantreg", "R ÷ ours"]
    print_table("CPU time of one replication, on one core", header, beside_r())
    header = ["Replications", "CPU time", "Peak memory"]
    print_table("A whole study of the second cell, the first with its imports", header, growth)
