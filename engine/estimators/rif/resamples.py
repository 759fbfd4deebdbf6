"""RIF regressions of many resamples at once, on rows that are sorted by the outcome."""

import math
from functools import cached_property

import numpy as np

from quantinfer.engine.estimators.multi_step import closed_form
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.densities import normal_density
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.shared_rows import MOST_PRODUCTS, SharedBasis, quantile_ranks

# The kernel's Taylor series has up to this many terms, and serves within so many bandwidths of its
# centre. Term k is at most δᵏ / √k! of the kernel's height, and is left out if that is under 1e-12.
_TERMS, _REACH = 22, 0.8
_NEGLIGIBLE = 1e-12 * np.sqrt([float(math.factorial(k)) for k in range(_TERMS)])
# A row that is this many bandwidths away adds nothing to a density.
_FAR = 9.0


class RifResamples:
    """Refits a whole sample's RIF regression, whose quantiles had these `values`."""

    def __init__(
        self,
        within: Within,
        y: np.ndarray,
        quantiles: np.ndarray,
        values: np.ndarray,
        width: float,
        strict: bool,
    ) -> None:
        self._within, self._order = within, np.argsort(y, kind="stable")
        self._y, self._shares = y[self._order], within.shares[0, self._order]
        self._quantiles, self._values, self._width, self._strict = quantiles, values, width, strict
        self._shared = SharedBasis(within.basis[0][:, self._order])

    def __call__(self, factors: np.ndarray) -> tuple[Fits, np.ndarray]:
        """Return the fits under (B, n) weight factors, and which of them can be relied on."""
        weights = factors.take(self._order, axis=1)
        weights *= self._shares
        values = self._y[quantile_ranks(weights, self._quantiles)]
        n_below = self._y.searchsorted(values, "left" if self._strict else "right")
        sums, near = self._kernel_sums(weights, values)
        inverses, sound = self._shared.inverses(weights)
        below, totals = self._sums_below(weights, n_below)
        densities, shares, below = sums / totals, below[..., -1] / totals, below[..., :-1]
        varies = ((shares > 1e-9) & (shares < 1 - 1e-9)).all(axis=1)

        levels = values + self._quantiles / densities
        slopes = -(below @ inverses @ self._within.transform[0]) / densities[..., None]
        effects = slopes[..., :0]
        if self._within.groups is None:
            slopes += levels[..., None] * self._constant
        else:
            means = levels[..., None] - self._group_shares(n_below) / densities[..., None]
            effects = means - slopes @ self._within.group_means[0]
        identified = np.ones((len(factors), slopes.shape[2]), bool)
        return closed_form(slopes, effects, identified), sound & near & varies

    def _sums_below(
        self, weights: np.ndarray, n_below: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ w (z, 1), (B, T, p + 1), over the first `n_below` rows, and Σ w, (B, 1).

        Only the rows between the resamples' lowest and highest quantile need a mask.
        """
        terms, done = self._terms, 0
        so_far, sums = np.zeros((len(weights), terms.shape[1])), {}
        for index in np.argsort(self._quantiles):
            own = n_below[:, index]
            first, last = own.min(), own.max()
            so_far += weights[:, done:first] @ terms[done:first]
            window = weights[:, first:last] * (np.arange(first, last) < own[:, None])
            sums[index], done = so_far + window @ terms[first:last], first
        totals = so_far[:, -1:] + weights[:, done:].sum(axis=1, keepdims=True)
        return np.stack([sums[index] for index in range(len(sums))], axis=1), totals

    def _kernel_sums(
        self, weights: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ w K(y - q), (B, T), at the `values` q, and whether all are in the series' reach.

        With u a row's distance from the whole sample's quantile and δ the resample's move, both in
        bandwidths, φ(u - δ) = Σ φ(u) Heₖ(u) δᵏ / k!. So the rows enter through fixed sums.
        """
        moves, sums = (values - self._values) / self._width, np.empty(values.shape)
        near = np.abs(moves) <= _REACH
        for index, (rows, series) in enumerate(self._series):
            own = moves[:, index] * near[:, index]
            count = np.count_nonzero(np.abs(own).max() ** np.arange(_TERMS) > _NEGLIGIBLE)
            powers = np.vander(own, int(count), increasing=True)
            sums[:, index] = np.vecdot(weights[:, rows] @ series[:count].T, powers)
        return np.where(near & (sums > 0), sums / self._width, 1.0), near.all(axis=1)

    def _group_shares(self, n_below: np.ndarray) -> np.ndarray:
        """Return each group's share (B, T, G) of weight among the first `n_below` rows."""
        assert self._within.groups is not None
        groups, n_rows = self._within.groups[0, self._order].astype(np.int64), self._y.size
        keys = np.sort(groups * n_rows + np.arange(n_rows))
        cumulative = np.append(0, self._shares[keys % n_rows].cumsum())
        starts = np.arange(groups.max() + 1) * n_rows
        before = cumulative[keys.searchsorted(starts)]
        totals = np.diff(before, append=cumulative[-1])
        return (cumulative[keys.searchsorted(starts + n_below[..., None])] - before) / totals

    @cached_property
    def _terms(self) -> np.ndarray:
        """The basis and a constant, (n, p + 1)."""
        return np.column_stack([self._shared.basis.T, np.ones(self._y.size)])

    @cached_property
    def _constant(self) -> np.ndarray:
        """The coefficients that fit the constant 1."""
        return self._within.fit(np.ones((1, 1, self._y.size))).coefficients[0, 0]

    @cached_property
    def _series(self) -> list[tuple[slice, np.ndarray]]:
        """By quantile, the rows near it and their φ(u) Heₖ(u) / k!, by Hermite's recursion."""
        found = []
        for value in self._values:
            rows = slice(*self._y.searchsorted(value + self._width * np.array([-_FAR, _FAR])))
            u = (self._y[rows] - value) / self._width
            terms = np.empty((_TERMS, u.size))
            terms[0] = normal_density(u)
            terms[1] = u * terms[0]
            for k in range(2, _TERMS):
                terms[k] = (u * terms[k - 1] - terms[k - 2]) / k
            found.append((rows, terms))
        return found

    @staticmethod
    def fits_in_memory(n_quantiles: int, n_rows: int) -> bool:
        """Return whether the series at so many quantiles is short enough to keep."""
        return _TERMS * n_quantiles * n_rows <= MOST_PRODUCTS
