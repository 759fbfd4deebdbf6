"""Least squares and quantiles of one sample under many sets of weights.

Resamples share their rows, so each one's cross-products are its weights times the rows' own
products, which are made once. All the resamples of a block then take one matrix product.
"""

from functools import cached_property

import numpy as np

from quantinfer.engine.stats.quantiles import ON_STEP

# The rows' products may take this many numbers.
MOST_PRODUCTS = 2**23
# The basis is orthonormal in the whole sample. A resample that stretches a variance by more than
# this is near to singular, and cross-products would lose too many digits.
_MOST_STRETCH = 1e4
# This lets an inverse through a singular matrix, and changes no other beyond rounding.
_RIDGE = 1e-15


class SharedBasis:
    """A `basis` (p, n) that is orthonormal under the whole sample's shares of the weight."""

    def __init__(self, basis: np.ndarray) -> None:
        self.basis = np.ascontiguousarray(basis)
        rows, columns = np.triu_indices(len(basis))
        self._places = np.empty((len(basis),) * 2, np.intp)
        self._places[rows, columns] = self._places[columns, rows] = np.arange(rows.size)

    @staticmethod
    def fits_in_memory(n_terms: int, n_rows: int) -> bool:
        """Return whether the products of so many terms are few enough to keep."""
        return n_terms * (n_terms + 1) // 2 * n_rows <= MOST_PRODUCTS

    @cached_property
    def _products(self) -> np.ndarray:
        """The product of each pair of the basis's rows, (p(p + 1) / 2, n)."""
        products = np.empty((self._places.max() + 1, self.basis.shape[1]))
        for j, row in enumerate(self.basis):
            np.multiply(
                row, self.basis[j:], out=products[self._places[j, j] :][: len(self.basis) - j]
            )
        return products

    def inverses(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (Z'WZ)⁻¹, (B, p, p), under (B, n) weights, and whether each can be relied on."""
        grams = (weights @ self._products.T)[:, self._places]
        sizes = np.trace(grams, axis1=1, axis2=2)[:, None, None] / len(self.basis)
        sizes[~(sizes > 0)] = 1.0
        identity = np.eye(len(self.basis))
        try:
            inverses = np.linalg.inv(grams / sizes + _RIDGE * identity)
        except np.linalg.LinAlgError:
            return np.broadcast_to(identity, grams.shape), np.zeros(len(grams), bool)
        sound = np.abs(inverses).max(axis=(1, 2)) < _MOST_STRETCH
        inverses[~sound] = identity
        return inverses / sizes, sound


def quantile_ranks(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the places (B, T) of left-continuous quantiles, given sorted rows' weights (B, n)."""
    cumulative = np.cumsum(weights, axis=1)
    wanted = cumulative[:, -1:] * (levels - ON_STEP)
    return np.array([row.searchsorted(own) for row, own in zip(cumulative, wanted, strict=True)])
