"""Fits on subsamples of one size, whose small-sample biases cancel in a comparison.

A sample quantile's bias depends on the sample's size. So the larger of two arms is cut down to the
size of the smaller, and the estimate is the mean over such subsamples. The choice of subsamples
follows from the rows' canonical order alone, so no estimate depends on the job's seed.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammaln

from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.protocol import Curves
from quantinfer.engine.stats.quantiles import ON_STEP

# The number of subsamples is the ratio of the arms' sizes, within these bounds.
FEWEST, MOST = 4, 16
# The jackknife's halves come in this many complementary pairs.
SPLITS = 4
# A subsample with fewer rows than this for each term is too nearly singular to use.
ROWS_PER_TERM = 2
# With ties, nearly all subsamples can agree. Their mean is then a hair to one side in every
# cluster, which changes of sign read as an effect. So where this share agree, one is picked.
AGREEING = 2 / 3
# Likewise where the subsamples' quantiles have this skewness, as at the edge of a jittered tie.
LOPSIDED = 3.0
_GOLDEN = (math.sqrt(5) - 1) / 2
_BLOCK = 2**20


def subsamples(model: Regressions, subset: int) -> list[np.ndarray]:
    """List the rows of the subsamples that balance a subset's arms in size.

    There are none if the arms are equal already, or would be too small for the model.
    """
    if model.balancing is None:
        return []
    clusters = model.subsets[subset]
    rows = np.concatenate([np.arange(model.starts[k], model.starts[k + 1]) for k in clusters])
    random = np.random.default_rng(clusters)
    strata = np.zeros_like(rows) if model.groups is None else model.groups[rows].astype(np.intp)
    if model.balancing.cells is None:
        marks = _halves(model.x[rows, model.target], strata, random)
    else:
        cap = rows.size if model.balancing.caps is None else model.balancing.caps[clusters[0]]
        marks = _balanced(model.balancing.cells[rows], strata, cap, random)
    chosen = [rows[kept] for kept in marks]
    enough = model.x.shape[1] <= 2 or all(
        each.size >= ROWS_PER_TERM * model.x.shape[1] for each in chosen
    )
    return chosen if enough else []


def by_subset(
    owners: Sequence[tuple[Regressions, int]], counts: np.ndarray, fits: Curves
) -> Curves:
    """Combine fits into one curve for each subset, which has `counts` of them: its own, then its
    subsamples'.
    """
    firsts = np.cumsum(counts) - counts
    curves = fits.values[firsts]
    for index in np.flatnonzero(counts > 1).tolist():
        own = slice(firsts[index], firsts[index] + counts[index])
        curves[index] = combined(*owners[index], fits.values[own], fits.identified[own])
    return Curves(curves, np.logical_and.reduceat(fits.verified, firsts), fits.identified[firsts])


def combined(model: Regressions, subset: int, values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return a subset's bias-corrected curve, from (1 + S, T) `values`: its own, then its
    subsamples'.

    It is the subsamples' mean, or for a target with many values the jackknife. Where ties make most
    subsamples agree, a single fit is taken.
    """
    whole, parts, usable = values[0], values[1:], usable[1:]
    counts = usable.sum(axis=0)
    if model.balancing is None or not counts.all():
        return whole
    mean = np.where(usable, parts, 0.0).sum(axis=0) / counts
    slack = 1e-9 * (np.ptp(values) or 1.0)
    agreeing = (np.abs(parts - parts[:, None]) <= slack).sum(axis=0).max(axis=0)
    tied = agreeing >= AGREEING * len(parts)
    if model.balancing.cells is None:
        return np.where(tied, whole, 2 * whole - mean)
    picked = int(tie_break_uniform(model, subset) * len(parts))
    return np.where(tied & usable[picked], parts[picked], mean)


def tie_break_uniform(model: Regressions, subset: int) -> float:
    """Return a subset's own number in (0, 1), which picks a subsample where ties rule out their
    mean.

    Those of successive clusters are evenly spread, and need no seed.
    """
    return (0.5 + _GOLDEN * int(model.subsets[subset].sum())) % 1


def balanced_quantiles(
    y: np.ndarray, size: int, quantiles: np.ndarray, tie_break_uniform: float
) -> np.ndarray:
    """Return the exact mean of the quantiles of `y` over all its subsamples of one `size`.

    Each order statistic counts by its hypergeometric chance. Where that law is lopsided or mostly
    one value, the uniform number picks one instead.
    """
    ordered, n = np.sort(y), y.size
    ranks = np.maximum(np.ceil(size * (quantiles - ON_STEP)), 1).astype(np.intp)
    if size >= n:
        return ordered[ranks - 1]
    log_factorial = gammaln(np.arange(1, n + 1))
    skipped = np.arange(n - size + 1)
    shared = log_factorial[skipped] + log_factorial[skipped[::-1]]
    distinct = np.append(0, np.cumsum(ordered[1:] > ordered[:-1]))
    found = np.empty(ranks.size)
    for first in range(0, ranks.size, step := max(1, _BLOCK // n)):
        places = ranks[first : first + step, None] - 1 + skipped
        logs = log_factorial[places] + log_factorial[n - 1 - places] - shared
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        means = np.vecdot(chances, ordered[places])
        gaps = (ordered[places] - means[:, None]) / (ordered[-1] - ordered[0] or 1.0)
        squares = chances * gaps * gaps
        lopsided = np.abs(np.vecdot(squares, gaps)) > LOPSIDED * squares.sum(axis=1) ** 1.5
        for row in range(len(places) if distinct[-1] < n - 1 else 0):
            lopsided[row] |= np.bincount(distinct[places[row]], chances[row]).max() >= AGREEING
        picked = np.argmax(np.cumsum(chances, axis=1) >= tie_break_uniform, axis=1) + places[:, 0]
        found[first : first + step] = np.where(lopsided, ordered[picked], means)
    return found


def _balanced(
    cells: np.ndarray, strata: np.ndarray, cap: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield masks of subsamples in which the compared cells have one size, within each stratum.

    A window slides round each shuffled cell, so that its rows are used about equally often.
    """
    width = cells.max() + 2
    keys, owners, counts = np.unique(
        strata * width + cells + 1, return_inverse=True, return_counts=True
    )
    compared = keys % width > 0
    stratum = np.unique(keys // width, return_inverse=True)[1]
    smallest = np.full(keys.size, cap)
    np.minimum.at(smallest, stratum[compared], counts[compared])
    kept = np.where(compared, smallest[stratum], counts)
    if (kept == counts).all():
        return
    order = np.lexsort((random.random(cells.size), owners))
    ranks = np.empty(cells.size, np.intp)
    ranks[order] = np.arange(cells.size) - (np.cumsum(counts) - counts)[owners[order]]
    windows = min(max(math.ceil((counts / kept).max()), FEWEST), MOST)
    for window in range(windows):
        yield (ranks - (window * counts // windows)[owners]) % counts[owners] < kept[owners]


def _halves(
    target: np.ndarray, strata: np.ndarray, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield masks of complementary half-samples, for the jackknife.

    Neighbours in the target go to different halves, so that each half has the whole's design.
    """
    for _ in range(SPLITS):
        order = np.lexsort((random.random(target.size), target, strata))
        first = random.random((target.size + 1) // 2) < 0.5
        half = np.empty(target.size, bool)
        half[order] = np.column_stack([first, ~first]).ravel()[: target.size]
        yield half
        yield ~half
