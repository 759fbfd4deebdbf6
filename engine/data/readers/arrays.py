"""From Arrow arrays to the NumPy arrays that a column holds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def floats(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Cast to float64, with NaN for null. Raises `ArrowInvalid` for text that is not a number."""
    values = np.empty(len(array))
    start = 0
    for chunk in getattr(array, "chunks", [array]):
        cast = pc.cast(chunk, pa.float64(), safe=False)
        values[start : start + len(chunk)] = cast.to_numpy(zero_copy_only=False)
        start += len(chunk)
    return values


def seconds(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Dates and times as seconds since 1970 in UTC, or durations as seconds."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    ticks, per_second = array.cast(pa.int64()), _TICKS_PER_SECOND[array.type.unit]
    if array.type.unit == "ns":
        # Microseconds since 1970 still fit a float exactly.
        ticks, per_second = pc.divide(ticks, 1000), 10**6
    return floats(ticks) / per_second


def encode(
    array: pa.Array | pa.ChunkedArray, levels: pa.Array | None = None
) -> tuple[np.ndarray, pa.Array]:
    """Code text by the given levels, or else by first appearance, with -1 for null."""
    array = array.cast(pa.large_string())
    if levels is not None:
        codes = pc.index_in(array, levels)
    else:
        encoded = pa.chunked_array(
            array.dictionary_encode() if hasattr(array, "chunks") else [array.dictionary_encode()]
        )
        if not encoded.num_chunks:
            return np.empty(0, dtype=np.int32), pa.array([], pa.large_string())
        levels = encoded.chunks[-1].dictionary
        codes = pa.chunked_array([chunk.indices for chunk in encoded.chunks])
    return codes.fill_null(-1).to_numpy(zero_copy_only=False), levels


def matches(texts: pa.Array | pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Which texts hold the pattern. Arrow's engine, RE2, takes linear time on any input."""
    found = pc.match_substring_regex(texts, pattern).fill_null(False)
    return found.to_numpy(zero_copy_only=False)
