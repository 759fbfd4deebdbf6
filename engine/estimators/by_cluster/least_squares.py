"""Least squares in each cluster or pair of clusters, which also gives the rank of each."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from quantinfer.engine.estimators.by_cluster.regressions import (
    STACK,
    Regressions,
    stacks,
    target_last,
)
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets
from quantinfer.engine.formula.collinearity import cross_products
from quantinfer.engine.stats.groups import demeaned

# An eigenvalue of the columns' cosines above this rules collinearity out, rounding and all.
WELL_CONDITIONED = 1e-7


class LinearFits(NamedTuple):
    """The least squares fits of P subsets."""

    kept: np.ndarray  # (P, p), bool: the target's column says whether it is identified
    coefficient: np.ndarray  # (P,), of the target


def independent_columns(regressions: Regressions) -> np.ndarray:
    """Mark, for each subset, the columns (P, p) that are not collinear with those before them.

    Cross-products alone settle it where they leave no doubt.
    """
    x, starts, subsets = regressions.x, regressions.starts, regressions.subsets
    if regressions.groups is None and max(len(subsets), len(starts)) * x.shape[1] ** 2 <= STACK:
        with np.errstate(all="ignore"):
            own = cross_products(x, starts)
            # This has a Cholesky factor just when the cosines' eigenvalues are all large enough.
            shrunk = own[subsets].sum(axis=1) * _shrinkage(x.shape[1])
            with suppress(np.linalg.LinAlgError):
                if math.isfinite(np.linalg.cholesky(shrunk).sum()):
                    return np.ones(shrunk.shape[:2], bool)
    return least_squares(regressions).kept


@lru_cache(maxsize=8)
def _shrinkage(n_columns: int) -> np.ndarray:
    """Return the factors that shrink a cross-product matrix's diagonal by `WELL_CONDITIONED`."""
    return 1 - WELL_CONDITIONED * np.eye(n_columns)


def least_squares(regressions: Regressions) -> LinearFits:
    """Fit every subset by least squares: the target's coefficient, and which columns are kept."""
    kept = np.empty((len(regressions.subsets), regressions.x.shape[1]), bool)
    coefficient = np.zeros(len(kept))
    for stack in stacks(regressions):
        kept[stack.subsets[:, None], target_last(regressions)] = stack.lengths > 0
        products = np.vecdot(stack.basis[:, -1], regressions.y[stack.rows] * stack.roots)
        coefficient[stack.subsets] = products / np.where(stack.lengths > 0, stack.lengths, 1)[:, -1]
    return LinearFits(kept, coefficient)


def noise(regressions: Regressions) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each subset's variance of the target's coefficient per unit of error variance, and its
    residuals.
    """
    factors, sizes = np.empty(len(regressions.subsets)), regressions.lengths
    residuals = [np.empty(0)] * len(factors)
    for stack in stacks(regressions):
        influence = stack.basis[:, -1] * stack.roots / stack.lengths[:, -1:]
        factors[stack.subsets] = np.vecdot(influence, influence)
        y = regressions.y[stack.rows]
        if regressions.groups is not None:
            keys = regressions.groups[stack.rows] * np.int64(len(y)) + np.arange(len(y))[:, None]
            cells = np.unique(keys, return_inverse=True)[1].reshape(y.shape)
            y = demeaned(y, cells, stack.roots**2)
        fitted = np.vecmat(np.matvec(stack.basis, y * stack.roots), stack.basis)
        ranks = np.count_nonzero(stack.lengths, axis=1)
        for row, (subset, size) in enumerate(zip(stack.subsets, sizes[stack.subsets], strict=True)):
            errors = y[row, :size] - fitted[row, :size] / stack.roots[row, :size]
            residuals[subset] = errors * math.sqrt(size / max(size - ranks[row], 1))
    return factors, residuals


class LeastSquares(FitsSubsets[Regressions]):
    """Estimates the target in each cluster or pair by least squares."""

    def seconds_per_subset(self, model: Regressions, n_quantiles: int) -> float:
        """Estimate the seconds that one cluster or pair takes."""
        return 1e-8 * float(model.lengths.mean()) * model.x.shape[1] ** 2

    def fit_subsets(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the target's least squares coefficient in the chosen subsets of each model."""
        return [
            Curves.exact(least_squares(model.chosen(chosen)).coefficient[:, None])
            for model, chosen in requests
        ]


ESTIMATOR = LeastSquares()
