"""Adjusted p-values, for a family of tests.

Benjamini and Hochberg's bound the expected share of rejections that are false. The others bound the
chance of any false rejection.
"""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.inference.pvalues import TIE_TOLERANCE

# Scores of tied statistics differ by rounding, which standardising enlarges.
_TIED_SCORES = 100 * TIE_TOLERANCE


def bonferroni(p_values: np.ndarray) -> np.ndarray:
    """Return each p-value times their number, up to 1."""
    return np.minimum(p_values * p_values.size, 1.0)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return Holm's (1979) step-down p-values: the k-th smallest of m is multiplied by
    m - k + 1.
    """
    order = np.argsort(p_values, kind="stable")
    return _stepped_down(p_values[order] * np.arange(p_values.size, 0, -1), order)


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's (1995) step-up p-values: the k-th smallest of m is
    multiplied by m / k. The least of them is Simes's (1986) p-value for all the hypotheses.
    """
    order = np.argsort(p_values, kind="stable")
    scaled = p_values[order] * p_values.size / np.arange(1, p_values.size + 1)
    adjusted = np.empty(order.size)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted


# The adjustments that need nothing but the p-values.
FROM_P_VALUES = {"bonferroni": bonferroni, "holm": holm, "benjamini_hochberg": benjamini_hochberg}


def romano_wolf(statistics: Sequence[float], draws: Sequence[np.ndarray]) -> np.ndarray:
    """Return Romano and Wolf's (2016) step-down p-values, for tests that reject for large values.

    `draws` holds each test's statistic (B,) in draws that all the tests share, with NaN for a draw
    that a test has lost. The most significant test is compared with the most significant of all in
    each draw, the next with that of the rest, and so on. Significance is measured by `_scores`.
    """
    scores = [_scores(*each) for each in zip(statistics, draws, strict=True)]
    order = np.argsort([-each[0] for each in scores], kind="stable")
    largest, ascending = np.full(scores[0].size, -np.inf), np.empty(order.size)
    for rank in reversed(range(order.size)):
        own = scores[order[rank]]
        np.maximum(largest, own, out=largest)
        as_large = np.count_nonzero(largest >= own[0] - _TIED_SCORES)
        ascending[rank] = as_large / np.count_nonzero(np.isfinite(largest))
    return _stepped_down(ascending, order)


def _scores(statistic: float, draws: np.ndarray) -> np.ndarray:
    """Put a statistic and then its draws on a scale that all tests share, with -∞ for a lost draw.

    The score is minus the number of values that are at least as large, as in a p-value, so a test
    with a long tail takes no power from the others. That alone could not tell m tests' largest
    values apart, and no adjusted p-value would be below about m / B. So the standardised value,
    squeezed into (-1/2, 1/2), is added.
    """
    values = np.append(statistic, draws)
    usable = ~np.isnan(values)
    kept = values[usable]
    smaller = np.searchsorted(np.sort(kept), kept - TIE_TOLERANCE * np.abs(kept))
    standardised = (kept - kept.mean()) / (kept.std() or 1.0)
    scores = np.full(values.size, -np.inf)
    scores[usable] = (smaller - kept.size) * (values.size / kept.size)
    scores[usable] += np.arctan(standardised) / np.pi
    return scores


def westfall_young(p_values: np.ndarray, references: Sequence[np.ndarray]) -> np.ndarray:
    """Return Westfall and Young's (1993) step-down p-values, for independently permuted samples.

    `references` are each sample's permutation distribution. The law of the smallest p-value over
    all combinations of their permutations is a product, and needs no further draws.
    """
    order = np.argsort(p_values, kind="stable")
    ascending = p_values[order]
    none_as_small = np.ones(p_values.size)
    for rank, subgroup in enumerate(order):
        attainable = _own_p_values(references[subgroup])
        as_small = np.searchsorted(attainable, ascending[: rank + 1], "right") / attainable.size
        none_as_small[: rank + 1] *= 1 - as_small
    return _stepped_down(np.maximum(1 - none_as_small, ascending), order)


def _own_p_values(reference: np.ndarray) -> np.ndarray:
    """Return, ascending, the p-value that each permutation would have had as the observed one."""
    ordered = np.sort(reference)
    smaller = np.searchsorted(ordered, ordered - TIE_TOLERANCE * np.maximum(np.abs(ordered), 1.0))
    return (ordered.size - smaller[::-1]) / ordered.size


def _stepped_down(ascending: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Make adjusted p-values rise with the raw ones, cap them at 1, and undo their
    sorting `order`.
    """
    adjusted = np.empty(order.size)
    adjusted[order] = np.minimum(np.maximum.accumulate(ascending), 1.0)
    return adjusted
