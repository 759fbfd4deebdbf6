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
from quantinfer.engine.data.readers.cells import Cells, markers, read_cells, split_option
from quantinfer.engine.data.readers.numbers import parse_numbers
from quantinfer.engine.data.table import Table


class RawColumn(NamedTuple):
    name: str
    array: pa.Array | pa.ChunkedArray
    value_labels: Mapping[float, str] = {}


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
    names: list[str] = []
    typed: list[Column | Cells] = []
    for name, array, value_labels in raw.columns:
        limits.enforce_shape(len(array), len(names) + 1)
        name = unicodedata.normalize("NFC", clean_text(name)).replace("\ufeff", "")
        names.append(" ".join(name.split()))
        chunked = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
        column = _typed(names[-1], chunked, options)
        if value_labels and isinstance(column, Column):
            column = replace(column, value_labels=dict(value_labels))
        typed.append(column)
    marks = {cells.evidence for cells in typed if isinstance(cells, Cells) and cells.evidence}
    columns = [c.settle(marks, raw.reading.delimiter) if isinstance(c, Cells) else c for c in typed]
    del typed
    reading = raw.reading
    if reading.format == "text":
        decimal = options.decimal or ("," if marks == {","} else ".")
        reading = reading.model_copy(update={"decimal": decimal})
    columns = [_without_codes(column, options) for column in columns]
    data = _named(names, columns, raw.warnings)
    if reading.format in ("text", "excel"):
        data = _without_empty_rows(data)
    table = Table(data, reading, raw.warnings)
    if not table.n_rows:
        raise InputError("empty_data", "The data have no rows.")
    return table


def _typed(name: str, array: pa.ChunkedArray, options: ReadOptions) -> Column | Cells:
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return _category(name, array, options)
    if types.is_boolean(kind):
        return Column("boolean", floats(array))
    if types.is_timestamp(kind) or types.is_date(kind):
        return Column("date", seconds(array))
    if types.is_duration(kind):
        return Column("number", seconds(array))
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
    return read_cells(name, array, options)


def _category(name: str, array: pa.ChunkedArray, options: ReadOptions) -> Column | Cells:
    """A factor, with its levels in their declared order."""
    if not array.num_chunks or pa.types.is_nested(array.type.value_type):
        return _typed(name, pa.chunked_array([pa.nulls(len(array))]), options)
    array = array.unify_dictionaries()
    declared = array.chunks[0].dictionary.cast(pa.large_string())
    levels = declared.drop_null().unique()
    levels = levels.filter(pc.invert(pc.is_in(levels, pa.array(markers(options), levels.type))))
    recoded = np.append(encode(declared, levels)[0], -1).astype(np.int32)
    codes = pa.chunked_array([chunk.indices.cast(pa.int64()) for chunk in array.chunks])
    return Column("category", recoded[codes.fill_null(-1).to_numpy()], levels)


def _without_codes(column: Column, options: ReadOptions) -> Column:
    """Apply markers such as -99 to numbers, however the file spelt or stored them."""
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
    empty: np.ndarray | bool = True
    for column in data.values():
        empty = empty & column.missing
        if not np.any(empty):
            return data
    return {name: replace(c, values=c.values[~np.asarray(empty)]) for name, c in data.items()}
