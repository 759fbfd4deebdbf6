"""Tests that the tested estimates are the same in every subgroup, at every quantile.

Subgroups that share clusters are correlated, in either direction: girls and boys of one school may
gain together, or compete. Both tests take that correlation from the clusters themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtr

from quantinfer.engine.inference.multiple_testing import benjamini_hochberg
from quantinfer.engine.inference.wald import SMALLEST_P_VALUE

# A difference whose error is below this share of the estimates' own errors has none.
_ROUNDING = 1e-7


class SubgroupCurve(NamedTuple):
    """One subgroup's K tested estimates: each restriction at each quantile."""

    estimates: np.ndarray  # (K,)
    std_errors: np.ndarray  # (K,), NaN for an estimate that cannot be compared
    n_obs: int
    df: float  # of the standard errors
    errors: np.ndarray | None = None  # (B, K): shared draws, NaN where one was lost
    sampled_share: float | None = None  # of the clusters, in draws that are subsamples
    # Each cluster's part (C, K) in the estimates' errors, and ids (C,) that all subgroups share.
    scores: np.ndarray | None = None
    clusters: np.ndarray | None = None


def by_draws(curves: Sequence[SubgroupCurve], independent: bool) -> tuple[float, np.ndarray] | None:
    """Return the largest studentised distance of a subgroup from the subgroups' mean, and the same
    in each draw (B,). None if nothing can be compared.

    The mean weighs subgroups by their rows. A draw that any subgroup has lost is NaN.
    """
    estimates, std_errors = _stacked(curves)
    errors = np.array([each.errors for each in curves])
    kept = ~np.isnan(errors).all(axis=2).any(axis=0)
    compared = np.isfinite(estimates + std_errors)
    compared &= np.count_nonzero(compared, axis=0) > 1
    if not compared.any() or np.count_nonzero(kept) < 2:
        return None
    weights = compared * np.array([[each.n_obs] for each in curves])
    weights = weights / np.maximum(weights.sum(axis=0), 1)
    estimates = np.where(compared, estimates, 0.0)
    errors = np.where(compared[:, None], errors[:, kept], 0.0)

    gaps = estimates - (weights * estimates).sum(axis=0)
    drawn = errors - np.einsum("sk,sbk->bk", weights, errors)
    spreads = own_spreads = drawn.std(axis=1, ddof=1)
    if not independent and len({each.sampled_share for each in curves}) > 1:
        spreads = np.maximum(spreads, _spreads_of_equal_subsamples(curves, errors, weights))
    compared &= own_spreads > _ROUNDING * std_errors
    if not compared.any():
        return None
    statistics = np.full(kept.size, np.nan)
    drawn /= np.where(compared, own_spreads, np.inf)[:, None]
    statistics[kept] = np.abs(drawn, out=drawn).max(axis=(0, 2))
    return float(np.max(np.abs(gaps[compared]) / spreads[compared])), statistics


def _spreads_of_equal_subsamples(
    curves: Sequence[SubgroupCurve], errors: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the errors (S, K) of the distances from the mean, had all subsamples one size.

    A subsample of a share f lies within one of a larger share g, which multiplies the correlation
    of their draws by √(f (1 - g) / (g (1 - f))). That is undone here.
    """
    shares = np.array([each.sampled_share for each in curves], dtype=float)
    odds = shares / (1 - shares)
    shrinkage = np.sqrt(np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds))
    variances = np.empty(weights.shape)
    for k, own in enumerate(weights.T):
        covariance = np.cov(errors[:, :, k]) / shrinkage
        variances[:, k] = covariance.diagonal() - 2 * covariance @ own + own @ covariance @ own
    return np.asarray(np.sqrt(np.maximum(variances, 0.0)))


def by_standard_errors(curves: Sequence[SubgroupCurve], independent: bool) -> float | None:
    """Return the p-value of t tests of each pair of subgroups at each quantile, combined by Simes's
    (1986) rule. None if nothing can be compared.

    A pair has the fewer of its two degrees of freedom. With the clusters' own estimates for scores,
    these are the tests of Ibragimov and Müller (2010, 2016).
    """
    estimates, std_errors = _stacked(curves)
    first, second = np.triu_indices(len(curves), 1)
    correlations = 0.0 if independent else _correlations(curves, first, second)
    one, other = std_errors[first], std_errors[second]
    variances = one**2 + other**2 - 2 * correlations * one * other
    gaps = np.abs(estimates[first] - estimates[second])
    compared = np.isfinite(gaps) & (variances > _ROUNDING**2 * (one**2 + other**2))
    if not compared.any():
        return None
    dfs = np.array([each.df for each in curves])
    df = np.broadcast_to(np.minimum(dfs[first], dfs[second])[:, None], gaps.shape)[compared]
    p_values = 2 * stdtr(df, -gaps[compared] / np.sqrt(variances[compared]))
    return max(float(benjamini_hochberg(p_values).min()), SMALLEST_P_VALUE)


def _correlations(
    curves: Sequence[SubgroupCurve], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Return the correlation (pairs, K) of two subgroups' estimates: that of their scores.

    Where one has no scores it is -1, at which a difference varies most.
    """
    found = np.full((first.size, curves[0].estimates.size), -1.0)
    scored = [
        (place, each.clusters, each.scores)
        for place, each in enumerate(curves)
        if each.scores is not None and each.clusters is not None
    ]
    if len(scored) < 2:
        return found
    counts = np.zeros(len(curves) + 1, int)
    for place, clusters, _ in scored:
        counts[place + 1] = clusters.size
    columns = np.unique(np.concatenate([each[1] for each in scored]), return_inverse=True)[1]
    scores = np.concatenate([each[2] for each in scored])
    matrix = csr_array((np.zeros(columns.size), columns, counts.cumsum()))
    for k in range(found.shape[1]):
        matrix.data[:] = scores[:, k]
        products = (matrix @ matrix.T).toarray()
        lengths = np.sqrt(products.diagonal())
        scales = lengths[first] * lengths[second]
        np.divide(products[first, second], scales, out=found[:, k], where=scales > 0)
    return found


def _stacked(curves: Sequence[SubgroupCurve]) -> tuple[np.ndarray, np.ndarray]:
    """Return the subgroups' estimates and standard errors, each (S, K)."""
    estimates = np.array([each.estimates for each in curves])
    return estimates, np.array([each.std_errors for each in curves])
