"""Draws that may be larger than memory. They arrive a few at a time, and are read by quantiles."""

import tempfile
from collections.abc import Iterator
from typing import IO, Self

import numpy as np

# The numbers in one block of quantiles, unless a single quantile has more. The allocator reuses
# arrays of this size, where larger ones would be fresh memory each time.
BLOCK = 2**20
# Beyond this many blocks' worth of numbers, the draws wait in a file.
_BLOCKS_IN_MEMORY = 8
# Draws are turned this many numbers at a time, so that they stay in cache.
_TURNED_AT_ONCE = 2**15


def quantiles_at_once(n_draws: int, n_quantiles: int, n_terms: int) -> int:
    """Return the number of quantiles in a block."""
    return min(n_quantiles, max(1, BLOCK // max(1, n_draws * n_terms)))


def numbers_in_memory(n_numbers: int) -> int:
    """Return how many of a spool's numbers are kept in memory: all of them or none."""
    return n_numbers if n_numbers <= _BLOCKS_IN_MEMORY * BLOCK else 0


class Spool:
    """An array (B, T, p) of up to `n_draws` draws, in a temporary file if it is large.

    Each block has a stretch of the file. It is read and not mapped, since mapped pages would count
    as the worker's memory.
    """

    def __init__(self, n_draws: int, n_quantiles: int, n_terms: int, dtype: type = float) -> None:
        step = quantiles_at_once(n_draws, n_quantiles, n_terms)
        self._spans = [slice(t, min(t + step, n_quantiles)) for t in range(0, n_quantiles, step)]
        self._room, self._n_terms, self._length = n_draws, n_terms, 0
        self._dtype = np.dtype(dtype)
        self._file: IO[bytes] | None = None
        if numbers_in_memory(n_draws * n_quantiles * n_terms):
            self._held: np.ndarray = np.empty((n_quantiles, n_terms, n_draws), dtype)
        else:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()

    def __len__(self) -> int:
        return self._length

    def append(self, draws: np.ndarray) -> None:
        """Add draws (b, T, p) after those so far."""
        assert self._length + len(draws) <= self._room
        if self._file is None:
            _turn(draws, self._held[:, :, self._length :])
        else:
            for span in self._spans:
                self._file.seek(self._offset(span, self._length))
                self._file.write(draws[:, span].astype(self._dtype, copy=False).tobytes())
        self._length += len(draws)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block of quantiles, as a slice and a new array of all the draws at them."""
        for span in self._spans:
            yield span, self.block(span)

    def block(self, span: slice) -> np.ndarray:
        """Return a new array (B, t, p) of the draws at one of the blocks of quantiles.

        The draws of one estimate lie side by side in memory, which makes sums and quantiles over
        them several times faster.
        """
        if self._file is None:
            return self._held[span, :, : self._length].copy().transpose(2, 0, 1)
        block = np.empty((span.stop - span.start, self._n_terms, self._length), self._dtype)
        step = max(1, _TURNED_AT_ONCE // (len(block) * self._n_terms))
        self._file.seek(self._offset(span, 0))
        for first in range(0, self._length, step):
            some = block[:, :, first : first + step]
            draws = np.frombuffer(self._file.read(some.nbytes), self._dtype)
            _turn(draws.reshape(-1, *block.shape[:2]), some)
        return block.transpose(2, 0, 1)

    def _offset(self, span: slice, draw: int) -> int:
        """Return the byte at which a draw begins, within the stored block of a span of
        quantiles.
        """
        curves = self._room * span.start + draw * (span.stop - span.start)
        return self._dtype.itemsize * self._n_terms * curves


def _turn(draws: np.ndarray, into: np.ndarray) -> None:
    """Copy draws (b, t, p) to the start of an array (t, p, B)."""
    step = max(1, _TURNED_AT_ONCE // (draws.shape[1] * draws.shape[2]))
    for first in range(0, len(draws), step):
        some = draws[first : first + step]
        into[:, :, first : first + len(some)] = some.transpose(1, 2, 0)
