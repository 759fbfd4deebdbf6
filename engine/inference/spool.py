"""Draws that may be larger than memory. They arrive a few at a time, and are read by quantiles."""

import math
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
        self._held: list[np.ndarray] = []
        if not numbers_in_memory(n_draws * n_quantiles * n_terms):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()

    def __len__(self) -> int:
        return self._length

    def append(self, draws: np.ndarray) -> None:
        """Add draws (b, T, p) after those so far. They must not be changed afterwards."""
        assert self._length + len(draws) <= self._room
        if self._file is None:
            self._held.append(draws)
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
        block = np.empty((span.stop - span.start, self._n_terms, self._length), self._dtype)
        first = 0
        for draws in self._pieces(span, max(1, _TURNED_AT_ONCE // (len(block) * self._n_terms))):
            block[:, :, first : first + len(draws)] = draws.transpose(1, 2, 0)
            first += len(draws)
        return block.transpose(2, 0, 1)

    def _pieces(self, span: slice, step: int) -> Iterator[np.ndarray]:
        """Yield the draws at a block of quantiles in order, at most `step` at a time."""
        for draws in self._held:
            for first in range(0, len(draws), step):
                yield draws[first : first + step, span]
        if self._file is not None:
            shape = span.stop - span.start, self._n_terms
            self._file.seek(self._offset(span, 0))
            for first in range(0, self._length, step):
                size = min(step, self._length - first) * math.prod(shape) * self._dtype.itemsize
                yield np.frombuffer(self._file.read(size), self._dtype).reshape(-1, *shape)

    def _offset(self, span: slice, draw: int) -> int:
        """Return the byte at which a draw begins, within the stored block of a span of
        quantiles.
        """
        curves = self._room * span.start + draw * (span.stop - span.start)
        return self._dtype.itemsize * self._n_terms * curves
