"""The Oaxaca-Blinder decomposition of RIF regressions: Firpo, Fortin and Lemieux (2018).

With each group's coefficients β and mean covariates x̄, the counterfactual is x̄₁'β₀. Covariate j
has the part (x̄₁ⱼ - x̄₀ⱼ) β₀ⱼ of the composition effect, and x̄₁ⱼ (β₁ⱼ - β₀ⱼ) of the structure effect.
Imports no JAX.
"""

import numpy as np
from scipy import sparse

from quantinfer.engine.inference.measures import Summaries
from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.measures import recentred_influence
from quantinfer.engine.stats.quantiles import ON_STEP

# Further than this many bandwidths from a quantile, a row adds under 1e-12 of the kernel's height.
_REACH = 7.5


class RifRegressions:
    """Refits both groups' RIF regressions under other weights.

    `members` (P, p) marks each covariate's columns. A resample keeps the full sample's
    `bandwidths`, so that it estimates the same thing.
    """

    def __init__(
        self,
        reference: Group,
        other: Group,
        members: np.ndarray,
        bandwidths: list[float],
        wanted: Summaries,
    ) -> None:
        groups = zip((reference, other), bandwidths, strict=True)
        self._regressions = [_Regression(group, width, wanted) for group, width in groups]
        self._members, self._wanted = members.T.astype(float), wanted
        # A factor's base level, say, may be absent from the other group.
        arbitrary = ~self._regressions[1].identified & other.x.any(axis=0)
        self._unknown = members[:, arbitrary].any(axis=1)

    def summaries(self, reference: np.ndarray, other: np.ndarray) -> np.ndarray:
        """See `Counterfactuals`."""
        own_means, own = self._regressions[0].fit(reference)
        means, others = self._regressions[1].fit(other)
        levels = [np.matvec(own, own_means), np.matvec(own, means), np.matvec(others, means)]
        composition = (own * (means - own_means)[:, None]) @ self._members
        structure = ((others - own) * means[:, None]) @ self._members
        structure[..., self._unknown] = np.nan
        return np.concatenate([np.stack(levels, axis=2), composition, structure], axis=2)

    def seconds(self) -> float:
        """See `Counterfactuals`."""
        total = 5e4
        for each in self._regressions:
            n_cells, n_terms = each.group.x.shape
            total += each.group.y.size * (15 + n_terms + 4 * self._wanted.size)
            total += n_cells * n_terms * (2 + n_terms / 10)
        return 1e-9 * total


class _Regression:
    """One group's regressions of its recentred influence functions on the covariates.

    They need only cross-products, which are taken in a basis that the full sample makes
    orthonormal. So the outcomes of the regressions, one for each row and quantile, are never made.
    """

    def __init__(self, group: Group, bandwidth: float, wanted: Summaries) -> None:
        self.group, self._bandwidth, self._wanted = group, bandwidth, wanted
        within = Within(group.x.T[None], group.masses(group.weights[None]))
        self._basis = within.basis[0, within.kept[0]]
        self._by_row = np.ascontiguousarray(self._basis.T)
        self._to_terms = within.fit(self._basis[None]).coefficients[0]
        self.identified = within.identified[0]
        self._levels = np.array(wanted.levels)

    def fit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean covariates (K, p) and the coefficients (K, T + M, p) under (K, n)
        weights.
        """
        group, wanted = self.group, self._wanted
        shares = weights * (1 / weights.sum(axis=1, keepdims=True))
        masses = group.masses(shares)
        at_levels = self._quantile_moments(shares, masses @ self._by_row)
        moments = [at_levels[:, self._levels.searchsorted(wanted.quantiles)]]
        for measure in wanted.measures:
            if measure.kind == "gap":
                upper, lower = self._levels.searchsorted(measure.levels)
                moment = at_levels[:, upper] - at_levels[:, lower]
            else:
                values = recentred_influence(group.y, shares, measure.kind, wanted.logged)
                moment = group.masses(shares * values) @ self._by_row
            moments.append(moment[:, None])
        gram = (self._basis * masses[:, None]) @ self._by_row
        solved = np.linalg.solve(gram, np.concatenate(moments, axis=1).mT)
        return masses @ group.x, solved.mT @ self._to_terms

    def _quantile_moments(self, shares: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the means (K, L, r) of the basis times q + (τ - 1{y ≤ q}) / f(q), at L levels.

        `means` (K, r) are those of the basis itself.
        """
        y, (count, n_rows) = self.group.y, shares.shape
        ranks = [row.searchsorted(self._levels - ON_STEP) for row in shares.cumsum(axis=1)]
        values = y[np.minimum(ranks, n_rows - 1)]
        # The quantiles cut each sample's sorted rows into stretches: the rows of a sparse matrix.
        ends = np.column_stack([y.searchsorted(values, "right"), np.full(count, n_rows)])
        bounds = np.append(0, ends + n_rows * np.arange(count)[:, None])
        stretches = sparse.csr_array(
            (shares.ravel(), np.tile(self.group.cells, count), bounds),
            shape=(ends.size, len(self.group.x)),
        )
        below = (stretches @ self._by_row).reshape(*ends.shape, -1).cumsum(axis=1)[:, :-1]
        densities = np.column_stack([self._density(shares, own) for own in values.T])[..., None]
        scores = self._levels[:, None] * means[:, None] - below
        return values[..., None] * means[:, None] + scores / densities

    def _density(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return each sample's normal kernel estimate of the density at its own value, (K,)."""
        y, width = self.group.y, self._bandwidth
        start = y.searchsorted(values.min() - _REACH * width)
        near = slice(start, y.searchsorted(values.max() + _REACH * width, "right"))
        exponents = y[near] - values[:, None]
        exponents *= exponents
        exponents *= -0.5 / width**2
        kernel = np.exp(exponents, out=exponents)
        return np.vecdot(kernel, shares[:, near]) / (width * np.sqrt(2 * np.pi))
