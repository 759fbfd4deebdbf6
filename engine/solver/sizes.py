"""Array sizes. JAX traces and compiles a function for each size, so there are few of them."""

import math
from typing import Any

import numpy as np

# Copying fewer bytes than this costs less than aligning them.
_SMALL = 2**16
# To bound memory, a call of the solver takes about this many numbers in draws, or in designs.
_DRAW_NUMBERS, _DESIGN_NUMBERS = 2**22, 2**20


def padded_rows(count: int) -> int:
    """Round up to one of two sizes an octave, or of four where padding costs real time."""
    if count <= 128:
        return 128
    return _round_up(count, 2 if count <= 2048 else 4)


def padded_groups(count: int) -> int:
    """Round the number of groups up to one of four sizes an octave, and at least 8 if any."""
    return max(8, _round_up(count, 4)) if count else 0


def padded_run(count: int) -> int:
    """Round the size of the largest group up to a multiple of 8, with two sizes an octave."""
    return 8 * _round_up(max(1, -(-count // 8)), 2)


def draws_per_call(n_factors: int, n_coordinates: int) -> int:
    """Return how many draws fit in the memory of one call, as a power of two.

    Each holds `n_factors` random weights, and 8 copies of its `n_coordinates` coefficients at all
    the quantiles together.
    """
    return power_of_two(_DRAW_NUMBERS // (n_factors + 8 * n_coordinates))


def problems_per_call(n_rows: int, n_columns: int) -> int:
    """Count the problems of this size whose designs fit one call of the solver."""
    return max(1, _DESIGN_NUMBERS // (n_rows * (n_columns + 1)))


def capacity(count: int) -> int:
    """Round the length of a batch axis up to 1, 16, or a greater power of two."""
    return 1 if count == 1 else max(16, 2 * power_of_two(count - 1))


def lengthened(values: np.ndarray, lengths: tuple[int, ...]) -> np.ndarray:
    """Fill the leading axes up with zeros."""
    if values.shape[: len(lengths)] == lengths:
        return values
    longer = zeros(lengths + values.shape[len(lengths) :], values.dtype)
    longer[tuple(map(slice, values.shape))] = values
    return longer


def block(values: np.ndarray, firsts: tuple[int, ...], lengths: tuple[int, ...]) -> np.ndarray:
    """Return so many entries of each leading axis from the first, filled up with zeros."""
    spans = (slice(first, first + length) for first, length in zip(firsts, lengths, strict=True))
    return lengthened(values[tuple(spans)], lengths)


def aligned(values: np.ndarray) -> np.ndarray:
    """Return the array, or a copy if it is large and JAX could not read it in place.

    JAX would make that copy in its pool of threads, and wait for ever if called from the only one.
    """
    if values.nbytes < _SMALL or (values.flags.c_contiguous and values.ctypes.data % 64 == 0):
        return values
    copy = zeros(values.shape, values.dtype)
    copy[...] = values
    return copy


def zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Return an array that JAX can read in place, which needs 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALL:
        return np.zeros(shape, dtype)
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def power_of_two(limit: int) -> int:
    """Return the largest power of two up to `limit`, and at least 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)


def _round_up(count: int, per_octave: int) -> int:
    """Round up to one of `per_octave` sizes between successive powers of two."""
    step = max(1, power_of_two(count - 1) // per_octave)
    return -(-count // step) * step
