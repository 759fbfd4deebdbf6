"""Each cluster's part in the curves' errors, which the draws multiply. With none, a row is one."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from quantinfer.engine.formula import Design
from quantinfer.engine.inference.randomness import uniforms
from quantinfer.engine.inference.shared_draws import SharedUnits
from quantinfer.engine.methods.distribution.regression import (
    DIFFERENCE,
    TREATED,
    ThresholdRegression,
)

# After the three curves come the scores of the difference with the null imposed.
NULL = 3
# More clusters than this share multipliers, each with a random sign of its own. Their multipliers
# stay uncorrelated, and the draws' cost and memory no longer grow with the data.
MOST_MULTIPLIERS = 2048
# The numbers in one block of thresholds, or of draws.
CELLS = 2**19
# A cluster that a fit absorbs whole has a score of rounding noise, which must not be scaled up.
_LEAST_KEPT = 0.01
# A standard error below this share of the loadings' length is rounding noise.
_ROUNDING = 1e-9


class ClusterScores(NamedTuple):
    """The clusters' scores at K thresholds, for M multipliers, and their variances."""

    directions: np.ndarray  # (M, 4, K), of unit or zero length along the first axis
    variances: np.ndarray  # (4, K), cluster-robust
    # (3, K), were all rows alike in variance and in correlation within their cluster. An arm in
    # which a rare outcome happens not to occur has no variance of its own, but has this one.
    pooled_variances: np.ndarray
    pooled_shares: np.ndarray  # (K,), of all rows at or below the threshold
    df: np.ndarray  # (3,), one less than the clusters that a curve in effect rests on
    shared: SharedUnits | None  # the M multipliers, in a member of a family


def cluster_scores(
    design: Design,
    regression: ThresholdRegression,
    thresholds: np.ndarray,
    seed: int,
    leverage_corrected: bool,
    shared: SharedUnits | None = None,
) -> ClusterScores:
    """Sum each cluster's part in the error of each curve at each threshold.

    With `leverage_corrected`, each score is scaled up by what the fit has taken from it.
    """
    n_rows, weights = design.y.size, regression.controls.weights
    codes = np.arange(n_rows) if design.clusters is None else design.clusters.codes
    by_cluster = csr_array((np.ones(n_rows), (codes, np.arange(n_rows))))
    arm, difference = regression.loadings[TREATED], regression.loadings[DIFFERENCE]
    in_arm, in_target = by_cluster @ arm, by_cluster @ (difference * regression.own)
    kept = np.ones((3, 1))
    if leverage_corrected:
        kept = np.stack([1 - in_arm, *_kept(regression, by_cluster, codes, in_target)])
    scales = np.maximum(kept, _LEAST_KEPT)[..., None] ** -0.5
    if shared is None:
        sharing = _sharing(by_cluster.shape[0], seed)
    else:
        sharing, shared = _sharing_in_family(shared, seed)
    pairs = np.sum((by_cluster @ weights) ** 2) - weights @ weights

    directions, variances, moments = [], [], []
    step = max(1, CELLS // n_rows)
    for start in range(0, thresholds.size, step):
        below = (design.y[None] <= thresholds[start : start + step, None]).astype(float)
        null = regression.controls.residuals(below)
        free = null - np.outer(below @ difference, regression.own)
        treated = scales[0] * (by_cluster @ ((below - (below @ arm)[:, None]) * arm[None]).T)
        imposed = scales[1] * (by_cluster @ (null * difference[None]).T)
        effect = scales[2] * (by_cluster @ (free * difference[None]).T)
        scores = (treated - effect, treated, effect, imposed)
        directions.append([sharing @ each for each in scores])
        variances.append([np.einsum("gk,gk->k", each, each) for each in scores])
        products = np.sum((by_cluster @ (free * weights[None]).T) ** 2, axis=0)
        products -= free**2 @ weights**2
        moments.append([below @ weights, null**2 @ weights, products])

    totals, squares, products = np.concatenate(moments, axis=1)
    variance = squares / (n_rows - design.n_parameters + 1)
    covariance = np.clip(products / max(pairs, 1.0), 0.0, variance)
    alone = np.sum(regression.loadings**2, axis=1)
    together = np.sum((by_cluster @ regression.loadings.T) ** 2, axis=0)
    sizes = (by_cluster @ np.abs(regression.loadings).T) ** 2
    robust = np.concatenate(variances, axis=1)
    robust[robust < _ROUNDING**2 * alone[DIFFERENCE]] = 0.0
    joined = np.concatenate(directions, axis=2).swapaxes(0, 1)
    lengths = np.linalg.norm(joined, axis=0)
    return ClusterScores(
        joined / np.where((robust > 0) & (lengths > 0), lengths, np.inf)[None],
        robust,
        np.outer(alone, variance - covariance) + np.outer(together, covariance),
        totals / n_rows,
        sizes.sum(axis=0) ** 2 / np.sum(sizes**2, axis=0) - 1,
        shared,
    )


def _kept(
    regression: ThresholdRegression, by_cluster: csr_array, codes: np.ndarray, in_target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of a score's variance that the fit leaves, without and with the target.

    It is exact for independent errors. For two arms of whole clusters it is Bell and McCaffrey's
    correction, and a fixed effect that lies within one cluster takes nothing.
    """
    weights, groups = regression.controls.weights, regression.controls.groups
    loadings, taken = regression.loadings[DIFFERENCE], np.zeros(in_target.size)
    if groups is not None:
        taken += csr_array((loadings, (codes, groups))).power(2) @ (
            1 / np.bincount(groups, weights)
        )
    for column in regression.controls.basis:
        taken += (by_cluster @ (loadings * column)) ** 2
    whole = np.maximum(in_target / (weights @ regression.own**2), np.finfo(float).tiny)
    without = 1 - np.minimum(taken, whole) / whole
    return without, without - in_target


def _sharing(n_clusters: int, seed: int) -> csr_array:
    """Return the sparse map from clusters to multipliers. Many clusters share one, with random
    signs.
    """
    index, signs = np.arange(n_clusters), np.ones(n_clusters)
    if n_clusters > MOST_MULTIPLIERS:
        signs[uniforms(seed, "shared multipliers", 0, 1, n_clusters)[0] < 0.5] = -1.0
    return csr_array((signs, (index % MOST_MULTIPLIERS, index)))


def _sharing_in_family(shared: SharedUnits, seed: int) -> tuple[csr_array, SharedUnits]:
    """Return the same map for a member of a family, and the places of its multipliers.

    A cluster has the same multiplier and the same sign in every member.
    """
    signs = np.ones(shared.places.size)
    if max(shared.n_common, shared.n_own) > MOST_MULTIPLIERS:
        signs[shared.uniforms(seed, "shared multipliers", 0, 1)[0] < 0.5] = -1.0
    folded, index = shared.folded(MOST_MULTIPLIERS)
    return csr_array((signs, (index, np.arange(index.size)))), folded
