"""The ways to make a table. The readers and their libraries load only when they are used."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import BOOLEANS, NUMBERS
from quantinfer.engine.data.table import Table


def read_table(path: str | PathLike[str], options: ReadOptions | None, limits: Limits) -> Table:
    """Read a file of any supported format, which is recognised by its content."""
    from quantinfer.engine.data.readers.formats import read_file

    return read_file(Path(path), options or ReadOptions(), limits)


def table_from_columns(
    columns: Mapping[str, Sequence[Any]], limits: Limits, options: ReadOptions | None = None
) -> Table:
    """Make a table of lists, such as a request's inline data."""
    from quantinfer.engine.data.readers.assembly import assemble
    from quantinfer.engine.data.readers.objects import from_lists

    return assemble(from_lists(columns, limits), options or ReadOptions(), limits)


def table_from_frame(frame: Any, limits: Limits, options: ReadOptions | None = None) -> Table:
    """Make a table of a pandas, Polars or Arrow data frame."""
    from quantinfer.engine.data.readers.assembly import assemble
    from quantinfer.engine.data.readers.objects import from_frame

    return assemble(from_frame(frame, limits), options or ReadOptions(), limits)


def table_from_arrays(arrays: Mapping[str, np.ndarray]) -> Table:
    """Wrap trusted arrays of equal length, without checking them or copying floats."""
    if any(values.dtype.kind not in "biuf" for values in arrays.values()):
        import pandas as pd

        return table_from_frame(pd.DataFrame(arrays), Limits())
    return Table(
        {
            name: (BOOLEANS if values.dtype == bool else NUMBERS).with_values(
                np.asarray(values, float)
            )
            for name, values in arrays.items()
        }
    )
