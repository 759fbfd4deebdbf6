"""Time and peak memory of reading a file and building its design, beside pandas and Arrow.

    python -m benchmarks.reading [ROWS ...]

Each figure comes from a process of its own, and leaves out the cost of its imports.
"""

import multiprocessing
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.timing import duration, once, print_table
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.fit import FitSpec
from quantinfer.engine.data import load_table, read_table, write_table
from quantinfer.engine.formula import build_design

SPEC = FitSpec(method="fit", formula="y ~ d + log(x) + age + region | school", cluster="school")


def write_files(folder: Path, n_rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.normal(size=n_rows).round(6),
        "d": rng.integers(0, 2, n_rows),
        "x": rng.uniform(1, 1000, n_rows).round(2),
        "age": pa.array(rng.integers(18, 90, n_rows), mask=rng.random(n_rows) < 0.02),
        "region": pa.array(["north", "east", "south", "west"]).take(rng.integers(0, 4, n_rows)),
        "school": rng.integers(0, 5000, n_rows),
    }
    csv.write_csv(pa.table(columns), folder / "csv")
    pq.write_table(pa.table(columns), folder / "parquet")
    european = (folder / "csv").read_bytes().translate(bytes.maketrans(b",.", b";,"))
    (folder / "semicolons").write_bytes(european)


def ours(name: str) -> Callable[[Path], object]:
    return lambda folder: read_table(folder / name, None, Limits())


def upload(folder: Path) -> None:
    with (folder / "stored").open("wb") as file:
        write_table(read_table(folder / "csv", None, Limits()), file)


def design(folder: Path) -> object:
    with (folder / "stored").open("rb") as file:
        return build_design(SPEC, load_table(file), Limits())


TASKS: dict[str, Callable[[Path], object]] = {
    "CSV: quantinfer": ours("csv"),
    "CSV: pandas": lambda folder: pd.read_csv(folder / "csv"),
    "CSV: pyarrow": lambda folder: csv.read_csv(folder / "csv"),
    "Decimal commas: quantinfer": ours("semicolons"),
    "Decimal commas: pandas": lambda f: pd.read_csv(f / "semicolons", sep=";", decimal=","),
    "Parquet: quantinfer": ours("parquet"),
    "Parquet: pandas": lambda folder: pd.read_parquet(folder / "parquet"),
    "Upload (read CSV, hash, store)": upload,
    "Load and build a design": design,
}


def peak_mebibytes() -> float:
    """Unlike getrusage's figure, this one is not inherited from the parent process."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def measure(task: str, warm_up: Path, folder: Path) -> str:
    TASKS[task](warm_up)
    before = peak_mebibytes()
    seconds = once(lambda: TASKS[task](folder))
    return f"{duration(seconds)}, {peak_mebibytes() - before:,.0f} MiB"


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rows(root: Path, sizes: list[int]) -> Iterator[list[str]]:
    warm_up, *folders = (root / str(position) for position in range(len(sizes) + 1))
    for folder, n_rows in zip((warm_up, *folders), (10_000, *sizes), strict=True):
        folder.mkdir()
        apart(write_files, folder, n_rows)
    yield ["Size of the CSV", *(f"{(f / 'csv').stat().st_size / 2**20:,.0f} MiB" for f in folders)]
    for task in TASKS:
        yield [task, *(apart(measure, task, warm_up, folder) for folder in folders)]


def main() -> None:
    sizes = [int(argument) for argument in sys.argv[1:]] or [1_000_000, 10_000_000]
    with tempfile.TemporaryDirectory() as root:
        header = ["Task", *(f"{n_rows:,} rows" for n_rows in sizes)]
        print_table("Reading: CPU time and peak memory", header, rows(Path(root), sizes))


if __name__ == "__main__":
    main()
