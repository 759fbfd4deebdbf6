"""Time and peak memory of reading a file and building its design, beside pandas and Arrow.

    python -m benchmarks.reading [ROWS ...]

Each task has a process of its own, and leaves out the cost of its imports.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.timing import apart, duration, once, peak_mebibytes, print_table, ratio, scaled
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


def measure(task: str, warm_up: Path, folders: list[Path]) -> list[tuple[float, float]]:
    """Return seconds and added mebibytes for each file. A larger one sets a new peak."""
    TASKS[task](warm_up)
    before = peak_mebibytes()
    return [(once(partial(TASKS[task], folder)), peak_mebibytes() - before) for folder in folders]


def rows(root: Path, sizes: list[int]) -> Iterator[list[str]]:
    warm_up, *folders = (root / str(position) for position in range(len(sizes) + 1))
    for folder, n_rows in zip((warm_up, *folders), (20_000, *sizes), strict=True):
        folder.mkdir()
        write_files(folder, n_rows)
    csv_sizes = (f"{(folder / 'csv').stat().st_size / 2**20:,.0f} MiB" for folder in folders)
    yield ["Size of the CSV", *csv_sizes, "", ""]
    last: dict[str, float] = {}
    for task in TASKS:
        found = apart(measure, task, warm_up, folders)
        last[task], own = found[-1][0], f"{task.partition(':')[0]}: quantinfer"
        against = ratio(last[task], last[own]) if own != task and own in last else ""
        cells = (f"{duration(seconds)}, {memory:,.0f} MiB" for seconds, memory in found)
        yield [task, *cells, f"{last[task] / found[0][0]:.1f} times", against]


def main() -> None:
    sizes = sorted(map(int, sys.argv[1:])) or [scaled(300_000), scaled(3_000_000)]
    with tempfile.TemporaryDirectory() as root:
        header = [
            "Task",
            *(f"{n_rows:,} rows" for n_rows in sizes),
            "Growth in time",
            "Peer ÷ ours",
        ]
        print_table("Reading: CPU time and peak memory", header, rows(Path(root), sizes))


if __name__ == "__main__":
    main()
