"""Quantiles, moments and inequality of a stack of weighted distributions."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.measures import Measure
from quantinfer.engine.stats.quantiles import ON_STEP


def summarise(
    values: np.ndarray,
    weights: np.ndarray,
    quantiles: Sequence[float],
    measures: Sequence[Measure] = (),
    logged: bool = False,
) -> np.ndarray:
    """Return the quantiles and then the measures, (K, T + M), of K weighted distributions.

    `weights` is (K, n), and `values` is (K, n), or (n,) if the distributions share them. The order
    is free. See `summarise_sorted` for the definitions.
    """
    order = np.argsort(values, axis=-1)
    values = np.take_along_axis(values, order, axis=-1)
    weights = np.take_along_axis(weights, np.atleast_2d(order), axis=-1)
    return summarise_sorted(values, weights, quantiles, measures, logged)


def summarise_sorted(
    values: np.ndarray,
    weights: np.ndarray,
    quantiles: Sequence[float],
    measures: Sequence[Measure] = (),
    logged: bool = False,
) -> np.ndarray:
    """Do as `summarise` for finite `values` that ascend. A distribution with no weight gives NaN.

    Quantiles are left-continuous (R's type 1), and the variance has no correction for degrees of
    freedom. If the values are `logged`, the Gini coefficient is that of their exponentials.
    """
    cumulative = np.cumsum(weights, axis=1)
    totals = np.where(cumulative[:, -1] > 0, cumulative[:, -1], np.nan)

    def at(levels: Sequence[float]) -> np.ndarray:
        """Return the quantiles (K, L) at some levels."""
        wanted = cumulative[:, -1:] * (np.asarray(levels) - ON_STEP)
        ranks = np.array(
            [row.searchsorted(own) for row, own in zip(cumulative, wanted, strict=True)]
        )
        return np.take_along_axis(np.atleast_2d(values), ranks, axis=1)

    columns = [at(quantiles)]
    for measure in measures:
        if measure.kind == "gap":
            columns.append(-np.diff(at(measure.levels), axis=1)[:, 0])
        elif measure.kind == "gini":
            columns.append(_gini(incomes(values, logged), weights, cumulative, totals))
        elif measure.kind == "mean":
            columns.append(np.vecdot(values, weights) / totals)
        else:
            means = np.vecdot(values, weights) / totals
            columns.append(np.vecdot((values - means[:, None]) ** 2, weights) / totals)
    return np.where(np.isnan(totals)[:, None], np.nan, np.column_stack(columns))


def recentred_influence(
    y: np.ndarray, shares: np.ndarray, kind: str, logged: bool = False
) -> np.ndarray:
    """Return each row's recentred influence (K, n) on the mean, the variance or the Gini.

    `y` ascends, and each sample's `shares` (K, n) sum to 1. The functions are y, (y - μ)² and
    (E|y - Y| - G y) / μ, and the mean of each is its measure.
    """
    if kind == "mean":
        return np.broadcast_to(y, shares.shape)
    if kind == "variance":
        return (y - np.vecdot(y, shares)[:, None]) ** 2
    y = incomes(y, logged)
    distances, means = summed_distances(y, shares), np.vecdot(y, shares)[:, None]
    means = np.where(means > 0, means, np.nan)
    gini = np.vecdot(distances, shares)[:, None] / (2 * means)
    return (distances - gini * y) / means


def summed_distances(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σⱼ wⱼ |yᵢ - yⱼ| for each row i, (K, n), of values that ascend and any weights."""
    below, amounts = np.cumsum(weights, axis=1), np.cumsum(weights * y, axis=1)
    return y * (2 * below - below[:, -1:]) - (2 * amounts - amounts[:, -1:])


def incomes(values: np.ndarray, logged: bool) -> np.ndarray:
    """Return what the Gini coefficient is taken of, up to a scale that it does not depend on."""
    return np.exp(values - values.max(axis=-1, keepdims=True)) if logged else values


def _gini(
    values: np.ndarray, weights: np.ndarray, cumulative: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Return E|Y - Y'| / 2 E[Y], which is E[Y (2F - 1)] / E[Y] with F at the middle of its steps.

    It is NaN unless the mean is positive.
    """
    amounts = values * weights
    sums = amounts.sum(axis=1)
    ranked = np.vecdot(amounts, 2 * cumulative - weights) / totals
    return ranked / np.where(sums > 0, sums, np.nan) - 1
