"""Draws that may be larger than memory. They arrive a few at a time, and are read by quantiles."""

import io
import tempfile
from collections.abc import Iterator
from typing import Self

import numpy as np

# The numbers in one block of quantiles, unless a single quantile has more.
BLOCK = 2**22


def quantiles_at_once(n_draws: int, n_quantiles: int, n_terms: int) -> int:
    """Count the quantiles whose draws make one block."""
    return min(n_quantiles, max(1, BLOCK // max(1, n_draws * n_terms)))


class Spool:
    """An array (B, T, p) of up to `n_draws` draws, in a temporary file if it is several blocks.

    Each block has a stretch of the file. It is read and not mapped, since mapped pages would count
    as the worker's memory.
    """

    def __init__(self, n_draws: int, n_quantiles: int, n_terms: int, dtype: type = float) -> None:
        step = quantiles_at_once(n_draws, n_quantiles, n_terms)
        self._spans = [slice(t, min(t + step, n_quantiles)) for t in range(0, n_quantiles, step)]
        self._room, self._n_terms, self._length = n_draws, n_terms, 0
        self._dtype = np.dtype(dtype)
        small = step == n_quantiles
        self._file = io.BytesIO() if small else tempfile.TemporaryFile()  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self._length

    def append(self, draws: np.ndarray) -> None:
        """Add draws (B, T, p) after those already held."""
        assert self._length + len(draws) <= self._room
        for span in self._spans:
            self._seek(span, self._length)
            self._file.write(draws[:, span].astype(self._dtype, copy=False).tobytes())
        self._length += len(draws)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block of quantiles, as a slice and a new array of all the draws at them."""
        for span in self._spans:
            block = np.empty((self._length, span.stop - span.start, self._n_terms), self._dtype)
            self._seek(span, 0)
            self._file.readinto(block.reshape(-1).data)
            yield span, block

    def _seek(self, span: slice, draw: int) -> None:
        """Move to where a draw's values at a block of quantiles begin."""
        curves = self._room * span.start + draw * (span.stop - span.start)
        self._file.seek(self._dtype.itemsize * self._n_terms * curves)
