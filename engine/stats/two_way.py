"""Variances when rows are dependent within the clusters of either of two dimensions.

Cameron, Gelbach and Miller (2011) add the two one-way variances, and take off that of the cells in
which the dimensions meet. That can be negative. Here each dimension adds to the cells' variance
only where it exceeds it, so the result is never below theirs, nor below either one-way variance.
"""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.data.column import renumber
from quantinfer.engine.formula import Design


def groupings(design: Design) -> list[np.ndarray]:
    """Return the sets of cluster codes by which scores are summed.

    There are none with no clusters, and one with one-way clusters. Two-way clusters give each
    dimension's codes, and then those of the cells in which they meet.
    """
    codes = [each.codes for each in design.dimensions]
    if len(codes) < 2:
        return codes
    return [*codes, renumber(codes[0].astype(np.int64) * (codes[1].max() + 1) + codes[1])[1]]


def covariance_root(sums: Sequence[np.ndarray]) -> np.ndarray:
    """Return S such that S'S is the covariance, from scores (C, k) summed by each grouping."""
    *dimensions, cells = sums
    if not dimensions:
        return cells
    if not all(np.isfinite(each).all() for each in sums):
        return np.full((1, cells.shape[1]), np.nan)
    cells = np.asarray(np.linalg.qr(cells, mode="r"))
    return np.vstack([cells, *(_excess(each, cells) for each in dimensions)])


def variances(sums: Sequence[np.ndarray]) -> np.ndarray:
    """Return each column's variance from scores (C, k) summed by each grouping.

    The rule of `covariance_root` is applied to each column alone, so that no variance depends on
    the other terms.
    """
    *dimensions, cells = (np.vecdot(each.mT, each.mT) for each in sums)
    return cells + sum(np.maximum(each - cells, 0) for each in dimensions)


def _excess(own: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a root of the positive part of own'own - cells'cells.

    That is what one dimension adds to the cells' covariance. No units affect the basis in which it
    is taken.
    """
    basis, back = np.linalg.qr(np.vstack([own, cells]))
    first, second = basis[: len(own)], basis[len(own) :]
    values, vectors = np.linalg.eigh(first.T @ first - second.T @ second)
    return (vectors * np.sqrt(np.maximum(values, 0))).T @ back
