"""All 2^20 sign changes of 20 clusters' curves at 9 quantiles, beside the same test in R.

Run with `python -m benchmarks.sign_changes`. Each row is measured in a process of its own, on one
core, so that its peak memory is its own. It includes the interpreter and its libraries.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.timing import apart, best_time, duration, peak_mebibytes, print_table, ratio
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import DECILES, BaseSpec
from quantinfer.engine.data import Table, table_from_arrays
from quantinfer.engine.devices import configure_process
from quantinfer.engine.jobs import job

CLUSTERS = 20
CURVES = np.random.default_rng(0).normal(0.3, 1, (CLUSTERS, len(DECILES)))
MEMORY_LIMIT = 1024


def supplied_job(intervals: bool) -> tuple[BaseSpec, Table]:
    cluster, quantile = np.meshgrid(np.arange(CLUSTERS), DECILES, indexing="ij")
    columns = {"cluster": cluster, "quantile": quantile, "estimate": CURVES}
    table = table_from_arrays({name: values.ravel() for name, values in columns.items()})
    spec = parse_spec(
        {
            "method": "crk",
            "cluster": "cluster",
            "estimate_column": "estimate",
            "quantile_column": "quantile",
            "draws": 2**CLUSTERS,
            "intervals": intervals,
            "seed": 0,
        }
    )
    return spec, table


def ours(intervals: bool) -> tuple[float, float, float]:
    """Return the CPU seconds, peak MiB and p-value of the whole job on supplied estimates."""
    (spec, table), limits = supplied_job(intervals), Limits()
    p_value = job.run(spec, table, limits).tests[0].p_value
    return best_time(lambda: job.run(spec, table, limits)), peak_mebibytes(), p_value


def in_r() -> tuple[float, ...]:
    script = Path(__file__).with_suffix(".R")
    with tempfile.NamedTemporaryFile() as file:
        CURVES.tofile(file.name)
        printed = subprocess.check_output(
            ["Rscript", str(script), file.name, *map(str, CURVES.shape)],
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    return tuple(map(float, printed.split()))


def rows() -> Iterator[list[str]]:
    peer = in_r() if shutil.which("Rscript") else None
    if peer:
        yield ["R, p-value only", duration(peer[0]), "", f"{peer[1]:.0f} MiB", f"{peer[2]:.8f}"]
    for label, intervals in (
        ("p-value and critical value", False),
        ("with 10 intervals too", True),
    ):
        seconds, peak, p_value = apart(ours, intervals)
        yield [
            f"quantinfer, {label}",
            duration(seconds),
            ratio(peer[0] if peer else None, seconds),
            f"{peak:.0f} MiB",
            f"{p_value:.8f}",
        ]
        if peer and p_value != peer[2]:
            raise SystemExit("The p-values differ.")
        if peak > MEMORY_LIMIT:
            raise SystemExit(f"The job took more than {MEMORY_LIMIT} MiB.")


def main() -> None:
    configure_process(gpu=False, single_thread=True)
    header = ["Implementation", "CPU time", "R ÷ ours", "Peak memory", "p-value"]
    print_table("2^20 sign changes at 9 quantiles", header, rows())


if __name__ == "__main__":
    main()
