"""Least squares and Tobit fits of the outcome, from which `check` builds its model of it."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from quantinfer.engine.stats.least_squares import LeastSquares

_ROBUST_STEPS = 10
_CLIPPED_AT = (0.2, 0.8)
_ROUNDS = 30
_MOST_CORRELATED = 0.9


class MeanRegression(LeastSquares):
    """Unweighted least squares on columns `x` and fixed effects, with a robust variant."""

    def __init__(self, x: np.ndarray, groups: np.ndarray | None) -> None:
        super().__init__(x, None, groups)
        self.x = x

    def robust_fit(self, y: np.ndarray) -> np.ndarray:
        """Return Huber's fitted values, which a long tail does not blur as it does small groups'
        means.
        """
        left = self.residuals(y)
        for _ in range(_ROBUST_STEPS):
            clipped = np.clip(left, *np.quantile(left, _CLIPPED_AT))
            left -= clipped - self.residuals(clipped)
        return y - left

    def without(self, fitted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Subtract from fitted values what the marked columns add to them."""
        return fitted - self.x[:, columns] @ self.coefficients(fitted)[columns]


def uncensored(
    y: np.ndarray,
    points: np.ndarray,
    regression: MeanRegression,
    clusters: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Impute the censored rows' outcomes, by the stochastic EM algorithm of a Tobit model.

    Each is drawn from a normal tail beyond its point, and the model is refitted, for some rounds. A
    row leans as its cluster's others do.
    """
    sides = (y >= points[:, 1]).astype(float) - (y <= points[:, 0])
    rows, latent = np.flatnonzero(sides), y.copy()
    for _ in range(_ROUNDS):
        left = regression.residuals(latent)
        spread = np.sqrt(left @ left / max(regression.df, 1))
        if not spread:
            break
        leaning, share = _from_neighbours(left, clusters)
        means, spreads = (latent - left + leaning)[rows], spread * np.sqrt(1 - share[rows])
        beyond = log_ndtr(sides[rows] * (means - y[rows]) / spreads)
        latent[rows] = means - sides[rows] * spreads * ndtri_exp(
            beyond - rng.exponential(size=rows.size)
        )
    return latent


def _from_neighbours(left: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Predict each residual from the rest of its cluster. Return too the share explained."""
    if clusters is None:
        return np.zeros((2, left.size))
    others = np.bincount(clusters)[clusters] - 1
    sums = np.bincount(clusters, left)[clusters] - left
    correlation = np.clip(left @ sums / max(others.sum(), 1) / left.var(), 0, _MOST_CORRELATED)
    weight = correlation / (1 + (others - 1) * correlation)
    return np.stack([weight * sums, weight * correlation * others])
