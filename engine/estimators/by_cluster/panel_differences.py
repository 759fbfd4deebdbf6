"""Quantile difference in differences: Callaway and Li (2019)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.estimators.protocol import Curves, FitsSubsets
from quantinfer.engine.stats.quantiles import empirical_distribution, seconds_to_sort

# Changes over time that differ by this share of the outcome's size differ only by rounding.
ROUNDING = 8 * np.finfo(float).eps


class Panel(NamedTuple):
    """Outcomes in three periods of units that are sorted by cluster."""

    outcomes: np.ndarray  # (units, 3): two periods before treatment, then one after
    weights: np.ndarray | None
    starts: np.ndarray  # (clusters + 1,)
    subsets: np.ndarray  # (pairs, 2): a treated and a control cluster

    def cluster(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return one cluster's outcomes (3, units), and its units' weights."""
        rows = slice(self.starts[index], self.starts[index + 1])
        return self.outcomes[rows].T, None if self.weights is None else self.weights[rows]


def _effects(panel: Panel, pairs: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Estimate the quantile effect on the treated from each pair: Hagemann (2023), Example 3.6.

    Equation (3.3) prints the control group's distribution of the last outcome before treatment.
    Callaway and Li (2019), whose estimator it is, take the treated group's, and so does this.
    """
    trends = {}
    for control in np.unique(pairs[:, 1]):
        (_, before, after), weights = panel.cluster(control)
        trends[control] = empirical_distribution(after - before, weights)
    effects = np.empty((len(pairs), quantiles.size))
    for treated in np.unique(pairs[:, 0]):
        (first, before, after), weights = panel.cluster(treated)
        slack = ROUNDING * max(np.abs(first).max(), np.abs(before).max())
        change_ranks = empirical_distribution(before - first, weights).ranks(before - first, slack)
        level_ranks = empirical_distribution(first, weights).ranks(first)
        levels = empirical_distribution(before, weights).quantiles(level_ranks)
        observed = empirical_distribution(after, weights).quantiles(quantiles)
        for row in np.flatnonzero(pairs[:, 0] == treated):
            untreated = levels + trends[pairs[row, 1]].quantiles(change_ranks)
            effects[row] = observed - empirical_distribution(untreated, weights).quantiles(
                quantiles
            )
    return effects


class PanelDifferences(FitsSubsets[Panel]):
    """Estimates the quantile effect on the treated from each pair of a treated and a control
    cluster.
    """

    def seconds_per_subset(self, model: Panel, n_quantiles: int) -> float:
        """Estimate the seconds that one pair takes."""
        return seconds_to_sort(int(np.diff(model.starts)[model.subsets].sum(axis=1).mean()))

    def fit_subsets(
        self, requests: Sequence[tuple[Panel, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the quantile effects in the chosen pairs of each panel."""
        return [
            Curves.exact(_effects(panel, panel.subsets[chosen], quantiles))
            for panel, chosen in requests
        ]


ESTIMATOR = PanelDifferences()
