"""Location and scale regressions of many resamples at once, which hold their groups whole."""

import numpy as np

from quantinfer.engine.estimators.multi_step import closed_form
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.shared_rows import SharedBasis, quantile_ranks


class MomentsResamples:
    """Refits a whole sample's regressions. A value below `zero` times the mean residual is zero."""

    def __init__(self, within: Within, y: np.ndarray, quantiles: np.ndarray, zero: float) -> None:
        self._within, self._quantiles, self._zero = within, quantiles, zero
        self._location = within.fit(y[None, None])
        # The rows are put in order of their groups.
        groups = np.zeros(y.size, np.intp) if within.groups is None else within.groups[0]
        self._order = slice(None) if (np.diff(groups) >= 0).all() else np.argsort(groups)
        self._counts = np.bincount(groups)
        self._shares = within.shares[0, self._order]
        masses = np.bincount(groups, within.shares[0]).repeat(self._counts)
        self._in_group = self._shares / np.where(masses > 0, masses, 1.0)
        self._residuals = self._location.residuals[0, 0, self._order]
        self._shared = SharedBasis(within.basis[0][:, self._order])

    def __call__(self, factors: np.ndarray) -> tuple[Fits, np.ndarray]:
        """Return the fits under (B, n) weight factors, and which of them can be relied on."""
        within, basis = self._within, self._shared.basis
        weights = factors[:, self._order] * self._shares
        totals = weights.sum(axis=1, keepdims=True)
        inverses, sound = self._shared.inverses(weights)

        moves = np.matvec(inverses, weights @ (basis * self._residuals).T)
        residuals = self._residuals - moves @ basis
        lengths = np.abs(residuals)
        noise = self._zero * np.vecdot(lengths, weights)[:, None] / totals
        if (lengths.min(axis=1, keepdims=True) <= noise).any():
            residuals[lengths <= noise] = lengths[lengths <= noise] = 0.0
        # The paper's 2 R (1{R ≥ 0} - share), which is |R| + R (1 - 2 share).
        share = np.vecdot(residuals >= 0, weights)[:, None] / totals
        sizes = residuals * (1 - 2 * share)
        sizes += lengths

        stretches = np.matvec(inverses, (weights * sizes) @ basis.T)
        scales, means = stretches @ basis, np.zeros((len(factors), 0))
        if within.groups is not None:
            starts = self._counts.cumsum() - self._counts
            means = np.add.reduceat(sizes * self._in_group, starts, axis=1)
            scales += means.repeat(self._counts, axis=1)
        if (flat := np.abs(scales) <= noise).any():
            scales[flat], weights[flat] = np.inf, 0.0
        errors = _quantiles(residuals / scales, weights, self._quantiles)[..., None]

        change = (moves[:, None] + errors * stretches[:, None]) @ within.transform[0]
        effects = change[..., :0]
        if within.groups is not None:
            effects = self._location.effects + errors * means[:, None] - change @ within.group_means
        identified = np.ones(moves.shape, bool)
        fits = closed_form(self._location.coefficients + change, effects, identified)
        return fits, sound & weights.any(axis=1)


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles (B, T) of (B, n) values."""
    order = np.argsort(values, axis=1)
    order += values.shape[1] * np.arange(len(values))[:, None]
    ranks = quantile_ranks(weights.take(order), levels)
    return values.take(np.take_along_axis(order, ranks, axis=1))
