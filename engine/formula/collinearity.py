"""Which columns of a design are combinations of earlier ones, whatever their units or location."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from quantinfer.engine.effects import EffectsRegression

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
# BLAS is slower than NumPy's products on so few columns, or with so few products to a call.
_NARROW, _PRODUCTS_PER_CALL = 3, 2000
_MOST_COPIED = 2**20


def redundant_columns(
    x: np.ndarray,
    order: list[int],
    groups: np.ndarray | None,
    has_constant: bool,
    on_effects: EffectsRegression | None = None,
) -> dict[int, list[int]]:
    """Map each redundant column among `order` to the earlier ones that it is a combination of.

    The constant, or a constant per group, comes before them all and is projected out by
    subtracting means: the groups' dummies are never formed. So are any further fixed effects,
    by the regression `on_effects`.
    """
    if not order:
        return {}
    if on_effects is not None:
        by_groups = redundant_columns(x, order, groups, has_constant)
        net = on_effects.fit(x.T).residuals.T
        net[:, [j for j, earlier in by_groups.items() if not earlier]] = 0.0
        return by_groups | redundant_columns(net, order, None, False)
    columns = _Columns(x, order, groups, has_constant)
    if _settled_in_one_pass(columns):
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
        if len(self._order) <= _NARROW:
            return np.array([self._x[rows, j] for j in self._order])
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


def _settled_in_one_pass(columns: _Columns) -> bool:
    """Whether the centred cross-products show full rank by a wide margin, as they usually do."""
    gram: Any = 0.0
    sums: Any = 0.0
    with np.errstate(all="ignore"):
        for span in columns.spans:
            block = columns.shifted(span)
            gram += np.vecdot(block[:, None], block) if len(block) <= _NARROW else block @ block.T
            sums += columns.sums(block, span)
        centred = gram - sums / columns.counts @ sums.T
    anchors = np.abs(columns.anchors).max(axis=1)
    return bool(clearly_independent(centred[None], columns.n_rows, gram.diagonal(), anchors)[0])


@np.errstate(all="ignore")
def clearly_independent(
    products: np.ndarray, n_rows: int, squares: np.ndarray, anchors: np.ndarray | float = 0.0
) -> np.ndarray:
    """Mark the (K, p, p) cross-products whose Cholesky factor shows full rank by a wide margin.

    Each column's own part is judged against its sum of `squares`, before any means came off.
    `anchors` bound what was subtracted from the columns before that.
    """
    try:
        own = np.linalg.cholesky(products).diagonal(axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        if len(products) == 1:
            return np.zeros(1, bool)
        each = zip(products[:, None], squares, strict=True)
        return np.concatenate([clearly_independent(one, n_rows, own, anchors) for one, own in each])
    lengths = np.sqrt(squares)
    # No value of a column is larger than its anchor and its length together.
    noise = _ROUNDING * math.sqrt(n_rows) * ((anchors + lengths) / own).max(axis=1)
    own_share = (own / (lengths + _SHORTEST)).min(axis=1)
    return np.asarray(own_share > _CLEARLY_INDEPENDENT + noise / _CLEARLY_INDEPENDENT)


def cross_products(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return X'X, (K, p, p), of the rows from each of the `starts` to the next."""
    n_columns, sizes = x.shape[1], np.diff(starts)
    narrow = n_columns <= _NARROW or sizes.mean() * n_columns**2 <= _PRODUCTS_PER_CALL
    if not narrow or x.size > _MOST_COPIED or not sizes.all():
        return np.array(
            [(rows := x[first:end]).T @ rows for first, end in pairwise(starts.tolist())]
        )
    columns, products = x.T.copy(), np.empty((sizes.size, n_columns, n_columns))
    terms = np.empty(len(x))
    for j, k in combinations_with_replacement(range(n_columns), 2):
        np.multiply(columns[j], columns[k], out=terms)
        products[:, j, k] = products[:, k, j] = np.add.reduceat(terms, starts[:-1])
    return products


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
