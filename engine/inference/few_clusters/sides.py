"""One- and two-sided decisions from counts of arrangements.

Both papers test `less` by applying the test of `greater` to the negated estimates, and run both
at half the level for `two_sided`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.details import Histogram
from quantinfer.engine.inference.pvalues import tail_count

SIGNS = {"greater": (1,), "less": (-1,), "two_sided": (1, -1)}
# Odd, so that zero, a common value of a statistic, lies inside a bin.
BINS = 61
# Studentising magnifies no quantile more than this many times as much as the noisiest.
MOST_MAGNIFIED = 20


class Level(NamedTuple):
    """How counts of arrangements become p-values and decisions, for one alternative and level.

    A side's p-value is `factor` times the share of `size` arrangements that are as extreme.
    """

    signs: tuple[int, ...]
    size: int
    factor: int
    allowed: int  # the largest count that rejects

    def p_value(self, count: int) -> float:
        """Return the p-value when `count` arrangements are as extreme as the data."""
        return min(1.0, self.factor * int(count) / self.size)


def level(alternative: str, alpha: float, size: int, averaged: bool = False) -> Level:
    """Return the `Level` of a test over `size` arrangements.

    Two sides double a p-value. One that is `averaged` over matchings is doubled once more, by
    Rüschendorf's inequality.
    """
    signs = SIGNS[alternative]
    factor = len(signs) * (2 if averaged else 1)
    # The factor is a power of two, so dividing by it rounds nothing.
    return Level(signs, size, factor, tail_count(size, alpha / factor))


def floored(scales: np.ndarray, ties: float) -> np.ndarray:
    """Raise small studentising scales to a floor, so that what is nearly zero is not blown up.

    Quantiles run along the first axis.
    """
    return np.maximum(scales, np.maximum(scales.max(axis=0) / MOST_MAGNIFIED, 1e3 * ties or 1.0))


def decisive_side(counts: Sequence[int], statistics: Sequence[float], ties: float) -> int:
    """Return the position of the side with the smaller p-value, or else the clearly larger
    statistic.
    """
    if counts[0] != counts[-1]:
        return int(counts[-1] < counts[0])
    return int(statistics[-1] > statistics[0] + ties)


def bin_counts(statistics: np.ndarray, reach: float) -> np.ndarray:
    """Count statistics in equal bins from -reach to reach; the end bins take what lies beyond."""
    # The nudge keeps a value on an edge in one bin whatever its last bits are.
    bins = statistics * (BINS / (2 * reach)) + (BINS / 2 + 1e-6)
    bins = np.minimum(np.maximum(bins, 0.0), BINS - 1.0)
    return np.bincount(bins.astype(np.intp).ravel(), minlength=BINS)


def histogram(counts: np.ndarray, reach: float) -> Histogram:
    """Return the counts of `bin_counts` as a histogram, without the empty bins at either end."""
    first, last = np.flatnonzero(counts)[[0, -1]]
    edges = (np.arange(first, last + 2) - BINS / 2) * (2 * reach / BINS)
    return Histogram(edges=edges.tolist(), counts=counts[first : last + 1].tolist())
