"""Data that are already Python objects: lists and data frames."""

import math
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import spell
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.readers.assembly import Raw, RawColumn, clean_text


def from_lists(columns: Mapping[str, Sequence[Any]], limits: Limits) -> Raw:
    """Read lists of equal length as columns."""
    lengths = {len(values): str(name) for name, values in columns.items()}
    limits.enforce_shape(max(lengths, default=0), len(columns))
    if len(lengths) > 1:
        short, long = min(lengths), max(lengths)
        message = (
            f"Columns must have one length, but {quote(lengths[long])} has {long:,} values and "
            f"{quote(lengths[short])} has {short:,}. Write null for a missing value."
        )
        raise InputError("unequal_columns", message, "data")
    return Raw(RawColumn(str(name), to_array(v)) for name, v in columns.items())


def from_frame(frame: Any, limits: Limits) -> Raw:
    """Read the columns of a pandas, Polars or Arrow data frame."""
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        limits.enforce_shape(*frame.shape)
        return Raw(pandas_columns(frame))
    if hasattr(frame, "collect"):
        frame = frame.collect()
    if not hasattr(frame, "__arrow_c_stream__") or not hasattr(frame, "columns"):
        message = f"Cannot read a {type(frame).__name__}. Give a pandas or Polars data frame."
        raise InputError("unsupported_format", message, "data")
    if hasattr(frame, "to_arrow"):
        # A Polars Categorical orders its levels by chance, unlike an Enum.
        unordered = [name for name, kind in frame.schema.items() if "Categorical" in str(kind)]
        frame = frame.cast(dict.fromkeys(unordered, str)).to_arrow()
    table = pa.table(frame)
    limits.enforce_shape(*table.shape)
    return Raw(map(RawColumn, table.column_names, table.columns))


def pandas_columns(frame: Any) -> Iterator[RawColumn]:
    """The columns of a pandas frame, after any named levels of its index."""
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            yield RawColumn(str(name), to_array(frame.index.get_level_values(level)))
    for name, values in frame.items():
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            # Arrow takes far longer to look a series over than to convert its numbers.
            values = values.to_numpy()
        elif str(values.dtype).startswith("period"):
            values = values.dt.to_timestamp()
        yield RawColumn(str(name), to_array(values))


def to_array(values: Any, decimal: str | None = None) -> pa.Array:
    """Convert values of one type as they are, and those of mixed types by way of their text."""
    try:
        array = pa.array(values, from_pandas=True)
        kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        if not pa.types.is_nested(kind) and not isinstance(kind, pa.BaseExtensionType):
            return array
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    texts = pa.array([_text(value, decimal or ".") for value in values], pa.large_string())
    if str(getattr(values, "dtype", "")) != "category":
        return texts
    # Such as the intervals of pandas.cut, which keep their order.
    levels = pa.array([_text(level, ".") for level in values.dtype.categories], pa.large_string())
    return pa.DictionaryArray.from_arrays(pc.index_in(texts, levels), levels)


def _text(value: Any, decimal: str) -> str | None:
    """Write one value of a mixed column as text, or None if it is missing."""
    # pandas' NA and NaT are told by name, so that pandas need not be loaded.
    if type(value).__name__ in ("NoneType", "NAType", "NaTType"):
        return None
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, float):
        # The exponent keeps a true 1.234 from being taken for a thousand and more.
        text = re.sub(r"(\.\d{3})$", r"\1e0", spell(float(value)))
        return text.replace(".", decimal)
    return clean_text(reprlib.repr(value) if isinstance(value, list | dict) else str(value))
