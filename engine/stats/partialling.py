"""Regressors net of the fixed effects and of each other, and how few clusters each rests on.

A fit's scores are orthogonal to the design, so a cluster's sum of them is smaller than that of the
true scores by the cluster's leverage. Bell and McCaffrey (2002) undo this for least squares and
count degrees of freedom; both ideas are used here, one term at a time. Imports no JAX.
"""

from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from quantinfer.engine.effects import EffectsRegression
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.groups import run_starts
from quantinfer.engine.stats.two_way import groupings

# A factor among the regressors with this many levels is a fixed effect by another spelling.
_MANY_LEVELS = 6
# Demeaning by several effects in turn ends at this change, relative to a column's length. It is
# tried while all its sweeps read no more than this many rows, which takes as long as a regression
# on the effects takes to set up.
_CONVERGED, _SWEPT_ROWS = 1e-12, 2**17
# A cluster that a term fits alone has leverage 1 and no score. No factor could restore that.
_MOST_LEVERAGE = 0.75
# With this many products to sum in each cluster, a matrix product for each is the quicker.
_WORK_PER_CLUSTER = 5000
# The correlation within clusters that is assumed in counting how unequal they are.
_CORRELATION = 0.2
# Columns whose combination is this close to 1 in every row span the constant.
_ROUNDING = 1e-11
# A density is taken as even unless it would add this share to a variance, beyond
# what chance adds this rarely. No row's is taken to be under this share of the mean.
_NEGLIGIBLE, _BY_CHANCE, _LEAST_DENSITY = 0.02, 0.001, 0.1
# A normal kernel to the power of this squared is this many times as narrow.
_NARROWING = 3


def effect_sets(design: Design, tested: Collection[int]) -> tuple[list[np.ndarray], list[int]]:
    """Return the codes of everything that acts as a fixed effect, and the other reported columns.

    A factor among the regressors counts as one if it has many levels and is not `tested`.
    """
    sets, taken = list(design.effects), set()
    for codes, columns in design.factors:
        if len(columns) + 1 >= _MANY_LEVELS and not set(columns) & set(tested):
            sets.append(codes)
            taken.update(columns)
    if taken and design.terms[0] == "Intercept":
        if 0 in tested:
            return list(design.effects), list(range(design.n_reported))
        taken.add(0)
    return sets, [j for j in range(design.n_reported) if j not in taken]


def constant_of(design: Design) -> np.ndarray | None:
    """Return the coefficients that add 1 to every fitted value, or None if the model has no
    constant.

    They are zero if fixed effects absorb it.
    """
    if design.groups is not None:
        return np.zeros(len(design.terms))
    if design.terms[0] == "Intercept":
        return np.eye(1, len(design.terms))[0]
    # A full set of dummies is an intercept too.
    sizes = np.abs(design.x).max(axis=0)
    weights = np.linalg.lstsq(design.x / sizes, np.ones(design.y.size))[0]
    weights = np.where(np.abs(weights) > _ROUNDING, weights, 0.0) / sizes
    return weights if np.allclose(design.x @ weights, 1, rtol=0, atol=_ROUNDING) else None


class Partialled:
    """Some `columns` of a design, net of the `sets` of fixed effects, with its clusters.

    It gives the least squares geometry of a fit: each term's direction, each cluster's leverage,
    and the effective numbers of rows and clusters.
    """

    def __init__(self, design: Design, sets: Sequence[np.ndarray], columns: list[int]) -> None:
        self.columns, self.sets = columns, sets
        weights = np.ones(design.y.size) if design.weights is None else design.weights
        self.weights = weights
        self._regression = design.on_effects if len(sets) == len(design.effects) else None
        codes = design.cluster_codes
        self._clusters = codes
        self._starts = None if codes is None else run_starts(codes)
        self._order: np.ndarray | slice = slice(None)
        # Each regressor is a row, so that sums over the data run along memory.
        x = design.x.T[columns]
        # `centring` @ x measures regressors from their means, so that no origin matters.
        self.centring = np.eye(len(columns))
        if sets:
            x = self._net_of_sets(x)
        elif (constant := constant_of(design)) is not None:
            means = np.where(constant[columns] == 0, x @ weights / weights.sum(), 0.0)
            self.centring -= np.outer(means, constant[columns])
            x -= means[:, None]
        self.x = x

    def by_each(self, design: Design) -> list["Partialled"]:
        """Return a copy that sums by each of `two_way.groupings`; only itself with one or none."""
        ways = [self]
        for codes in groupings(design)[1:]:
            ways.append(other := copy(self))
            vars(other).pop("_cells", None)
            other._clusters, other._order = codes, np.argsort(codes, kind="stable")
            other._starts = run_starts(codes[other._order])
        return ways

    def at_density(self, density: np.ndarray) -> tuple["Partialled", np.ndarray]:
        """Return the regressors and the density by which to project, given a wide kernel's.

        A fit follows its rows of least spread, so their scores cancel and the others' count in
        full. Where the density clearly varies with the regressors, plain means within effects and
        a wide kernel both understate the variance. The kernel is then narrowed, and weights those
        means too: as a linear function of the regressors, since an effect may have few rows.

        With (T, n) densities, regressors that differ from these have a leading axis of T too.
        """
        shares, influence = self.weights / self.weights.sum(), self.influence()

        def relative(values: np.ndarray) -> np.ndarray:
            """Return `values` over their weighted mean, less 1."""
            return values / (values @ shares)[..., None] - 1

        def explained(departures: np.ndarray) -> np.ndarray:
            """Return the part of rows' `departures` that a linear fit on the regressors
            explains.
            """
            return (self.weights * departures) @ influence.T @ self.x

        departures = relative(density)
        chance = chdtri(len(self.x), _BY_CHANCE) * (departures**2 @ shares) * (shares @ shares)
        uneven = explained(departures) ** 2 @ shares > _NEGLIGIBLE + chance
        if not uneven.any():
            return self, density
        narrow, other = density ** (_NARROWING**2), self
        if self.sets:
            other, smoothed = (
                copy(self),
                np.maximum(1 + explained(relative(narrow)), _LEAST_DENSITY),
            )
            other.x = np.tile(self.x, (*uneven.shape, 1, 1))
            for at in map(tuple, np.argwhere(uneven)):
                _demeaned(other.x[at], self.weights * smoothed[at], self.sets)
            vars(other).pop("_plain_inverse_root")
        narrow += _LEAST_DENSITY * narrow.mean(axis=-1, keepdims=True)
        return other, np.where(uneven[..., None], narrow, density)

    def influence(self, x: np.ndarray | None = None) -> np.ndarray:
        """Return (X'WX)⁻¹ x, (p, n), for the net regressors or another `x`.

        The least squares slopes are the sum over the rows of this times w y.
        """
        root = self._plain_inverse_root
        return root @ (root.T @ (self.x if x is None else x))

    def along(
        self, weights: np.ndarray, density: np.ndarray | None = None, *, together: bool = False
    ) -> np.ndarray:
        """Return the regressor (k, n) of each combination (k, p) of the `columns`' coefficients.

        For one coefficient, that is the design's own column less its projection on the others. The
        projection weights rows by `density`. `together` projects each only on what none of them
        involves, as when all are coefficients of one model.
        """
        return self.each_along([(weights, together)], density)[0]

    def each_along(
        self, wanted: Sequence[tuple[np.ndarray, bool]], density: np.ndarray | None
    ) -> list[np.ndarray]:
        """Return `along` for each of several (weights, together) pairs, from one factorisation.

        The weights and the density may have a leading axis of quantiles.
        """
        if density is None:
            inverse = self._plain_inverse_root
        else:
            inverse = _inverse_root(self.x, self.weights * density[..., None, :])
        found = []
        for weights, together in wanted:
            own = weights @ self.centring.T @ inverse
            if together and own.shape[-2] > 1:
                basis, triangle = np.linalg.qr(own.mT)
                dual = np.linalg.solve(triangle, basis.mT)
            else:
                dual = own / np.vecdot(own, own)[..., None]
            found.append(dual @ inverse.mT @ self.x)
        return found

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """Return the least squares residuals of an outcome on the columns and the fixed effects."""
        left = self._net_of_sets(y[None].copy())[0] if self.sets else y
        inverse = self._plain_inverse_root
        return left - inverse @ (inverse.T @ (self.x @ (self.weights * left))) @ self.x

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values over each cluster's rows, which are the last axis. With no clusters, return
        them.
        """
        if self._starts is None:
            return values
        return np.add.reduceat(values[..., self._order], self._starts, axis=-1)

    def cr2_factors(self, directions: np.ndarray, *, together: bool = False) -> np.ndarray:
        """Return the CR2 factors 1 / √(1 - leverage), (k, C), of clusters' scores along (k, n)
        directions.

        They undo what the fit takes from each cluster's score: Bell and McCaffrey (2002).
        `together` gives one factor for all the directions, which depends only on the space that
        they span.
        """
        root = np.sqrt(self.weights)
        basis = self._plain_inverse_root.T @ self.x * root
        if self._clusters is None:
            shares = (self.weights / np.bincount(codes, self.weights)[codes] for codes in self.sets)
            leverage = (np.vecdot(basis.T, basis.T) + sum(shares))[None]
        else:
            if together:
                directions = _inverse_root(directions, self.weights).T @ directions
            lengths = self.sums(self.weights * directions**2)
            fitted = self._fitted(basis * root, directions)
            if together:
                lengths, fitted = lengths.sum(axis=0)[None], fitted.sum(axis=0)[None]
            # What is left of a direction that is zero in a cluster is rounding.
            live = lengths > _CONVERGED * lengths.sum(axis=1, keepdims=True)
            leverage = np.divide(fitted, lengths, np.zeros(lengths.shape), where=live)
        return 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))

    def effective(self, directions: np.ndarray, *, rows: bool = False) -> np.ndarray:
        """Return the effective number of clusters, or of `rows`, for each of (k, n) directions.

        It is (Σv)² / Σv², where v is a cluster's part of the direction's variance.
        """
        variances = self.variance_parts(directions, rows=rows)
        return variances.sum(axis=1) ** 2 / np.vecdot(variances, variances)

    def variance_parts(self, directions: np.ndarray, *, rows: bool = False) -> np.ndarray:
        """Return each cluster's or row's part (k, C) of each direction's variance, up to scale."""
        weighted = directions * self.weights
        weighted /= np.abs(weighted).max(axis=1, keepdims=True)
        variances = weighted**2
        if not rows:
            shared = self.sums(weighted) ** 2
            variances = (1 - _CORRELATION) * self.sums(variances) + _CORRELATION * shared
        return np.asarray(variances)

    def joint_effective(self, directions: np.ndarray) -> float:
        """Return the effective number of clusters for the covariance of several directions
        together.

        It is the degrees of freedom of a Wishart matrix that varies as much: Tipton and Pustejovsky
        (2015). For one direction, it is `effective`.
        """
        weighted, rank = directions * self.weights, len(directions)
        parts = [np.sqrt(1 - _CORRELATION) * weighted, np.sqrt(_CORRELATION) * self.sums(weighted)]
        whitening = _inverse_root(np.hstack(parts), np.ones(1)).T
        own, shared = (whitening @ part for part in parts)
        traces, squares = np.zeros(shared.shape[1]), 0.0
        for j in range(rank):
            products = self.sums(own[j] * own) + shared[j] * shared
            traces, squares = traces + products[j], squares + np.sum(products**2)
        return float(rank * (rank + 1) / (traces @ traces + squares))

    def _net_of_sets(self, values: np.ndarray) -> np.ndarray:
        """Return each row of `values` less the fixed effects. It may be overwritten."""
        if self._regression is not None:
            return self._regression.fit(values).residuals
        return _demeaned(values, self.weights, self.sets)

    def _fitted(self, basis: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the squared length (k, C) of each cluster's part of each direction, projected on
        the design.
        """
        assert self._starts is not None
        if directions.size * len(basis) < _WORK_PER_CLUSTER * self._starts.size:
            totals = np.array([(self.sums(basis * each) ** 2).sum(axis=0) for each in directions])
        else:
            members = np.split(np.arange(self.weights.size)[self._order], self._starts[1:])
            products = (directions[:, rows] @ basis[:, rows].T for rows in members)
            totals = np.column_stack([np.vecdot(each, each) for each in products])
        for total, direction in zip(totals, directions, strict=True):
            for cells, clusters, masses in self._cells:
                sums = np.bincount(cells, self.weights * direction)
                total += np.bincount(clusters, sums**2 / masses, total.size)
        return totals

    @cached_property
    def _cells(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each set of effects: each row's (cluster, level) cell, and each cell's cluster and
        level weight.
        """
        assert self._clusters is not None
        found = []
        for codes in self.sets:
            masses = np.bincount(codes, self.weights)
            keys, cells = np.unique(self._clusters * masses.size + codes, return_inverse=True)
            found.append((cells, keys // masses.size, masses[keys % masses.size]))
        return found

    @cached_property
    def _plain_inverse_root(self) -> np.ndarray:
        """A matrix A with A A' = (X'WX)⁻¹, for the net regressors."""
        return _inverse_root(self.x, self.weights)


def _inverse_root(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a matrix A with A A' = (X'WX)⁻¹, for regressors `x` (p, n)."""
    # QR, because the cross-products would square the condition number.
    return np.linalg.inv(np.linalg.qr((x * np.sqrt(weights)).mT, mode="r"))


def _demeaned(x: np.ndarray, weights: np.ndarray, sets: Sequence[np.ndarray]) -> np.ndarray:
    """Subtract one or more sets of fixed effects from each row of `x`, in place."""
    masses = [np.bincount(codes, weights) for codes in sets]
    sweeps = 1 if len(sets) == 1 else _SWEPT_ROWS // (weights.size + 1000)
    unsettled = []
    for j, column in enumerate(x):
        for _ in range(sweeps):
            for codes, mass in zip(sets, masses, strict=True):
                means = np.bincount(codes, weights * column) / mass
                column -= means[codes]
            if len(sets) == 1 or mass @ means**2 <= _CONVERGED**2 * (weights @ column**2):
                break
        else:
            unsettled.append(j)
    if unsettled:
        x[unsettled] = EffectsRegression.on_sets(sets, weights).fit(x[unsettled]).residuals
    return x
