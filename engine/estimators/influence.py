"""Each row's part in an estimate's error, and its sums by cluster. Imports no JAX.

To first order the error of a regression quantile is J⁻¹ Σ w x ψ, where ψ is τ less 1 below the
fit, and J weights the cross-products by each row's density at the fit (Powell 1991).
"""

import numpy as np

from quantinfer.engine.estimators.bandwidths import bandwidths, inside, normal_density
from quantinfer.engine.estimators.partialling import Partialled
from quantinfer.engine.estimators.samples import Samples, effective_rows, mean_of, quantiles_of
from quantinfer.engine.estimators.within import Within, row_totals
from quantinfer.engine.formula import Design

# A normal kernel's spread, as a share of the half-width of the even window that it replaces.
# A wider one understates the errors in the long tail of a skewed outcome.
_KERNEL_SHARE = 0.7
# Every row keeps this share of the mean density, so that J has an inverse. More would overstate the
# density of rows whose spread is several times the others'.
_FLOOR = 0.001


def kernel_widths(
    residuals: np.ndarray, weights: np.ndarray, quantile: float, rule: str
) -> np.ndarray:
    """Return (K, 1) spreads of a kernel that spans the quantiles τ ± h of (K, n) residuals.

    They come from the residuals nearest to zero, so that a skewed law is not smoothed away. The K
    samples must have the same weights.
    """
    level = np.array([quantile])
    share = 2 * inside(level, bandwidths(level, effective_rows(weights).max(initial=1.0), rule))
    found = quantiles_of(np.abs(residuals), weights * (residuals != 0), share)
    return _KERNEL_SHARE * np.where(found > 0, found, np.nan)


def densities(
    residuals: np.ndarray, weights: np.ndarray, widths: np.ndarray, anchored: bool
) -> np.ndarray:
    """Estimate each row's density at the fit. It is zero throughout if no residual is off it.

    A row is on the fit by construction, and counts as a typical one. If it is `anchored`, it is
    what a fixed effect rests on, and counts in full.
    """
    found = np.nan_to_num(normal_density(np.minimum(np.abs(residuals) / widths, 30)) / widths)
    off = anchored | (residuals != 0)
    mean = mean_of(found, weights * off)
    return (1 - _FLOOR) * np.where(off, found, mean) + _FLOOR * mean


def curvatures(residuals: np.ndarray, samples: Samples, quantile: float, rule: str) -> np.ndarray:
    """Return the weights in J of the rows of (K, n) residuals of one sample."""
    weights = np.broadcast_to(samples.weights, residuals.shape)
    widths = kernel_widths(residuals, weights, quantile, rule)
    return weights * densities(residuals, weights, widths, samples.groups is not None)


def signs(
    residuals: np.ndarray,
    weights: np.ndarray,
    quantile: float,
    groups: np.ndarray | None = None,
    n_groups: int = 0,
) -> np.ndarray:
    """Return ψ (K, n). The rows on the fit make it sum to zero within each fixed effect."""
    on = residuals == 0
    found = np.where(on, 0.0, quantile - (residuals < 0))
    excess, room = (row_totals(weights * each, groups, n_groups) for each in (found, on))
    balancing = (-excess / np.where(room > 0, room, 1.0)).clip(quantile - 1, quantile)
    return np.where(on, balancing, found)


def regression_influence(
    design: Design, weights: np.ndarray, density: np.ndarray, psi: np.ndarray
) -> np.ndarray:
    """Return J⁻¹ w x ψ of the reported terms, (p, n), from (1, n) arrays. No density gives NaN."""
    psi = psi if density.any() else np.nan * psi
    groups = None if design.groups is None else design.groups[None]
    within = Within(design.x.T[None], weights * density, groups, design.n_groups)
    return within.directions()[0, : design.n_reported] * (weights * psi)


def row_weights(design: Design) -> np.ndarray:
    """Return the weights as those of one sample, (1, n)."""
    return np.ones((1, design.y.size)) if design.weights is None else design.weights[None]


class ClusterSums:
    """Sums the influence on some reported columns over each of `two_way.groupings`, or by row.

    `restored` undoes what the clusters' leverage takes from their scores. Columns that are left out
    of the fit, and so not `fitted`, take nothing.
    """

    def __init__(
        self, design: Design, restored: bool, columns: slice = slice(None), fitted: bool = True
    ) -> None:
        every = list(range(design.n_reported))
        partialled = Partialled(design, design.effects, every)
        directions = partialled.influence()[columns]
        if not fitted:
            del every[columns]
            partialled = Partialled(design, design.effects, every)
        self._ways = partialled.by_each(design)
        self._factors = [way.inflation(directions) if restored else 1.0 for way in self._ways]

    def __call__(self, influence: np.ndarray) -> list[np.ndarray]:
        """Map (..., p, n) to (..., C, p) for each grouping."""
        pairs = zip(self._ways, self._factors, strict=True)
        return [(way.sums(influence) * factors).mT for way, factors in pairs]
