"""Weighted distances of a process from its null, and the statistics made of them."""

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from quantinfer.api_schemas.specs.base import Alternative
from quantinfer.engine.inference.pvalues import Decision

# Below this eigenvalue, the inverse of a correlation matrix is mostly rounding error.
_SINGULAR = 1e-12
# A tail probability that underflows is reported as this, because a p-value is never zero.
SMALLEST_P_VALUE = float(np.finfo(float).tiny)


def covariances(deviations: np.ndarray) -> np.ndarray:
    """Return the sample covariance (T, p, p) of draws (B, T, p) at each quantile."""
    centred = (deviations - deviations.sum(axis=0) / len(deviations)).swapaxes(0, 1)
    return centred.swapaxes(1, 2) @ centred / (len(deviations) - 1)


def inverse_roots(covariance: np.ndarray, alternative: Alternative) -> np.ndarray:
    """Return matrices A (T, h, h) with |A v|² = v' covariance⁻¹ v; NaN where there is no inverse.

    A one-sided test must keep the sign of each restriction, so it only divides by their spreads.
    """
    variances = covariance.diagonal(axis1=1, axis2=2)
    spreads = np.sqrt(np.where(variances > 0, variances, np.nan))
    roots = np.eye(spreads.shape[1]) / spreads[:, None, :]
    if alternative != "two_sided" or spreads.shape[1] == 1:
        return roots
    correlation = np.nan_to_num(covariance / spreads[:, :, None] / spreads[:, None, :])
    values, vectors = np.linalg.eigh(correlation)
    values = np.where(values > _SINGULAR, values, np.nan)
    return (vectors / np.sqrt(values)[:, None, :]).swapaxes(1, 2) @ roots


def distances(process: np.ndarray, roots: np.ndarray, alternative: Alternative) -> np.ndarray:
    """Reduce a process (..., T, h) to its distance from zero at each quantile, (..., T)."""
    # With the draws last, each sum runs over many numbers and not over a few restrictions.
    by_draw = process.reshape(-1, *process.shape[-2:]).transpose(1, 2, 0)
    weighted = np.einsum("tij,tjb->tib", roots, np.ascontiguousarray(by_draw))
    if len(by_draw[0]) == 1:
        # With millions of draws, a further array costs more than the arithmetic.
        signed = {"two_sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
        found = signed(weighted, out=weighted)[:, 0]
    elif alternative == "two_sided":
        found = np.sqrt(np.einsum("tib,tib->tb", weighted, weighted))
    else:
        found = (weighted if alternative == "greater" else -weighted).max(axis=1)
    return found.T.reshape(process.shape[:-1])


def over_quantiles(distance: np.ndarray, statistic: str) -> np.ndarray:
    """Return the sup or the Cramér-von Mises statistic of distances (..., T)."""
    if statistic == "sup":
        return distance.max(axis=-1)
    return (np.maximum(distance, 0) ** 2).mean(axis=-1)


def decide_normal(distance: float, rank: int, alternative: Alternative, alpha: float) -> Decision:
    """Return the decision on a distance by the normal law, or on its square by the chi-square if
    two-sided.
    """
    if alternative == "two_sided":
        p_value, critical = chdtrc(rank, distance**2), np.sqrt(chdtri(rank, alpha))
    else:
        p_value, critical = ndtr(-distance), -ndtri(alpha)
    p_value = max(float(p_value), SMALLEST_P_VALUE)
    return Decision(p_value, float(critical), p_value <= alpha)
