"""Several large sets of fixed effects, held as codes, and least squares on them.

The largest set is taken out by its means. The dummies D of the other sets then solve the normal
equations D'W(I - P)D b = D'W(I - P)y, where P projects on the largest set. That matrix is sparse,
and has a row for each dummy, so nothing has as many numbers as rows times levels.
"""

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

# Up to this many dummies, the normal equations are factored as a dense matrix.
FACTORED = 2048
# This share of its diagonal lets a factorisation through a singular matrix. A second step removes
# its effect on the fit.
_RIDGE = 1e-12
# A dummy is redundant when less than this share of its sum of squares is its own.
_REDUNDANT = 1e-7
# Conjugate gradients end at this relative residual. They need more steps only where the levels are
# linked in long chains, and such a matrix has sparse factors.
_CONVERGED, _MOST_STEPS = 1e-13, 2000
# The effects span a column if they leave less than this share of its spread within groups.
_SPANNED = 1e-7


def _scipy() -> Any:
    """Return SciPy, which is slow to import and which most designs never need."""
    return import_module("scipy")


class SparseDummies(NamedTuple):
    """The dummies of S sets of fixed effects, numbered one set after another."""

    codes: np.ndarray  # (S, n): each row's dummy in each set, or `width` if its level has none
    width: int

    @classmethod
    def of_levels(cls, sets: Sequence[np.ndarray]) -> "SparseDummies":
        """Return a dummy for every level of each set of codes."""
        starts = np.cumsum([0, *(int(codes.max()) + 1 for codes in sets)])
        codes = np.array(sets, np.int32) + starts[:-1, None].astype(np.int32)
        return cls(codes, int(starts[-1]))

    def keep(self, kept: np.ndarray) -> "SparseDummies":
        """Keep the dummies that are marked."""
        width = int(kept.sum())
        places = np.append(np.where(kept, kept.cumsum() - 1, width), width).astype(np.int32)
        return SparseDummies(places[self.codes], width)

    def take(self, rows: np.ndarray | slice) -> "SparseDummies":
        """Keep some rows."""
        return self._replace(codes=self.codes[:, rows])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Return D b, (..., n), for coefficients (..., q)."""
        padded = np.concatenate([coefficients, np.zeros((*coefficients.shape[:-1], 1))], axis=-1)
        total = padded.take(self.codes[0], axis=-1)
        for codes in self.codes[1:]:
            total += padded.take(codes, axis=-1)
        return total

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return D'v, (q,): the sum of (n,) values over each dummy's rows."""
        return np.sum([np.bincount(codes, values, self.width + 1)[:-1] for codes in self.codes], 0)

    def written_out(self) -> np.ndarray:
        """Return D as an (n, q) array."""
        return np.asarray(self.matrix().toarray())

    def matrix(self) -> Any:
        """Return D as a sparse (n, q) array."""
        by_row = self.codes.T
        present = by_row < self.width
        ends = np.append(0, present.sum(axis=1).cumsum()).astype(np.int32)
        entries = np.ones(ends[-1]), by_row[present], ends
        return _scipy().sparse.csr_array(entries, shape=(len(by_row), self.width))


class EffectsFit(NamedTuple):
    """The fits of m outcomes on the fixed effects alone."""

    dummies: np.ndarray  # (m, q)
    groups: np.ndarray  # (m, G)
    residuals: np.ndarray  # (m, n)


class EffectsRegression:
    """Weighted least squares on one set of fixed effects, the `groups`, and further `dummies`.

    The dummies may be redundant, and a level may have no weight. The residuals are unique anyway.
    """

    def __init__(
        self, groups: np.ndarray, n_groups: int, dummies: SparseDummies, weights: np.ndarray
    ) -> None:
        self._groups, self._dummies, self._weights = groups, dummies, weights
        masses = np.bincount(groups, weights, n_groups)
        self._masses = np.where(masses > 0, masses, 1.0)

    @classmethod
    def on_sets(cls, sets: Sequence[np.ndarray], weights: np.ndarray) -> "EffectsRegression":
        """Regress on every level of two or more sets of codes."""
        *others, largest = sorted(sets, key=np.max)
        return cls(largest, int(largest.max()) + 1, SparseDummies.of_levels(others), weights)

    def fit(self, values: np.ndarray) -> EffectsFit:
        """Regress each row of (m, n) values on the effects."""
        count = len(values)
        found = EffectsFit(
            np.zeros((count, self._dummies.width)),
            np.zeros((count, self._masses.size)),
            np.array(values, float),
        )
        for slopes, means, left in zip(*found, strict=True):
            means += self._demean(left)
            before = self._weights @ left**2
            for _ in range(2 if self._dummies.width <= FACTORED else 1):
                step = self._solve(self._dummies.sums(self._weights * left))
                slopes += step
                left -= self._dummies.times(step)
                means += self._demean(left)
            if self._weights @ left**2 <= _SPANNED**2 * before:
                left[:] = 0.0
        return found

    def independent(self) -> np.ndarray:
        """Mark the dummies that the groups and the earlier dummies do not span.

        Among more dummies than are factored, it finds only those that the groups and their own set
        span. The others then count as parameters, which makes tests a little conservative.
        """
        if self._dummies.width <= FACTORED:
            return np.asarray(self._factor.diagonal() ** 2 > _REDUNDANT)
        kept, width = np.zeros(self._dummies.width + 1, bool), self._dummies.width
        for codes in self._dummies.codes:
            # In each connected part of the graph of groups and levels, the last level is spanned,
            # unless one there has no dummy already.
            size = width + 1 + self._masses.size
            edges = np.ones(codes.size, bool), (codes, width + 1 + self._groups)
            graph = _scipy().sparse.coo_array(edges, shape=(size, size))
            parts = _scipy().sparse.csgraph.connected_components(graph, directed=False)[1]
            last = np.full(size, width)
            levels = np.flatnonzero(np.bincount(codes))
            kept[levels] = True
            last[parts[levels]] = levels
            kept[last] = False
        return kept[:-1]

    def _demean(self, values: np.ndarray) -> np.ndarray:
        """Subtract the groups' means from (n,) values in place, and return the means."""
        means = np.bincount(self._groups, self._weights * values, self._masses.size) / self._masses
        values -= means[self._groups]
        return np.asarray(means)

    def _solve(self, sums: np.ndarray) -> np.ndarray:
        """Solve the normal equations for the dummies' coefficients."""
        matrix, scales = self._equations
        wanted = sums * scales
        if self._dummies.width <= FACTORED:
            found = _scipy().linalg.cho_solve((self._factor, True), wanted, check_finite=False)
        else:
            found, failed = _scipy().sparse.linalg.cg(
                matrix, wanted, rtol=_CONVERGED, maxiter=_MOST_STEPS
            )
            if failed:
                factors = _scipy().sparse.linalg.splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")
                found = factors.solve(wanted)
                found += factors.solve(wanted - matrix @ found + _RIDGE * found)
        return np.asarray(found * scales)

    @cached_property
    def _equations(self) -> tuple[Any, np.ndarray]:
        """The sparse matrix D'W(I - P)D for dummies scaled to unit length, and their scales."""
        sparse, dummies, n_rows = _scipy().sparse, self._dummies.matrix(), self._groups.size
        entries = self._weights, self._groups, np.arange(n_rows + 1)
        members = sparse.csc_array(entries, shape=(self._masses.size, n_rows))
        by_group = sparse.diags_array(self._masses**-0.5) @ (members.tocsr() @ dummies)
        products = dummies.T.tocsr() @ (sparse.diags_array(self._weights) @ dummies)
        lengths = np.sqrt(products.diagonal())
        scales = 1 / np.where(lengths > 0, lengths, 1.0)
        scaling = sparse.diags_array(scales)
        matrix = scaling @ (products - by_group.T.tocsr() @ by_group) @ scaling
        return matrix + _RIDGE * sparse.eye_array(scales.size), scales

    @cached_property
    def _factor(self) -> np.ndarray:
        """The Cholesky factor of those equations."""
        return np.asarray(_scipy().linalg.cholesky(self._equations[0].toarray(), lower=True))
