"""Whether the clusters' quantiles share a small-sample bias, and which rows to match if they do.

However small it is in one cluster, a shared bias does not average out, and a test reads it as an
effect. It is gauged here from the design alone, in standard errors of the mean over clusters.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.by_cluster.joined import Joined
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
        return float(in_errors([self], contrast, quantiles)[0])


def in_errors(
    biases: Sequence[Bias], contrast: np.ndarray, quantiles: Sequence[float]
) -> np.ndarray:
    """Do as `Bias.in_errors` for each of several samples. `contrast` has all their subsets."""
    *fields, _ = zip(*biases, strict=True)
    steps, curvature, variance = map(np.concatenate, fields)
    firsts = np.cumsum([0, *(len(each.variance) for each in biases[:-1])])
    total, levels = partial(np.add.reduceat, indices=firsts), np.array(quantiles)
    sizes = np.abs(total(contrast[:, None] * steps))
    sizes += np.abs(total(contrast * curvature))[:, None] / 2
    variances = total(contrast**2 * variance)[:, None] * levels * (1 - levels)
    varies = variances.all(axis=1, keepdims=True)
    return np.asarray((sizes / np.sqrt(np.where(varies, variances, np.inf))).max(axis=1))


def estimate_bias(
    model: Regressions, quantiles: Sequence[float], related: np.ndarray | None = None
) -> Bias:
    """Estimate each subset's small-sample bias from the sizes of the cells that the target
    compares.

    `related` are dummies that, with the target, mark those cells. By default they are found.
    """
    alone = Joined([model])
    if not alone.two_valued[0]:
        return of_doses(alone, len(quantiles))[0]
    high = alone.target == alone.extremes[1]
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


def of_doses(joined: Joined, n_quantiles: int) -> list[Bias]:
    """Estimate each sample's bias of a slope on a many-valued target, which grows with the
    target's skewness.
    """
    model, target = joined.model, joined.target
    firsts, sizes = model.starts[:-1], np.diff(model.starts)
    gaps = target - (np.add.reduceat(target, firsts) / sizes).repeat(sizes)
    widest = np.maximum.reduceat(np.abs(gaps), joined.first_rows)
    gaps /= np.where(widest > 0, widest, 1.0).repeat(joined.n_rows)
    squared = gaps * gaps
    squares, cubes = (
        np.add.reduceat(power, firsts)[model.subsets].sum(axis=1)
        for power in (squared, squared * gaps)
    )
    variance = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 1e-18)
    steps = np.zeros((len(squares), n_quantiles))
    curvature, jackknife = cubes * variance**2, SizeBalancing(None)
    return [
        Bias(steps[own], curvature[own], variance[own], jackknife) for own in joined.own_subsets
    ]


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
