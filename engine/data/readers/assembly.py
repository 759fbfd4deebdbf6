"""From any reader's raw columns to a table, so that all formats are typed by the same rules."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import LARGEST_EXACT_INTEGER, Column
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.data.readers.arrays import encode, floats, seconds, widened
from quantinfer.engine.data.readers.cells import read_category, read_cells
from quantinfer.engine.data.readers.dates import utc_notice
from quantinfer.engine.data.readers.decimal_mark import Cells, weigh
from quantinfer.engine.data.readers.missing import split_option
from quantinfer.engine.data.readers.numbers import parse_numbers
from quantinfer.engine.data.table import Table

_UTC = ("", "UTC", "Etc/UTC", "GMT", "Z", "+00:00")


class RawColumn(NamedTuple):
    """A column as a reader found it, before it is typed."""

    name: str
    array: pa.Array | pa.ChunkedArray
    value_labels: Mapping[float, str] = {}
    label: str | None = None
    notice: Notice | None = None
    period: str | None = None


@dataclass
class Raw:
    """What a reader found. Columns may come lazily, so that each is freed once it is typed."""

    columns: Iterable[RawColumn]
    reading: Reading = field(default_factory=lambda: Reading(format="memory"))
    warnings: list[Notice] = field(default_factory=list)


def clean_text(text: str) -> str:
    """Replace lone surrogates, which JSON can hold and UTF-8 cannot."""
    return text.encode(errors="replace").decode()


def assemble(raw: Raw, options: ReadOptions, limits: Limits) -> Table:
    """Make a table of a reader's columns: type them, settle the decimal mark, and name them."""
    reading = raw.reading
    # In the other formats a column has a type, and a missing value is not a text.
    is_grid = reading.format in ("text", "excel")
    found: list[RawColumn] = []
    typed: list[Column | Cells] = []
    for column in raw.columns:
        limits.enforce_shape(len(column.array), len(found) + 1)
        found.append(column._replace(name=_one_line(column.name), array=None))
        array = column.array
        chunked = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
        typed.append(_typed(found[-1].name, chunked, options, is_grid))
    evidence = weigh([c for c in typed if isinstance(c, Cells)], reading.delimiter)
    columns = [c.settle(evidence) if isinstance(c, Cells) else c for c in typed]
    del typed
    if reading.format == "text":
        decimal = options.decimal or ("," if list(evidence.marks) == [","] else ".")
        reading = reading.model_copy(update={"decimal": decimal})
    columns = list(map(_described, columns, found))
    columns = [_without_codes(column, options) for column in columns]
    data = _named([column.name for column in found], columns, raw.warnings)
    if is_grid:
        data = _without_empty_rows(data)
    table = Table(data, reading, raw.warnings)
    if not table.n_rows:
        raise InputError("empty_data", "The data have no rows.")
    return table


def _typed(
    name: str, array: pa.ChunkedArray, options: ReadOptions, is_grid: bool
) -> Column | Cells:
    """Convert an Arrow array to a column. Text becomes `Cells`, until the decimal mark is known."""
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return _category(name, array, options)
    if types.is_boolean(kind):
        return Column("boolean", floats(array))
    if types.is_timestamp(kind) or types.is_date(kind):
        return _dates(name, array)
    if types.is_duration(kind):
        message = f"Column {quote(name)} holds durations, which were read as seconds."
        notice = Notice(code="durations_read_as_seconds", message=message)
        return Column("number", seconds(array), notice=notice)
    if types.is_float32(kind):
        return Column("number", widened(array))
    if types.is_floating(kind) or types.is_null(kind):
        return Column("number", floats(array))
    if types.is_integer(kind):
        values = floats(array)
        if not (np.abs(values) >= LARGEST_EXACT_INTEGER).any():
            return Column("number", values)
    if not types.is_string(kind):
        try:
            array = array.cast(pa.large_string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            message = f"Column {quote(name)} holds lists or other objects, and was read as empty."
            notice = Notice(code="unsupported_column", message=message)
            return Column("number", np.full(len(array), np.nan), notice=notice)
    return read_cells(name, array, options, typed=not is_grid)


def _dates(name: str, array: pa.ChunkedArray) -> Column:
    """Convert timestamps to a date column, with a warning of an unknown zone or lost
    nanoseconds.
    """
    zone = getattr(array.type, "tz", None)
    column = Column("date", seconds(array), zone=None if zone in _UTC else zone)
    try:
        _ = column.tzinfo
    except (KeyError, ValueError, OSError):
        return replace(
            column, zone=None, notice=utc_notice(name, f"the unknown zone {quote(str(zone))}")
        )
    if (
        getattr(array.type, "unit", "") == "ns"
        and pc.any(pc.not_equal(pc.nanosecond(array.cast(pa.timestamp("ns"))), 0)).as_py()
    ):
        message = f"The times in column {quote(name)} were cut to whole microseconds."
        return replace(column, notice=Notice(code="times_rounded", message=message))
    return column


def _category(name: str, array: pa.ChunkedArray, options: ReadOptions) -> Column:
    """Convert an Arrow dictionary to a category column, with its levels in their declared order."""
    if not array.num_chunks or pa.types.is_nested(array.type.value_type):
        return Column("number", np.full(len(array), np.nan))
    array = array.unify_dictionaries()
    declared = array.chunks[0].dictionary.cast(pa.large_string())
    recoded, levels = encode(declared)
    indices = pa.chunked_array([chunk.indices.cast(pa.int64()) for chunk in array.chunks])
    codes = np.append(recoded, -1).astype(np.int32)[indices.fill_null(-1).to_numpy()]
    return read_category(name, codes, levels, options)


def _described(column: Column, raw: RawColumn) -> Column:
    """Give a column the labels and the warning that its reader found."""
    return replace(
        column,
        value_labels=dict(raw.value_labels) if column.levels is None else {},
        label=_one_line(str(raw.label or "")) or None,
        notice=column.notice or raw.notice,
        period=raw.period if column.type == "number" else None,
    )


def _one_line(text: str) -> str:
    """Normalise a name's Unicode, and collapse its white space."""
    return " ".join(unicodedata.normalize("NFC", clean_text(text)).replace("\ufeff", "").split())


def _without_codes(column: Column, options: ReadOptions) -> Column:
    """Set the numbers that the option `missing` names, such as -99, to missing."""
    if column.type != "number" or not options.missing:
        return column
    codes = parse_numbers(pa.array(split_option(options.missing), pa.string()), ".")
    return replace(column, values=np.where(np.isin(column.values, codes), np.nan, column.values))


def _named(names: list[str], columns: list[Column], warnings: list[Notice]) -> dict[str, Column]:
    """Give every column a name of its own. Those with neither name nor values are dropped."""
    data: dict[str, Column] = {}
    taken = set(names)
    repeated = []
    for position, (name, column) in enumerate(zip(names, columns, strict=True), start=1):
        if not name and column.missing.all():
            continue
        if name in data:
            repeated.append(name)
        if not name or name in data:
            name = f"{name or 'column'}_{position}"
            while name in taken:
                name += "_"
            taken.add(name)
        data[name] = column
    if repeated:
        message = (
            f"More than one column is called {listing(sorted(set(repeated)))}. The first keeps the "
            "name, and each later one has its position added, as in x_5."
        )
        warnings.append(Notice(code="duplicate_column_names", message=message))
    return data


def _without_empty_rows(data: dict[str, Column]) -> dict[str, Column]:
    """Drop the rows in which every column is missing."""
    empty: np.ndarray | bool = True
    for column in data.values():
        empty = empty & column.missing
        if not np.any(empty):
            return data
    return {name: replace(c, values=c.values[~np.asarray(empty)]) for name, c in data.items()}
