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
    # R's NA is a signalling NaN, which would make NumPy warn at every operation.
    values[np.isnan(values)] = np.nan
    return values


def widened(array: pa.ChunkedArray) -> np.ndarray:
    """Cast float32 to float64 by way of its decimal form, so that 0.1 equals 0.1 as in a CSV."""
    values = floats(array)
    fractional = np.flatnonzero((values != np.floor(values)) & ~np.isnan(values))
    values[fractional] = floats(array.take(fractional).cast(pa.string()))
    return values


def timestamps(since_1970: np.ndarray, zone: str | None = None) -> pa.Array:
    """Turn seconds since 1970 into Arrow timestamps. Those beyond 100,000 years become null."""
    missing = ~(np.abs(since_1970) < 3e12)
    microseconds = np.round(np.where(missing, 0, since_1970) * 1e6).astype("int64")
    return pa.array(microseconds, pa.timestamp("us", zone), mask=missing)


def seconds(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Dates and times as seconds since 1970 in UTC, or durations as seconds."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    ticks, per_second = array.cast(pa.int64()), _TICKS_PER_SECOND[array.type.unit]
    if array.type.unit == "ns" and pa.types.is_timestamp(array.type):
        # Microseconds since 1970 still fit a float exactly.
        ticks, per_second = pc.divide(ticks, 1000), 10**6
    return floats(ticks) / per_second


def encode(
    array: pa.Array | pa.ChunkedArray, levels: pa.Array | None = None
) -> tuple[np.ndarray, pa.Array]:
    """Return codes for text, -1 for null, and their levels: those given, or by first appearance."""
    array = array.cast(pa.large_string())
    if levels is not None:
        codes = pc.index_in(array, levels)
    else:
        encoded = (
            array if hasattr(array, "chunks") else pa.chunked_array([array])
        ).dictionary_encode()
        if not encoded.num_chunks:
            return np.empty(0, dtype=np.int32), pa.array([], pa.large_string())
        levels = encoded.chunks[-1].dictionary
        codes = pa.chunked_array([chunk.indices for chunk in encoded.chunks])
    return codes.fill_null(-1).to_numpy(zero_copy_only=False), levels


def matches(texts: pa.Array | pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Flag the texts that hold a regular expression. Arrow's RE2 takes linear time on any input."""
    found = pc.match_substring_regex(texts, pattern).fill_null(False)
    return found.to_numpy(zero_copy_only=False)
