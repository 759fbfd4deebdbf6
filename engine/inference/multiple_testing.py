"""Adjusted p-values, which bound the chance of any false rejection in a family of tests."""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.inference.pvalues import TIE_TOLERANCE


def bonferroni(p_values: np.ndarray) -> np.ndarray:
    """Return each p-value times their number, up to 1."""
    return np.minimum(p_values * p_values.size, 1.0)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return Holm's (1979) step-down p-values: the k-th smallest of m is multiplied by
    m - k + 1.
    """
    order = np.argsort(p_values, kind="stable")
    return _stepped_down(p_values[order] * np.arange(p_values.size, 0, -1), order)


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
