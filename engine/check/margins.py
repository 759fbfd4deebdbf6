"""The law of one row's outcome: the errors' shape, their spread, and the values that are tied."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from quantinfer.engine.check.regression import MeanRegression
from quantinfer.engine.stats.groups import group_means

# A tie matters once its share nears sqrt(τ(1 - τ) / n): these many rows, times the root of n.
_TIE = 0.15
# Spread is taken to be equal unless the data deny it at this level.
_EVIDENCE = 0.01
# No row's spread is less than this share of the mean spread.
_LEAST_SPREAD = 0.2
# Normal scores never reach this.
_FAR = 10.0
# Kolmogorov's critical value at 10%, and the most rounds in which a fit is refined.
_KOLMOGOROV, _REFINEMENTS = 1.22, 4


def normal_grid(size: int) -> np.ndarray:
    """Return `size` evenly spread quantiles of the standard normal law."""
    return np.asarray(ndtri((np.arange(size) + 0.5) / size))


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace values by the normal quantiles of their ranks. Tied values share the mean."""
    codes = np.unique(values, return_inverse=True)[1]
    scores = np.empty(values.size)
    scores[np.argsort(codes)] = normal_grid(values.size)
    return group_means(scores, codes)


def is_tied(y: np.ndarray) -> bool:
    """Return whether the outcome's commonest value has enough rows that drawn outcomes must be tied
    too.
    """
    return bool(np.unique(y, return_counts=True)[1].max() > max(2, _TIE * np.sqrt(y.size)))


class Curve(NamedTuple):
    """A rising function, linear between its knots."""

    knots: np.ndarray
    values: np.ndarray

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """Evaluate the function."""
        return np.asarray(np.interp(at, self.knots, self.values))


def shape_of(errors: np.ndarray) -> Curve:
    """Return the errors' smoothed quantile function, as a curve from normal scores to errors.

    The knots are far fewer than the rows, since the gaps between neighbouring errors would give a
    ragged density. A gap or a peak gets more. Beyond the data, each tail goes on as it ended.
    """
    reach = float(-ndtri(1 / (errors.size + 1)))
    knots = np.linspace(-reach, reach, max(3, round(1.4 * reach * errors.size**0.25) + 1))
    ordered, scores = np.sort(errors), ndtri(np.arange(1, errors.size + 1) / (errors.size + 1))
    values = np.interp(knots, scores, ordered)
    rise = (_FAR - reach) / (knots[2] - knots[0])
    lowest = values[0] - rise * (values[2] - values[0])
    highest = values[-1] + rise * (values[-1] - values[-3])
    for _ in range(_REFINEMENTS):
        knots = np.union1d(knots, _misfits(knots, scores, ordered))
    values = np.interp(knots, scores, ordered)
    return Curve(np.r_[-_FAR, knots, _FAR], np.r_[lowest, values, highest])


def _misfits(knots: np.ndarray, scores: np.ndarray, ordered: np.ndarray) -> list[float]:
    """Return the worst-fitted score between each two knots where Kolmogorov's test objects."""
    implied = np.interp(ordered, np.interp(knots, scores, ordered), knots)
    gaps = np.abs(ndtr(implied) - ndtr(scores)) * scores.size
    return [
        scores[start + gaps[start:stop].argmax()]
        for start, stop in pairwise(np.searchsorted(scores, knots))
        if stop > start and gaps[start:stop].max() > _KOLMOGOROV * np.sqrt(stop - start)
    ]


class RankDiscretizer(NamedTuple):
    """Turns a continuous outcome into the observed value of the same rank."""

    edges: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        """Map continuous values to the observed values of the same ranks."""
        places = np.interp(latent, self.edges, np.arange(self.edges.size))
        step = np.minimum(places.astype(np.intp), self.lows.size - 1)
        return self.lows[step] + (places - step) * (self.highs - self.lows)[step]


def fit_discretizer(observed: np.ndarray, latent: np.ndarray) -> RankDiscretizer:
    """Return the map from `latent` values to the `observed` ones of the same rank.

    A mass point keeps its share. A value that stands alone spreads to the next such value.
    """
    values, counts = np.unique(observed, return_counts=True)
    shares = np.r_[0, counts.cumsum()] / observed.size
    edges = np.interp(shares * (latent.size - 1), np.arange(latent.size), np.sort(latent))
    alone = np.append((counts[:-1] == 1) & (counts[1:] == 1), False)
    return RankDiscretizer(edges, values, np.where(alone, np.roll(values, -1), values))


def linear_spread(
    errors: np.ndarray, x: np.ndarray, tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's relative spread, with and without what the tested columns add to it.

    It is linear in the regressors, so that every quantile of the outcome is too.
    """
    sizes, equal = np.abs(errors), np.ones(errors.size)
    sizes = np.minimum(sizes, np.quantile(sizes, 0.98))
    regression = MeanRegression(x, None)
    left = regression.residuals(sizes)
    explained = sizes - sizes.mean() - left
    if not regression.rank or not left.any():
        return equal, equal
    evidence = explained @ explained * regression.df / (left @ left)
    if evidence <= chdtri(regression.rank, _EVIDENCE):
        return equal, equal
    full = explained / sizes.mean() * (1 - regression.rank / evidence)
    null = regression.without(full, tested)
    null -= null.mean()
    shrunk = min(1.0, (_LEAST_SPREAD - 1) / min(full.min(), null.min()))
    return 1 + shrunk * full, 1 + shrunk * null


def group_spreads(errors: np.ndarray, groups: np.ndarray, alike: list[np.ndarray]) -> np.ndarray:
    """Return each group's relative spread, shrunk towards 1 as far as chance explains it.

    `alike` are scores of equal spread that are as dependent as the errors: they show what chance
    does. Normal scores keep a long tail from passing for spread. They understate it, hence rounds.
    """
    df = np.bincount(groups) - 1
    spreads, count = np.ones(df.size), np.count_nonzero(df) - 1
    if count < 1:
        return spreads

    def excess(scores: np.ndarray) -> np.ndarray:
        """Return each group's variance over the pooled variance, less 1."""
        squares = np.bincount(groups, (scores - group_means(scores, groups)) ** 2)
        return np.asarray(squares / np.maximum(df, 1) * df.sum() / squares.sum() - 1)

    # A variance of independent normal scores has the relative variance 2 / freedom.
    noise = max(2.0, float(np.mean([df @ excess(each) ** 2 for each in alike])) / count)
    for _ in range(_REFINEMENTS):
        found = excess(normal_scores(errors / spreads[groups]))
        evidence = df @ found**2 / noise
        if not evidence > chdtri(count, _EVIDENCE):
            break
        between = (evidence - count) / df.sum() * df
        spreads *= np.maximum(np.sqrt(1 + found * between / (between + 1)), _LEAST_SPREAD)
    return spreads
