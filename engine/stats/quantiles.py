"""Weighted means, empirical distribution functions and their quantiles."""

from typing import NamedTuple

import numpy as np

# A level this close to a step of the distribution function is on it: 10 * 0.3 is 3.
ON_STEP = 1e-11
# A product n·τ that exceeds an integer by less than this relative amount counts as that integer.
_ROUNDING = 1e-11


class Distribution(NamedTuple):
    """An empirical distribution function: sorted values, and the share at or below each."""

    values: np.ndarray  # ascending
    shares: np.ndarray  # cumulative

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles at `levels`, by the left-continuous inverse: R's type 1."""
        return self.values[np.searchsorted(self.shares, levels - ON_STEP)]

    def ranks(self, sample: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Evaluate the distribution function at values of its own sample."""
        return self.shares[np.searchsorted(self.values, sample + slack, side="right") - 1]


def empirical_distribution(values: np.ndarray, weights: np.ndarray | None) -> Distribution:
    """Return the empirical distribution function of a sample, with or without weights."""
    if weights is None:
        return Distribution(np.sort(values), np.arange(1, values.size + 1) / values.size)
    order = np.argsort(values)
    cumulative = _exact_cumsum(weights[order])
    return Distribution(values[order], cumulative / cumulative[-1])


def _exact_cumsum(values: np.ndarray) -> np.ndarray:
    """Return running sums with the rounding error of each addition (Knuth's two-sum) added back.

    A plain sum of a million weights is off by more than `ON_STEP`, and Windows and Apple's
    processors have no longer float to sum in.
    """
    sums = np.cumsum(values, dtype=float)
    before = np.append(0.0, sums[:-1])
    added = sums - before
    return sums + np.cumsum((before - (sums - added)) + (values - added))


def seconds_to_sort(n_rows: int) -> float:
    """Estimate the seconds that the empirical quantiles of so many rows take."""
    return 3e-5 + 3e-8 * n_rows


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the left-continuous quantiles (K, T) of weighted values (K, n), at (T,) levels."""
    order = np.argsort(np.where(weights > 0, values, np.inf), axis=1)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    wanted = cumulative[:, -1:] * (levels - ON_STEP)
    ranks = np.count_nonzero(cumulative[:, None] < wanted[:, :, None], axis=2)
    return np.take_along_axis(values, np.take_along_axis(order, ranks, axis=1), axis=1)


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean over the last axis, which stays with length 1; 0 with no weight."""
    totals = weights.sum(axis=-1)
    return (np.vecdot(values, weights) / np.where(totals > 0, totals, 1.0))[..., None]


def effective_rows(weights: np.ndarray) -> np.ndarray:
    """Return Kish's effective sample size, (Σw)² / Σw², over the last axis."""
    return weights.sum(axis=-1) ** 2 / np.maximum(np.vecdot(weights, weights), np.finfo(float).tiny)


class SortedSample(NamedTuple):
    """A sample sorted once, so that the quantiles of many subsets of it need no further sort.

    `values` ascend, and are those of the rows `order`. A row has one weight as a control, and one
    as treated.
    """

    order: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None  # (2, n)

    def quantiles(self, members: np.ndarray, levels: np.ndarray, arm: int) -> np.ndarray:
        """Return (B, L) quantiles of the subsets `members` (B, n), marked in sorted order."""
        levels = levels * (1 - _ROUNDING)
        if self.weights is not None:
            cumulative = np.cumsum(members * self.weights[arm, None], axis=1)
            return self.values[np.array([row.searchsorted(levels * row[-1]) for row in cumulative])]
        sizes = np.count_nonzero(members, axis=1)[:, None]
        ranks = np.ceil(sizes * levels[None]).astype(np.intp) - 1
        positions = np.flatnonzero(members)[np.cumsum(sizes, axis=0) - sizes + ranks]
        return self.values[positions % self.values.size]

    def arm_quantiles(
        self, treated: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the controls' and the treated's quantiles, for (B, n) assignments in row order."""
        members = treated.take(self.order, axis=1)
        return self.quantiles(~members, levels, 0), self.quantiles(members, levels, 1)


def sort_sample(values: np.ndarray, weights: np.ndarray | None) -> SortedSample:
    """Sort a sample with its weights, which are (n,), or (2, n) if they depend on the arm."""
    order = np.argsort(values, kind="stable")
    by_arm = None if weights is None else np.broadcast_to(weights[..., order], (2, order.size))
    return SortedSample(order, values[order], by_arm)
