"""One regression for each cluster or pair of clusters: its rows, its rank, and least squares."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# A column is collinear when the columns before it leave less than this share of its length.
COLLINEAR = 1e-9
# An eigenvalue of the columns' cosines above this rules collinearity out, rounding and all.
WELL_CONDITIONED = 1e-7
# Numbers in one stack of regressions.
STACK = 2**20


class Regressions(NamedTuple):
    """Rows sorted by cluster, and the `pieces` of them that are fitted separately."""

    x: np.ndarray  # (n, p)
    y: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None  # codes of absorbed fixed effects
    intercept: bool  # whether column 0 is the constant
    target: int
    starts: np.ndarray  # (clusters + 1,)
    pieces: np.ndarray  # (P, m): the clusters of each regression

    @property
    def lengths(self) -> np.ndarray:
        return (self.starts[1:] - self.starts[:-1])[self.pieces].sum(axis=1)

    def rows(self, piece: int) -> slice | np.ndarray:
        clusters = self.pieces[piece]
        if clusters.size == 1:
            return slice(self.starts[clusters[0]], self.starts[clusters[0] + 1])
        return np.concatenate([np.arange(*self.starts[k : k + 2]) for k in clusters])


class Stack(NamedTuple):
    """K regressions, padded to one length with rows of no weight, in orthonormal coordinates.

    The target comes last, so its basis vector is what the other columns leave of it. A column
    that adds nothing to those before it has length zero and a basis vector of zeros.
    """

    pieces: np.ndarray  # (K,), positions in `Regressions.pieces`
    rows: np.ndarray  # (K, n)
    roots: np.ndarray  # (K, n), square roots of the weights
    basis: np.ndarray  # (K, p, n), times `roots`, and net of the fixed effects
    lengths: np.ndarray  # (K, p)


class LeastSquares(NamedTuple):
    kept: np.ndarray  # (P, p), bool: the target's column says whether it is identified
    coefficient: np.ndarray  # (P,), of the target


def cluster_starts(codes: np.ndarray, n_clusters: int) -> np.ndarray:
    return np.searchsorted(codes, np.arange(n_clusters + 1))


def independent_columns(regressions: Regressions) -> np.ndarray:
    """Return `LeastSquares.kept`, from cross-products alone where they leave no doubt."""
    x, starts, pieces = regressions.x, regressions.starts.tolist(), regressions.pieces
    if regressions.groups is None and max(len(pieces), len(starts)) * x.shape[1] ** 2 <= STACK:
        with np.errstate(all="ignore"):
            own = np.array([x[a:b].T @ x[a:b] for a, b in itertools.pairwise(starts)])
            products = own[pieces].sum(axis=1)
            lengths = np.sqrt(products.diagonal(axis1=1, axis2=2))
            cosines = products / lengths[:, None] / lengths[:, :, None]
        if np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines).min() > WELL_CONDITIONED:
            return np.ones(lengths.shape, bool)
    return least_squares(regressions).kept


def least_squares(regressions: Regressions) -> LeastSquares:
    """Fit every piece. The ranks are those of any linear model on the same rows."""
    kept = np.empty((len(regressions.pieces), regressions.x.shape[1]), bool)
    coefficient = np.zeros(len(kept))
    for stack in stacks(regressions):
        kept[stack.pieces[:, None], _target_last(regressions)] = stack.lengths > 0
        products = np.vecdot(stack.basis[:, -1], regressions.y[stack.rows] * stack.roots)
        coefficient[stack.pieces] = products / np.where(stack.lengths > 0, stack.lengths, 1)[:, -1]
    return LeastSquares(kept, coefficient)


def stacks(regressions: Regressions) -> Iterator[Stack]:
    """Yield all the pieces, those of like length together."""
    lengths = regressions.lengths
    order = np.argsort(-lengths, kind="stable")
    while order.size:
        count = max(1, STACK // (lengths[order[0]] * regressions.x.shape[1]))
        yield _stack(regressions, order[:count], lengths[order[:count]])
        order = order[count:]


def demeaned(values: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract from each value the weighted mean of its cell."""
    totals = np.bincount(cells.ravel(), weights.ravel())
    sums = np.bincount(cells.ravel(), (values * weights).ravel())
    return values - (sums / np.where(totals > 0, totals, 1))[cells]


def _target_last(regressions: Regressions) -> list[int]:
    target = regressions.target
    return [*range(target), *range(target + 1, regressions.x.shape[1]), target]


def _stack(regressions: Regressions, pieces: np.ndarray, lengths: np.ndarray) -> Stack:
    clusters = regressions.pieces[pieces].ravel()
    firsts = regressions.starts[clusters]
    sizes = regressions.starts[clusters + 1] - firsts
    real = np.arange(lengths[0]) < lengths[:, None]
    rows = np.zeros(real.shape, np.intp)
    rows[real] = np.arange(sizes.sum()) + np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes)
    weights = real * (1.0 if regressions.weights is None else regressions.weights[rows])
    roots = np.sqrt(weights)

    columns = np.stack([regressions.x[:, each][rows] for each in _target_last(regressions)], axis=1)
    # Where the constant is a control, a column's origin must not decide whether it is collinear.
    if regressions.groups is not None:
        columns -= columns[:, :, :1].copy()
    elif regressions.intercept and regressions.target != 0:
        columns[:, 1:] -= columns[:, 1:, :1].copy()
    floors = COLLINEAR * np.sqrt(np.vecdot(np.square(columns), weights[:, None]))
    if regressions.groups is not None:
        keys = regressions.groups[rows].astype(np.int64) * len(rows) + np.arange(len(rows))[:, None]
        cells = np.unique(keys, return_inverse=True)[1].reshape(rows.shape)
        for index in range(columns.shape[1]):
            columns[:, index] = demeaned(columns[:, index], cells, weights)
    columns *= roots[:, None]
    return Stack(pieces, rows, roots, columns, _orthonormalise(columns, floors))


def _orthonormalise(columns: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in place. Unlike LAPACK's QR it can skip columns, and keeps their order."""
    lengths = np.zeros(floors.shape)
    for index in range(columns.shape[1]):
        column, earlier = columns[:, index], columns[:, :index]
        for _ in range(2 if index else 0):  # The second pass removes the first one's rounding.
            column -= np.vecmat(np.matvec(earlier, column), earlier)
        length = np.sqrt(np.vecdot(column, column))
        lengths[:, index] = np.where(length > floors[:, index], length, 0.0)
        column /= np.where(length > floors[:, index], length, np.inf)[:, None]
    return lengths
