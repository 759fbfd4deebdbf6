"""Stata and SPSS files, with their value labels and their own kinds of missing value."""

import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import SECONDS_PER_DAY
from quantinfer.engine.data.readers.arrays import timestamps
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.compression import check_size

# pyreadstat makes a Python object of each cell, so a large file is read in pieces.
_CELLS_PER_PIECE = 2**22
# The display formats of dates, each with the seconds in its unit and the day that it counts from.
# Stata's months, quarters and years stay the counts that they are in Stata.
_DATE_FORMATS = {
    r"%-?(?:td|d)": (SECONDS_PER_DAY, date(1960, 1, 1)),
    r"%-?t[cC]": (1e-3, date(1960, 1, 1)),
    r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": (1, date(1582, 10, 14)),
}


def read_stata(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    from pyreadstat import read_dta

    return _read(read_dta, "stata", path, options, limits)


def read_spss(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    from pyreadstat import read_sav

    return _read(read_sav, "spss", path, options, limits)


def _read(
    reader: Callable[..., Any],
    name: Literal["stata", "spss"],
    path: Path,
    options: ReadOptions,
    limits: Limits,
) -> Raw:
    def read(**settings: Any) -> Any:
        with path.open("rb") as file:
            return reader(file, output_format="dict", encoding=options.encoding, **settings)

    _, meta = read(metadataonly=True)
    names = meta.column_names
    limits.enforce_shape(meta.number_rows or 0, len(names))
    pieces: dict[str, list[pa.Array]] = {column: [] for column in names}
    step = _CELLS_PER_PIECE // max(len(names), 1) + 1
    n_rows = size = 0
    # SPSS need not state its number of rows, so the end is a piece that comes up short.
    while names and n_rows % step == 0 and n_rows != meta.number_rows:
        values, _ = read(row_offset=n_rows, row_limit=step, disable_datetime_conversion=True)
        for column in names:
            pieces[column].append(_array(values.pop(column), column, meta))
            size += pieces[column][-1].nbytes
        if not (n_read := len(pieces[names[0]][-1])):
            break
        n_rows += n_read
        limits.enforce_shape(n_rows, len(names))
        check_size(size, limits)
    columns = (
        RawColumn(
            column or "",
            pa.chunked_array(pieces.pop(column) or [pa.nulls(0)]),
            _labels(column, meta),
        )
        for column in names
    )
    return Raw(columns, Reading(format=name))


def _array(values: list[Any], column: str, meta: Any) -> pa.Array:
    stored = meta.readstat_variable_types[column]
    if stored == "string":
        return pa.array(values, pa.large_string(), from_pandas=True)
    numbers = np.array(values, dtype=float)
    for pattern, (unit, origin) in _DATE_FORMATS.items():
        if re.match(pattern, meta.original_variable_types[column] or ""):
            return timestamps(numbers * unit + (origin - date(1970, 1, 1)).days * SECONDS_PER_DAY)
    return pa.array(numbers.astype(np.float32) if stored == "float" else numbers)


def _labels(column: str, meta: Any) -> dict[float, str]:
    """The labels of numbers. Those of extended missing values, keyed by letter, are left out."""
    labels = meta.variable_value_labels.get(column, {})
    return {float(value): text for value, text in labels.items() if isinstance(value, int | float)}
