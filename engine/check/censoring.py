"""What a censored outcome may have been, so that outcomes can be drawn and then censored alike."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from quantinfer.engine.check.regression import MeanRegression

_ROUNDS = 30
_MOST_CORRELATED = 0.9


def uncensored(
    y: np.ndarray,
    points: np.ndarray,
    regression: MeanRegression,
    clusters: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each censored row from a normal tail beyond its point, and refit, for some rounds.

    This is the stochastic EM algorithm of a Tobit model. A row leans as its cluster's others do.
    """
    sides = (y >= points[:, 1]).astype(float) - (y <= points[:, 0])
    rows, latent = np.flatnonzero(sides), y.copy()
    for _ in range(_ROUNDS):
        left = regression.residuals(latent)
        spread = np.sqrt(left @ left / max(regression.freedom, 1))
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
