"""One regression for each cluster or pair of clusters: its rows, and a basis of its columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quantinfer.engine.formula.design import Setting
from quantinfer.engine.stats.groups import demeaned

# A column is collinear when the columns before it leave less than this share of its length.
COLLINEAR = 1e-9
# Numbers in one stack of regressions.
STACK = 2**20


class SizeBalancing(NamedTuple):
    """How quantile fits are freed of their small-sample bias; see `size_balancing`."""

    # By row. Cells are cut down to one size, but for cell -1. None asks for a jackknife.
    cells: np.ndarray | None
    caps: np.ndarray | None = None  # by cluster: the most rows that a cell keeps


class Regressions(NamedTuple):
    """Rows sorted by cluster, and the `subsets` that are fitted separately: clusters or pairs."""

    x: np.ndarray  # (n, p)
    y: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None  # codes of absorbed fixed effects
    intercept: bool  # whether column 0 is the constant
    target: int
    starts: np.ndarray  # (clusters + 1,)
    subsets: np.ndarray  # (P, m): the clusters of each regression
    balancing: SizeBalancing | None = None
    # For an estimator of several steps, with the column of the setting's term.
    setting: Setting | None = None
    column: int = 0

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows in each subset."""
        return (self.starts[1:] - self.starts[:-1])[self.subsets].sum(axis=1)

    def chosen(self, positions: np.ndarray) -> "Regressions":
        """Keep only the subsets at these positions."""
        return self._replace(subsets=self.subsets[positions])

    def rows(self, subsets: np.ndarray) -> Iterator[slice | np.ndarray]:
        """Yield the rows of the subsets at these positions: a slice for a cluster, an array for a
        pair.
        """
        clusters = self.subsets[subsets]
        firsts, ends = self.starts[clusters].tolist(), self.starts[clusters + 1].tolist()
        for first, end in zip(firsts, ends, strict=True):
            if len(first) == 1:
                yield slice(first[0], end[0])
            else:
                yield np.concatenate(list(map(np.arange, first, end)))


class StackedRegressions(NamedTuple):
    """K regressions, padded to one length with rows of no weight, in orthonormal coordinates.

    The target comes last, so its basis vector is what the other columns leave of it. A column
    that adds nothing to those before it has length zero and a basis vector of zeros.
    """

    subsets: np.ndarray  # (K,), positions in `Regressions.subsets`
    rows: np.ndarray  # (K, n)
    roots: np.ndarray  # (K, n), square roots of the weights
    basis: np.ndarray  # (K, p, n), times `roots`, and net of the fixed effects
    lengths: np.ndarray  # (K, p)


def stacks(regressions: Regressions) -> Iterator[StackedRegressions]:
    """Yield all the subsets as `StackedRegressions`, those of like length together."""
    lengths = regressions.lengths
    order = np.argsort(-lengths, kind="stable")
    while order.size:
        count = max(1, STACK // (lengths[order[0]] * regressions.x.shape[1]))
        yield _stack(regressions, order[:count], lengths[order[:count]])
        order = order[count:]


def target_last(regressions: Regressions) -> list[int]:
    """List the columns' positions with the target's moved to the end."""
    target = regressions.target
    return [*range(target), *range(target + 1, regressions.x.shape[1]), target]


def _stack(
    regressions: Regressions, subsets: np.ndarray, lengths: np.ndarray
) -> StackedRegressions:
    """Pad some subsets to one length, net out their fixed effects, and orthonormalise their
    columns.
    """
    clusters = regressions.subsets[subsets].ravel()
    firsts = regressions.starts[clusters]
    sizes = regressions.starts[clusters + 1] - firsts
    real = np.arange(lengths[0]) < lengths[:, None]
    rows = np.zeros(real.shape, np.intp)
    rows[real] = np.arange(sizes.sum()) + np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes)
    weights = real * (1.0 if regressions.weights is None else regressions.weights[rows])
    roots = np.sqrt(weights)

    columns = np.stack([regressions.x[:, each][rows] for each in target_last(regressions)], axis=1)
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
    return StackedRegressions(subsets, rows, roots, columns, _orthonormalise(columns, floors))


def _orthonormalise(columns: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Orthonormalise (K, p, n) columns in place, by Gram-Schmidt, and return their net lengths.

    One that falls under its floor becomes zero. LAPACK's QR could not skip it and keep the order.
    """
    lengths = np.zeros(floors.shape)
    for index in range(columns.shape[1]):
        column, earlier = columns[:, index], columns[:, :index]
        for _ in range(2 if index else 0):  # The second pass removes the first one's rounding.
            column -= np.vecmat(np.matvec(earlier, column), earlier)
        length = np.sqrt(np.vecdot(column, column))
        lengths[:, index] = np.where(length > floors[:, index], length, 0.0)
        column /= np.where(length > floors[:, index], length, np.inf)[:, None]
    return lengths
