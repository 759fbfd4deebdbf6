"""Which columns of a design are combinations of earlier ones, whatever their units or location."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

# A column is redundant when less than this share of its spread is its own. R's lm uses the same.
_TOLERANCE = 1e-7
# The rounding error that a stored value may carry, relative to its size.
_ROUNDING = 4 * np.finfo(float).eps
# The Gram matrix squares the condition number, so it only settles cases this far from the line.
_CLEARLY_INDEPENDENT = 1e-3
# A column takes part in a combination when its standardised coefficient is above this.
_INVOLVED = 1e-5
_CELLS_PER_BLOCK = 2**22


def redundant_columns(
    x: np.ndarray, order: list[int], groups: np.ndarray | None, has_constant: bool
) -> dict[int, list[int]]:
    """Map each redundant column among `order` to the earlier ones that it is a combination of.

    The constant, or a constant per group, comes before them all and is projected out by
    subtracting means: the groups' dummies are never formed.
    """
    if not order:
        return {}
    n = len(x)
    step = max(_CELLS_PER_BLOCK // len(order), 2 * len(order))
    blocks = _centered(x, order, groups, has_constant, step)
    gram = sum(block @ block.T for block in blocks())
    spread = np.sqrt(np.diagonal(gram))
    flat = spread <= _ROUNDING * np.sqrt(n)
    spread = np.where(flat, np.inf, spread)
    noise = _ROUNDING * np.sqrt(n) / spread
    if not flat.any() and _clearly_independent(gram / np.outer(spread, spread), noise.max()):
        return {}
    triangle: Any = np.empty((0, len(order)))
    for block in blocks():
        triangle = np.linalg.qr(np.vstack([triangle, block.T / spread]), mode="r")
    found = _dependencies(triangle, noise)
    return {order[j]: [order[k] for k in earlier] for j, earlier in found.items()}


def _centered(
    x: np.ndarray, order: list[int], groups: np.ndarray | None, has_constant: bool, step: int
) -> Callable[[], Iterable[np.ndarray]]:
    """The columns over their largest values, less their means, in blocks of (columns, `step`)."""
    spans = [slice(start, start + step) for start in range(0, len(x), step)]
    size = reduce(np.maximum, (np.abs(x[span].T[order]).max(axis=1) for span in spans))[:, None]
    size[size == 0] = 1
    # Subtracting a value of the same group is exact for close values, which a mean is not.
    if groups is None:
        anchor = x[:1].T[order] * has_constant
    else:
        members = np.empty(groups.max() + 1, dtype=np.intp)
        members[groups] = np.arange(len(x))
        anchor, counts = x[members].T[order], np.bincount(groups)

    def per_row(values: np.ndarray, span: slice) -> np.ndarray:
        return values if groups is None else values[:, groups[span]]

    def shifted(span: slice) -> np.ndarray:
        return (x[span].T[order] - per_row(anchor, span)) / size

    means = np.zeros_like(anchor)
    for span in spans:
        block = shifted(span)
        if groups is not None:
            sums = [np.bincount(groups[span], column, len(members)) for column in block]
            means += np.array(sums) / counts
        elif has_constant:
            means += block.sum(axis=1, keepdims=True) / len(x)
    if len(spans) == 1:
        return lambda: [block - per_row(means, spans[0])]
    return lambda: (shifted(span) - per_row(means, span) for span in spans)


def _clearly_independent(correlations: np.ndarray, noise: float) -> bool:
    try:
        own_share = np.diagonal(np.linalg.cholesky(correlations)).min()
    except np.linalg.LinAlgError:
        return False
    return bool(own_share > _CLEARLY_INDEPENDENT + noise / _CLEARLY_INDEPENDENT)


def _dependencies(columns: np.ndarray, noise: np.ndarray) -> dict[int, list[int]]:
    """Gram-Schmidt in the given order, on columns of unit or zero length."""
    height, width = columns.shape
    basis = np.zeros((height, height))
    # Row k writes the k-th basis vector in terms of the kept columns.
    recipes = np.zeros((height, height))
    kept: list[int] = []
    found = {}
    for j in range(width):
        k = len(kept)
        loadings = basis[:k] @ columns[:, j]
        rest = columns[:, j] - loadings @ basis[:k]
        # A second pass restores the orthogonality that cancellation lost.
        rest -= (basis[:k] @ rest) @ basis[:k]
        coefficients = loadings @ recipes[:k, :k]
        length = np.linalg.norm(rest)
        doubt = noise[j] + np.abs(coefficients) @ noise[kept]
        if length <= _TOLERANCE + doubt:
            involved = np.abs(coefficients) > min(_INVOLVED + doubt, 0.01)
            found[j] = [kept[i] for i in np.flatnonzero(involved)]
        else:
            basis[k] = rest / length
            recipes[k, : k + 1] = np.append(-coefficients, 1) / length
            kept.append(j)
    return found
