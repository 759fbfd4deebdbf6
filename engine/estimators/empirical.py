"""Estimates that are made of empirical distribution functions and need no linear program."""

from typing import NamedTuple

import numpy as np

# A level this close to a step of the distribution function is on it: 10 * 0.3 is 3.
ON_STEP = 1e-11
# Changes over time that differ by this share of the outcome's size differ only by rounding.
ROUNDING = 8 * np.finfo(float).eps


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


class Panel(NamedTuple):
    """Outcomes in three periods of units that are sorted by cluster."""

    outcomes: np.ndarray  # (units, 3): two periods before treatment, then one after
    weights: np.ndarray | None
    starts: np.ndarray  # (clusters + 1,)
    pieces: np.ndarray  # (pairs, 2): a treated and a control cluster

    def cluster(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        rows = slice(self.starts[index], self.starts[index + 1])
        return self.outcomes[rows].T, None if self.weights is None else self.weights[rows]


def quantile_differences_in_differences(
    panel: Panel, pairs: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    """Estimate the quantile effect on the treated from each pair: Hagemann (2023), Example 3.6.

    Equation (3.3) prints the control group's distribution of the last outcome before treatment.
    Callaway and Li (2019), whose estimator it is, take the treated group's, and so does this.
    """
    trends = {}
    for control in np.unique(pairs[:, 1]):
        (_, before, after), weights = panel.cluster(control)
        trends[control] = distribution(after - before, weights)
    effects = np.empty((len(pairs), quantiles.size))
    for treated in np.unique(pairs[:, 0]):
        (first, before, after), weights = panel.cluster(treated)
        slack = ROUNDING * max(np.abs(first).max(), np.abs(before).max())
        change_ranks = distribution(before - first, weights).ranks(before - first, slack)
        level_ranks = distribution(first, weights).ranks(first)
        levels = distribution(before, weights).quantiles(level_ranks)
        observed = distribution(after, weights).quantiles(quantiles)
        for row in np.flatnonzero(pairs[:, 0] == treated):
            untreated = levels + trends[pairs[row, 1]].quantiles(change_ranks)
            effects[row] = observed - distribution(untreated, weights).quantiles(quantiles)
    return effects
