"""Monte Carlo studies and `solve`: CPU time beside R, by the route of the process, and memory.

python -m benchmarks.simulation
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402

import quantinfer  # noqa: E402
from benchmarks import release  # noqa: E402
from benchmarks.replicate.declared import declared  # noqa: E402
from benchmarks.replicate.figures import study  # noqa: E402
from benchmarks.serving import serving  # noqa: E402
from benchmarks.timing import TRIAL, duration, once, peak_mebibytes, print_table, ratio, scaled  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.data import Table, table_from_arrays, write_table  # noqa: E402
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
TIMED_REPLICATIONS, R_REPLICATIONS = scaled(640), scaled(40)
# A timing takes under a second, so the least of several is needed to pass over other load.
TURNS = 1 if TRIAL else 5
SOLVED, SOLVED_IN_R, ROWS = scaled(4000), scaled(1000), 500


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


def seconds_in_r(loop: str, count: int = R_REPLICATIONS) -> float | None:
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), loop, str(count)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return float(done.stdout.split()[-1]) / count


def in_turns(run: Callable[[], object], count: int, loop: str, count_in_r: int) -> list[str]:
    """Time ours and R's by turns, so that both meet the same load on the machine."""
    run()
    turns = [(once(run), seconds_in_r(loop, count_in_r)) for _ in range(TURNS)]
    ours = min(ours for ours, _ in turns) / count
    theirs = min((r for _, r in turns if r), default=None)
    return [duration(ours), duration(theirs), ratio(theirs, ours)]


def beside_r() -> Iterator[list[str]]:
    for title, (loop, name, label) in CELLS.items():
        run = partial(job.run, parse_spec(cell(name, label, TIMED_REPLICATIONS)))
        yield [title, *in_turns(run, TIMED_REPLICATIONS, loop, R_REPLICATIONS)]


def routes(built_in: dict[str, Any]) -> list[tuple[dict[str, Any], Table | None]]:
    """Return a study by each route. The supplied samples are those of the built-in process."""
    inputs = job.validate(parse_spec(built_in), None, Limits())
    samples = [inputs.table(unit).data for unit in range(built_in["replications"])]
    columns = {name: np.concatenate([one[name].values for one in samples]) for name in samples[0]}
    columns["rep"] = np.arange(len(samples)).repeat([one["y"].values.size for one in samples])
    own = declared(built_in["process"])
    truth = {term: value for term, value in own["truth"].items() if value != "effect"}
    supplied = {"name": "supplied", "replication": "rep", "truth": truth}
    return [
        (built_in, None),
        (built_in | {"process": own}, None),
        (built_in | {"process": supplied}, table_from_arrays(columns)),
    ]


def route_row(title: str, place: str, timers: list[Callable[[], float]]) -> list[str]:
    """Time the routes by turns. The first turn of each pays for imports and for reading data."""
    turns = np.array([[timer() for timer in timers] for _ in range(1 + TURNS)])[1:]
    built_in, *others = turns.min(axis=0) / TIMED_REPLICATIONS
    costs = (f"{duration(seconds)} ({seconds / built_in:.2f})" for seconds in others)
    return [title.partition(":")[0], place, duration(built_in), *costs]


def by_route() -> Iterator[list[str]]:
    studies = {
        title: routes(cell(name, label, TIMED_REPLICATIONS))
        for title, (_, name, label) in CELLS.items()
    }
    for title, each in studies.items():
        runs = [partial(job.run, parse_spec(spec), table) for spec, table in each]
        yield route_row(title, "in process", [partial(once, run) for run in runs])
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(release.ours(), 1, Path(folder, "store")) as service,
        quantinfer.Client(f"127.0.0.1:{service.port}") as client,
    ):

        def upload(table: Table) -> Any:
            with Path(folder, "samples.parquet").open("wb") as file:
                write_table(table, file)
            return client.upload(file.name)

        def all_processes() -> float:
            return sum(service.cpu_seconds().values())

        for title, each in studies.items():
            jobs = [
                partial(client.run, table and upload(table), spec, progress=False)
                for spec, table in each
            ]
            service.await_rest()
            yield route_row(title, "service", [partial(once, run, all_processes) for run in jobs])


def solving() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((SOLVED, ROWS, 3))
    x[..., 0] = 1
    y = x.sum(axis=2) + rng.standard_normal((SOLVED, ROWS))
    outcomes, weights = y - x.sum(axis=2) + x[0].sum(axis=1), rng.exponential(size=y.shape)
    for title, loop, run in (
        ("A design for each fit", "designs", partial(quantinfer.solve, x, y, 0.5)),
        ("One design, many outcomes", "outcomes", partial(quantinfer.solve, x[0], outcomes, 0.5)),
        (
            "One sample, many weights",
            "weights",
            partial(quantinfer.solve, x[0], y[0], 0.5, weights),
        ),
    ):
        yield [title, *in_turns(run, SOLVED, loop, SOLVED_IN_R)]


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
    header = ["Cell", "Where", "Built in", "Declared (÷ built in)", "Supplied (÷ built in)"]
    print_table("CPU time of one replication, by the route of its process", header, by_route())
    header = [f"{SOLVED:,} fits", "quantinfer.solve", "rq.fit.br", "R ÷ ours"]
    print_table(f"CPU time of one median regression of {ROWS} × 3", header, solving())
