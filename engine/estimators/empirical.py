"""Empirical distribution functions and their quantiles, which need no linear program."""

from typing import NamedTuple

import numpy as np

# A level this close to a step of the distribution function is on it: 10 * 0.3 is 3.
ON_STEP = 1e-11


class Distribution(NamedTuple):
    values: np.ndarray  # ascending
    shares: np.ndarray  # cumulative

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Take the left-continuous inverse: R's type 1."""
        return self.values[np.searchsorted(self.shares, levels - ON_STEP)]

    def ranks(self, sample: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Evaluate the distribution function at values of its own sample."""
        return self.shares[np.searchsorted(self.values, sample + slack, side="right") - 1]


def distribution(values: np.ndarray, weights: np.ndarray | None) -> Distribution:
    if weights is None:
        return Distribution(np.sort(values), np.arange(1, values.size + 1) / values.size)
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order], dtype=np.longdouble)
    return Distribution(values[order], (cumulative / cumulative[-1]).astype(float))


def seconds(n_rows: int) -> float:
    """Estimate the time that the quantiles of this many rows take."""
    return 3e-5 + 3e-8 * n_rows
