"""How the time and memory of a whole wild bootstrap job grow, on one core.

    python -m benchmarks.growth

Each job runs in a process of its own, so that its peak memory is its own.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: a job gets one core, as on a worker.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402

from benchmarks.timing import duration, once, peak_mebibytes, print_table  # noqa: E402
from benchmarks.workloads import synthetic  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.data import table_from_arrays  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402


class Size(NamedTuple):
    rows: int = 20_000
    terms: int = 10
    clusters: int = 200
    draws: int = 999
    effects: str = ""


SIZES = {
    "20,000 × 10, 200 clusters, 999 draws": Size(),
    "ten times the rows": Size(rows=200_000),
    "ten times the draws": Size(draws=9_990),
    "ten times the clusters": Size(clusters=2_000),
    "1,000,000 × 20, 999 draws": Size(rows=1_000_000, terms=20, clusters=10_000),
    "50,000 × 5, 5,000 fixed effects, 99 draws": Size(50_000, 6, 500, 99, "| unit"),
    "the same with 10 period effects too": Size(50_000, 6, 500, 99, "| unit + period"),
}


def measure(size: Size) -> tuple[float, float]:
    """Return CPU seconds, without compilation, and peak mebibytes."""
    workload, row = synthetic(size.rows, size.terms, size.clusters), np.arange(size.rows)
    terms = {f"x{j}": workload.x[:, j] for j in range(1, size.terms)}
    labels = {"g": workload.clusters, "unit": row // 10, "period": row % 10}
    table = table_from_arrays({"y": workload.y, **terms, **labels})
    fields = {
        "method": "wild_bootstrap",
        "formula": f"y ~ {' + '.join(terms)} {size.effects}",
        "cluster": "g",
        "quantiles": [0.5],
        "seed": 0,
    }
    # A rare draw can need one more kernel. Only the longest job is not rehearsed whole.
    job.run(parse_spec(fields | {"draws": size.draws if size.rows < 10**6 else 19}), table)
    spec = parse_spec(fields | {"draws": size.draws})
    return once(lambda: job.run(spec, table)), peak_mebibytes()


def rows() -> Iterator[list[str]]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, (seconds, peak) in zip(SIZES, pool.map(measure, SIZES.values()), strict=True):
            yield [name, duration(seconds), f"{peak:,.0f} MiB"]


if __name__ == "__main__":
    print_table("Growth of a job at the median", ["Job", "CPU time", "Peak memory"], rows())
