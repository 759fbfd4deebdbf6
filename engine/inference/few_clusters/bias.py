"""Whether the clusters' quantiles share a small-sample bias, and which rows to match if they do.

However small it is in one cluster, a shared bias does not average out, and a test reads it as an
effect. It is gauged here from the design alone, in standard errors of the mean over clusters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.by_cluster.regressions import Regressions, SizeBalancing
from quantinfer.engine.stats.groups import is_dummy
from quantinfer.engine.stats.quantiles import ON_STEP

# Dummies beyond this many that are nested in the target, or exclude it, are ordinary controls.
_MOST_RELATED = 12


class Bias(NamedTuple):
    """The small-sample bias of each subset's estimate, on the scale of the outcome's ranks."""

    steps: np.ndarray  # (P, T): from taking an order statistic, whose mean rank is k / (n + 1)
    curvature: np.ndarray  # (P,): from the bend of the quantile function, up to a factor
    variance: np.ndarray  # (P,), over τ(1 - τ)
    balancing: SizeBalancing  # what would remove it

    def in_errors(self, contrast: np.ndarray, quantiles: Sequence[float]) -> float:
        """Return the bias of a weighted sum of the subsets' estimates, in standard errors, at its
        worst quantile.
        """
        levels = np.array(quantiles)
        size = np.abs(contrast @ self.steps) + abs(contrast @ self.curvature) / 2
        variance = (contrast**2 @ self.variance) * levels * (1 - levels)
        return float((size / np.sqrt(variance)).max()) if variance.all() else 0.0


def estimate_bias(
    model: Regressions, quantiles: Sequence[float], related: np.ndarray | None = None
) -> Bias:
    """Estimate each subset's small-sample bias from the sizes of the cells that the target
    compares.

    `related` are dummies that, with the target, mark those cells. By default they are found.
    """
    target = model.x[:, model.target]
    high = target == target.max()
    if not (high | (target == target.min())).all():
        return _of_doses(model, len(quantiles))
    cells, signs = _cells(high, _related(model, high) if related is None else related)
    n_clusters = model.starts.size - 1
    owners = np.arange(n_clusters).repeat(np.diff(model.starts))
    counts = np.bincount(owners * signs.size + cells, minlength=n_clusters * signs.size)
    sizes = np.maximum(counts.reshape(n_clusters, -1)[model.subsets].sum(axis=1), 1)
    levels = np.array(quantiles)[:, None, None]
    ranks = np.ceil(sizes * (levels - ON_STEP)) / (sizes + 1) - levels
    effects = _effects_per_cluster(model, owners)
    balancing = SizeBalancing(np.where(signs[cells] == 0, -1, cells))
    return Bias(
        effects * (ranks @ signs).T,
        effects * (1 / sizes) @ signs,
        (1 / sizes) @ signs**2,
        balancing,
    )


def rank_matched_sizes(sizes: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Return each cluster's size, capped at that of the cluster with the same rank on the other
    side.
    """
    caps = sizes.copy()
    for side in (treated, ~treated):
        own, other = np.flatnonzero(side), np.sort(sizes[~side])
        places = ((np.arange(own.size) + 0.5) * other.size / own.size).astype(np.intp)
        caps[own[np.argsort(sizes[own], kind="stable")]] = other[places]
    return np.minimum(caps, sizes)


def _related(model: Regressions, high: np.ndarray) -> np.ndarray:
    """Return the dummies (n, k) among the controls that are other arms, or factors of an
    interaction.
    """
    found = [
        column == 1
        for index, column in enumerate(model.x.T)
        if index != model.target
        and is_dummy(column)
        and np.count_nonzero(np.bincount(2 * high + (column == 1))) == 3
    ]
    return np.array(found[:_MOST_RELATED], bool).reshape(-1, high.size).T


def _cells(high: np.ndarray, related: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cell among the dummies' combinations, and each cell's weight in the
    target's coefficient.
    """
    if high.all():
        return np.zeros(high.size, np.intp), np.ones(1)
    powers = 2 ** np.arange(1 + related.shape[1])
    keys = high + related @ powers[1:]
    present = np.flatnonzero(np.bincount(keys))
    dummies = np.column_stack([present[:, None] & powers > 0, np.ones(present.size)])
    return np.searchsorted(present, keys), np.linalg.pinv(dummies)[0].round(9)


def _effects_per_cluster(model: Regressions, owners: np.ndarray) -> float:
    """Return the mean number of fixed effects in a cluster, by which they multiply the bias."""
    if model.groups is None:
        return 1.0
    n_clusters = model.starts.size - 1
    return np.unique(model.groups.astype(np.int64) * n_clusters + owners).size / n_clusters


def _of_doses(model: Regressions, n_quantiles: int) -> Bias:
    """Estimate the bias of a slope on a many-valued target, which grows with the
    target's skewness.
    """
    target, firsts, sizes = model.x[:, model.target], model.starts[:-1], np.diff(model.starts)
    gaps = target - (np.add.reduceat(target, firsts) / sizes).repeat(sizes)
    gaps /= np.abs(gaps).max() or 1.0
    squares, cubes = (
        np.add.reduceat(power, firsts)[model.subsets].sum(axis=1)
        for power in (gaps * gaps, gaps * gaps * gaps)
    )
    variance = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 1e-18)
    steps = np.zeros((len(squares), n_quantiles))
    return Bias(steps, cubes * variance**2, variance, SizeBalancing(None))


def balance_if_biased(
    model: Regressions, balancing: SizeBalancing, size: float, balance: bool
) -> tuple[Regressions, list[Notice]]:
    """Turn size balancing on if the bias, of `size` standard errors, matters.

    Without `balance`, as in the papers, the model is left alone and a harmful bias is warned of.
    """
    if balance:
        return model._replace(balancing=balancing if size > rules.NEGLIGIBLE_BIAS else None), []
    message = (
        "The groups that are compared differ in size, so their quantiles differ in bias, alike in "
        "every cluster. The paper's test reads that as an effect. Remove `as_published`."
    )
    return model, [
        Notice(code="unequal_arms", message=message)
    ] if size > rules.HARMFUL_BIAS else []
