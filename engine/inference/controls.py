"""Least-squares residuals from everything in a model but the treatment."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# A direction, or a treatment, that keeps less than this share of its length is collinear.
COLLINEAR = 1e-9


class Controls(NamedTuple):
    """A constant or fixed effects, and a basis (n, r) of the covariates, orthogonal to them."""

    weights: np.ndarray
    groups: np.ndarray | None
    basis: np.ndarray

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what the controls leave of each row of `values` (B, n)."""
        centred = _centred(values, self.weights, self.groups)
        return centred - centred @ (self.basis * self.weights[:, None]) @ self.basis.T

    def precision(self, treated: np.ndarray) -> np.ndarray:
        """Return the factor that is √(mn/N) for two plain samples, or 0 for a collinear treatment.

        Times the density, it gives the treatment's coefficient the variance τ(1 - τ).
        """
        squares = self.residuals(treated.astype(float)) ** 2
        own = squares @ self.weights
        identified = own > COLLINEAR**2 * self.weights.sum()
        return identified * own / np.sqrt(np.where(identified, squares @ self.weights**2, 1.0))


def build_controls(
    covariates: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None
) -> Controls:
    """`covariates` (n, k) may be collinear, as they often are within a subgroup."""
    weights = np.ones(len(covariates)) if weights is None else weights
    if covariates.shape[1] == 0:
        return Controls(weights, groups, covariates)
    root = np.sqrt(weights)[:, None]
    # Measured from its first value, a constant column is exactly zero.
    columns = covariates - covariates[:1]
    lengths = np.linalg.norm(columns * root, axis=0, keepdims=True)
    columns = _centred(columns.T, weights, groups).T * root / np.where(lengths > 0, lengths, 1.0)
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return Controls(weights, groups, vectors[:, sizes > COLLINEAR] / root)


def _centred(values: np.ndarray, weights: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    if groups is None:
        return values - (values @ weights / weights.sum())[:, None]
    shares = weights / np.bincount(groups, weights)[groups]
    means = values @ csr_array((shares, (np.arange(groups.size), groups)))
    return values - means[:, groups]
