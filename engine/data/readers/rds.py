"""R data frames, from .rds files and from .RData files.

rdata parses the file into a tree and runs none of it. Its converter is not used: it loses value
labels and dates, and treats factors a row at a time.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import SECONDS_PER_DAY
from quantinfer.engine.data.messages import listing
from quantinfer.engine.data.readers.arrays import timestamps
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.compression import check_size

# Parsed, a number takes about twice its size on disk and a short text twenty times.
_GROWTH = 8


def read_rds(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    check_size(_GROWTH * path.stat().st_size, limits)
    root = _parse(path, limits)
    # An .RData file is a list of named objects, which take the place of a workbook's sheets.
    objects = _pairs(root) if _kind(root) == "LIST" else {"": root}
    frames = {name: item for name, item in objects.items() if "data.frame" in _classes(item)}
    if not frames:
        message = "The R file holds no data frame. Save one with saveRDS(as.data.frame(x), file)."
        raise InputError("unsupported_format", message)
    name = options.sheet if len(frames) > 1 else next(iter(frames))
    if name not in frames:
        message = f"The R file holds {listing(list(frames))}. Name one in the option `sheet`."
        raise InputError("unknown_sheet", message, "sheet")
    names = _strings(_attributes(frames[name]).get("names"))
    vectors = frames[name].value
    columns = [_column(label or "", vector) for label, vector in zip(names, vectors, strict=True)]
    n_rows = max((len(column.array) for column in columns), default=0)
    unsupported = pa.nulls(n_rows, pa.list_(pa.null()))
    whole = [c if len(c.array) == n_rows else RawColumn(c.name, unsupported) for c in columns]
    return Raw(whole, Reading(format="rds", sheet=name or None))


def _parse(path: Path, limits: Limits) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    cells = 0

    def bounded(expand: Any) -> Any:
        # R stores 1:n as its two ends, so a few bytes can stand for any number of rows.
        def expand_within_limits(state: Any) -> Any:
            nonlocal cells
            length = abs(int(state.value[0]))
            cells += length
            limits.enforce_shape(length, 1)
            limits.enforce("max_cells", cells, "The data have at least {} cells")
            return expand(state)

        return expand_within_limits

    constructors = {
        name: bounded(expand) if name.startswith(b"compact") else expand
        for name, expand in DEFAULT_ALTREP_MAP.items()
    }
    constructors[b"deferred_string"] = _numbers_as_text
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return parse_data(path.read_bytes(), altrep_constructor_dict=constructors).object


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """R defers as.character(numbers). rdata would spell their NA as a number, so keep them."""
    return state.value[0].info, state.value[0].value


def _resolved(item: Any) -> Any:
    return item.referenced_object or item


def _kind(item: Any) -> str:
    return "NIL" if item is None else str(_resolved(item).info.type.name)


def _pairs(item: Any) -> dict[str, Any]:
    found = {}
    while _kind(item) == "LIST":
        if item.tag is not None:
            found[_string(_resolved(item.tag).value) or ""] = _resolved(item.value[0])
        item = item.value[1]
    return found


def _attributes(item: Any) -> dict[str, Any]:
    return _pairs(item.attributes)


def _classes(item: Any) -> list[str | None]:
    return _strings(_attributes(item).get("class"))


def _string(item: Any) -> str | None:
    if item.value is None:
        return None
    try:
        return str(item.value.decode())
    except UnicodeDecodeError:
        return str(item.value.decode("cp1252", "replace"))


def _strings(item: Any) -> list[str | None]:
    if _kind(item) in ("INT", "REAL"):
        return _vector(item).cast(pa.string()).to_pylist()
    return [_string(element) for element in item.value] if _kind(item) == "STR" else []


def _vector(item: Any) -> pa.Array:
    return pa.array(np.ma.getdata(item.value), mask=np.ma.getmaskarray(item.value))


def _column(name: str, item: Any) -> RawColumn:
    attributes, classes = _attributes(item), _classes(item)
    if _kind(item) == "STR":
        return RawColumn(name, pa.array(_strings(item), pa.large_string()))
    # scale() returns a matrix of one column, which is as good as a vector.
    is_matrix = "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1
    if _kind(item) not in ("LGL", "INT", "REAL") or is_matrix:
        return RawColumn(name, pa.nulls(0))
    array = _vector(item)
    if "factor" in classes:
        levels = pa.array([None, *_strings(attributes["levels"])], pa.large_string())
        return RawColumn(name, pa.DictionaryArray.from_arrays(array, levels))
    if "Date" in classes or "POSIXct" in classes:
        unit = SECONDS_PER_DAY if "Date" in classes else 1.0
        return RawColumn(name, timestamps(array.to_numpy(zero_copy_only=False) * float(unit)))
    if "integer64" in classes:
        whole = np.asarray(item.value).view(np.int64)
        return RawColumn(name, pa.array(whole, mask=whole == np.iinfo(np.int64).min))
    # What haven keeps of a Stata or SPSS file: value labels, and codes that mean missing.
    numbers = {k: v.value for k, v in attributes.items() if _kind(v) in ("INT", "REAL")}
    if "na_values" in numbers or "na_range" in numbers:
        values = array.to_numpy(zero_copy_only=False)
        low, high = numbers.get("na_range", (np.inf, -np.inf))
        gaps = np.isin(values, numbers.get("na_values", [])) | ((values >= low) & (values <= high))
        array = pa.array(values, mask=gaps)
    if "labels" not in numbers:
        return RawColumn(name, array)
    texts = _strings(_attributes(attributes["labels"]).get("names"))
    labels = zip(
        np.ma.filled(numbers["labels"].astype(float), np.nan).tolist(), texts, strict=False
    )
    return RawColumn(name, array, {code: text for code, text in labels if text and code == code})
