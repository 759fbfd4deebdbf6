"""Recognising a file's format by its content."""

from pathlib import Path

import pyarrow as pa
from pyarrow import csv

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.readers.assembly import Raw, RawColumn, assemble
from quantinfer.engine.data.table import Table


def read_file(path: Path, options: ReadOptions, limits: Limits) -> Table:
    with path.open("rb") as file:
        delimiter = "," if b"," in file.readline() else " "
    if delimiter == " ":
        import pandas as pd

        table = pa.Table.from_pandas(pd.read_csv(path, sep=r"\s+"))
    else:
        table = csv.read_csv(path)
    columns = map(RawColumn, table.column_names, table.columns)
    return assemble(Raw(columns, Reading(format="text", delimiter=delimiter)), options, limits)
