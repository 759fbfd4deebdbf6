"""The two groups of a decomposition, as its estimators read them. Imports no JAX."""

from typing import NamedTuple, Protocol

import numpy as np

from quantinfer.engine.stats.groups import group_sums


class Group(NamedTuple):
    """One group's n rows, by ascending outcome."""

    name: str
    y: np.ndarray
    weights: np.ndarray
    # Each row's place among the distinct rows of covariates, `x` (U, p), which have an intercept.
    # If all are distinct, they are in the order of the rows.
    cells: np.ndarray
    x: np.ndarray
    # Each row's cluster, or without clusters its own place in the design.
    units: np.ndarray

    def masses(self, values: np.ndarray) -> np.ndarray:
        """Sum (K, n) values, such as weights, over the rows with the same covariates: (K, U)."""
        if len(self.x) == self.y.size:
            return values
        places = self.cells + len(self.x) * np.arange(len(values))[:, None]
        return group_sums(values, places, len(self.x))


class Counterfactuals(Protocol):
    """An estimator, fitted to the reference group and the other group."""

    def summaries(self, reference: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Run every step under K sets of positive weights, (K, n) for each group.

        The result is (K, T + M, 3 + 2P). It has the quantiles and measures of the reference group,
        of the counterfactual and of the other group. Then come any P parts of the step from the
        first to the second, and as many of the step from the second to the third. A sample in
        which a fit fails is NaN.
        """

    def seconds(self) -> float:
        """Estimate the seconds that one set of weights takes."""


def group_of(
    name: str, x: np.ndarray, y: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> Group:
    """Sort a group's rows, and find their distinct covariates.

    Covariates are often a few factors, so that a survey has only some hundred cells. Every step
    that reads no outcome then works on those.
    """
    order = np.argsort(y, kind="stable")
    x = np.ascontiguousarray(x[order])
    keys = x.view(np.dtype((np.void, x.itemsize * x.shape[1]))).ravel()
    _, firsts, cells = np.unique(keys, return_index=True, return_inverse=True)
    # In the order of their first rows, which no change of units alters.
    ranks = np.argsort(firsts)
    return Group(
        name, y[order], weights[order], np.argsort(ranks)[cells], x[firsts[ranks]], units[order]
    )
