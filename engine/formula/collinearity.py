"""Which columns of a design are combinations of earlier ones, whatever their units or location."""

import math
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
# Below this length, a column's squares may have underflowed.
_SHORTEST = 1e-100
_CELLS_PER_BLOCK = 2**18


def redundant_columns(
    x: np.ndarray, order: list[int], groups: np.ndarray | None, has_constant: bool
) -> dict[int, list[int]]:
    """Map each redundant column among `order` to the earlier ones that it is a combination of.

    The constant, or a constant per group, comes before them all and is projected out by
    subtracting means: the groups' dummies are never formed.
    """
    if not order:
        return {}
    columns = _Columns(x, order, groups, has_constant)
    if _clearly_independent(columns):
        return {}
    blocks = _centered(columns)
    spread = np.sqrt(sum(np.vecdot(block, block) for block in blocks()))
    rounding = _ROUNDING * math.sqrt(len(x))
    spread[spread <= rounding] = np.inf
    triangle: Any = np.empty((0, len(order)))
    for block in blocks():
        triangle = np.linalg.qr(np.vstack([triangle, block.T / spread]), mode="r")
    found = _dependencies(triangle, rounding / spread)
    return {order[j]: [order[k] for k in earlier] for j, earlier in found.items()}


class _Columns:
    """Some columns of a matrix, read a span of rows at a time as arrays of (columns, rows)."""

    def __init__(
        self, x: np.ndarray, order: list[int], groups: np.ndarray | None, has_constant: bool
    ) -> None:
        self._x, self._order, self._groups = x, order, groups
        self._has_constant = has_constant
        self.n_rows = len(x)
        self.counts: np.ndarray | int
        # Subtracting a value of the same group is exact for close values, which a mean is not.
        if groups is None:
            self.anchors = self.read(slice(1)) if has_constant else np.zeros((len(order), 1))
            self.counts = len(x)
        else:
            members = np.empty(groups.max() + 1, dtype=np.intp)
            members[groups] = np.arange(len(x))
            self.anchors, self.counts = self.read(members), np.bincount(groups)
        # Each span's sums take a number for every group, so no span is shorter than that.
        step = max(_CELLS_PER_BLOCK // len(order), 4 * len(order), self.anchors.shape[1])
        self.spans = [slice(start, start + step) for start in range(0, len(x), step)]

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return some rows of the chosen columns, transposed."""
        return self._x[rows].T[self._order]

    def per_row(self, per_group: np.ndarray, span: slice) -> np.ndarray:
        """Spread values by group, (columns, groups), over the rows of a span."""
        return per_group if self._groups is None else per_group.take(self._groups[span], axis=1)

    def shifted(self, span: slice) -> np.ndarray:
        """Return a span of rows less their group's anchor row, which removes a large location
        exactly.
        """
        return self.read(span) - self.per_row(self.anchors, span)

    def sums(self, block: np.ndarray, span: slice) -> np.ndarray:
        """Sum a span's columns by group. With no constant there is no mean, and the
        sums are zero.
        """
        if self._groups is not None:
            groups, n_groups = self._groups[span], self.anchors.shape[1]
            return np.array([np.bincount(groups, column, n_groups) for column in block])
        return block.sum(axis=1, keepdims=True) if self._has_constant else np.zeros((len(block), 1))


def _clearly_independent(columns: _Columns) -> bool:
    """Whether a Cholesky factor of the centred cross-products shows full rank by a wide margin.

    This settles the usual case in one pass. The means come off afterwards, so a column's own part
    is judged against its length before that.
    """
    gram: Any = 0.0
    sums: Any = 0.0
    with np.errstate(all="ignore"):
        for span in columns.spans:
            block = columns.shifted(span)
            gram += block @ block.T
            sums += columns.sums(block, span)
        try:
            own = np.linalg.cholesky(gram - sums / columns.counts @ sums.T).diagonal()
        except np.linalg.LinAlgError:
            return False
        lengths = np.sqrt(gram.diagonal())
        # No value of a column is larger than its anchor and its length together.
        inflation = ((np.abs(columns.anchors) + lengths[:, None]) / own[:, None]).max()
        own_share = (own / (lengths + _SHORTEST)).min()
    noise = _ROUNDING * math.sqrt(columns.n_rows) * float(inflation)
    return bool(own_share > _CLEARLY_INDEPENDENT + noise / _CLEARLY_INDEPENDENT)


def _centered(columns: _Columns) -> Callable[[], Iterable[np.ndarray]]:
    """Return a function that yields the columns, scaled to at most 1 and centred, span by span."""
    spans = columns.spans
    size = reduce(np.maximum, (np.abs(columns.read(span)).max(axis=1) for span in spans))[:, None]
    size[size == 0] = 1
    means: Any = sum(columns.sums(columns.shifted(span) / size, span) for span in spans)
    means /= columns.counts
    return lambda: (columns.shifted(span) / size - columns.per_row(means, span) for span in spans)


def _dependencies(columns: np.ndarray, noise: np.ndarray) -> dict[int, list[int]]:
    """Map each column that earlier ones span to those, by Gram-Schmidt in the given order.

    The columns have unit or zero length, and `noise` bounds the rounding error of each.
    """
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
