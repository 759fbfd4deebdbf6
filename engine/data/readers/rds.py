"""R data frames, from .rds files and from .RData files."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import SECONDS_PER_DAY
from quantinfer.engine.data.messages import listing
from quantinfer.engine.data.readers.arrays import floats, timestamps
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.compression import check_size
from quantinfer.engine.data.readers.dates import utc_notice
from quantinfer.engine.data.readers.encoding import Decoder
from quantinfer.engine.data.readers.r_objects import NA_INTEGER, Kind, RObject, parse

# Parsed, a number takes about twice its size on disk and a short text five times.
_GROWTH = 8
_NUMBERS = (Kind.INTEGER, Kind.REAL)


def read_rds(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    """Read the data frame of an .rds or .RData file. Of several, the option `sheet` names one."""
    check_size(_GROWTH * path.stat().st_size, limits)
    root = parse(path.read_bytes(), _Expander(limits))
    vectors = _Vectors(Decoder(options.encoding))
    # An .RData file is a list of named objects, which take the place of a workbook's sheets.
    objects = root.named if root.kind == Kind.PAIRS else {b"": root}
    frames = {
        vectors.decode(name): item for name, item in objects.items() if _is(item, b"data.frame")
    }
    if not frames:
        message = "The R file holds no data frame. Save one with saveRDS(as.data.frame(x), file)."
        raise InputError("unsupported_format", message)
    name = options.sheet if len(frames) > 1 else next(iter(frames))
    if name not in frames:
        message = f"The R file holds {listing(list(frames))}. Name one in the option `sheet`."
        raise InputError("unknown_sheet", message, "sheet")
    columns = list(vectors.columns(frames[name]))
    n_rows = max((len(column.array) for column in columns), default=0)
    unsupported = pa.nulls(n_rows, pa.list_(pa.null()))
    whole = [c if len(c.array) == n_rows else RawColumn(c.name, unsupported) for c in columns]
    return Raw(whole, Reading(format="rds", sheet=name or None), vectors.decode.warnings)


class _Expander:
    """Expands R's compact vectors, such as 1:n, within the limits: a few bytes can mean
    any size.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits, self._cells = limits, 0

    def __call__(self, form: bytes, state: RObject) -> RObject:
        """Return the vector that a compact `form` and its `state` stand for."""
        if form.startswith(b"compact"):
            length, start, step = state.value
            self._cells += abs(int(length))
            self._limits.enforce_shape(abs(int(length)), 1)
            self._limits.enforce("max_cells", self._cells, "The data have at least {} cells")
            return RObject(Kind.REAL, start + step * np.arange(int(length)))
        # The others hold a whole vector, or the numbers of which as.character() was taken.
        is_wrapped = form.startswith((b"wrap_", b"deferred_string"))
        return state.value[0] if is_wrapped else RObject(Kind.NULL)


def _is(item: RObject, name: bytes) -> bool:
    """Whether an R object has this class."""
    classes = item.attributes.get(b"class")
    return classes is not None and classes.kind == Kind.TEXT and name in classes.value


class _Vectors(NamedTuple):
    """Converts the vectors of an R data frame to raw columns."""

    decode: Decoder

    def columns(self, frame: RObject) -> Iterator[RawColumn]:
        """Yield a data frame's columns, with their names and labels."""
        for name, item in zip(self._texts(frame, b"names"), frame.value, strict=True):
            label = next(iter(self._texts(item, b"label")), None)
            yield self._column(name or "", item)._replace(label=label)

    def _array(self, item: RObject | None) -> pa.Array:
        """Convert a vector of text, numbers or logicals to Arrow. Any other gives an
        empty array.
        """
        if item is not None and item.kind == Kind.TEXT:
            texts = pa.array(item.value, pa.large_binary()).dictionary_encode()
            levels = pa.array(map(self.decode, texts.dictionary.to_pylist()), pa.large_string())
            return levels.take(texts.indices)
        if item is None or item.kind not in (Kind.LOGICAL, *_NUMBERS):
            return pa.nulls(0)
        gaps = np.isnan(item.value) if item.kind == Kind.REAL else item.value == NA_INTEGER
        return pa.array(item.value != 0 if item.kind == Kind.LOGICAL else item.value, mask=gaps)

    def _texts(self, item: RObject, attribute: bytes) -> list[str | None]:
        """Return an attribute of an object as a list of texts, empty if it has none."""
        texts = self._array(item.attributes.get(attribute)).cast(pa.large_string())
        return list(texts.to_pylist())

    def _column(self, name: str, item: RObject) -> RawColumn:
        """Convert one vector by its class: a factor, dates, 64-bit integers or labelled numbers."""
        attributes = item.attributes
        # scale() returns a matrix of one column, which is as good as a vector.
        if b"dim" in attributes and np.prod(attributes[b"dim"].value[1:]) != 1:
            return RawColumn(name, pa.nulls(0))
        if _is(item, b"integer64"):
            whole = item.value.view(np.int64)
            return RawColumn(name, pa.array(whole, mask=whole == np.iinfo(np.int64).min))
        array = self._without_user_missing(self._array(item), attributes)
        if item.kind not in _NUMBERS:
            return RawColumn(name, array)
        if _is(item, b"factor"):
            levels = pa.array([None, *self._texts(item, b"levels")], pa.large_string())
            return RawColumn(name, pa.DictionaryArray.from_arrays(array.cast(pa.int32()), levels))
        if _is(item, b"Date"):
            return RawColumn(name, timestamps(floats(array) * SECONDS_PER_DAY))
        if _is(item, b"POSIXct"):
            zone = next(iter(self._texts(item, b"tzone")), None) or None
            notice = None if zone else utc_notice(name, "no zone stated")
            return RawColumn(name, timestamps(floats(array), zone), notice=notice)
        labels = attributes.get(b"labels")
        if labels is None or labels.kind not in _NUMBERS:
            return RawColumn(name, array)
        pairs = zip(self._array(labels).to_pylist(), self._texts(labels, b"names"), strict=False)
        return RawColumn(name, array, {float(c): t for c, t in pairs if t and c is not None})

    def _without_user_missing(self, array: pa.Array, attributes: dict[bytes, RObject]) -> pa.Array:
        """Apply the codes that haven keeps from an SPSS file as meaning a missing value."""
        codes, ends = (self._array(attributes.get(key)) for key in (b"na_values", b"na_range"))
        if not len(codes) and not len(ends):
            return array
        array = array.cast(pa.float64()) if pa.types.is_integer(array.type) else array
        gaps = pc.is_in(array, codes.cast(array.type))
        if len(ends):
            low, high = ends.cast(array.type)
            gaps = pc.or_(gaps, pc.and_(pc.greater_equal(array, low), pc.less_equal(array, high)))
        return pc.if_else(gaps, None, array)
