"""Each row's part in an estimate's error, and its sums by cluster. Imports no JAX.

To first order the error of a regression quantile is J⁻¹ Σ w x ψ, where ψ is τ less 1 below the
fit, and J weights the cross-products by each row's density at the fit (Powell 1991).
"""

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.stats.groups import row_totals
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.partialling import Partialled


def quantile_scores(
    residuals: np.ndarray,
    weights: np.ndarray,
    quantile: float,
    groups: np.ndarray | None = None,
    n_groups: int = 0,
) -> np.ndarray:
    """Return the scores ψ = τ - 1{residual < 0} of (K, n) residuals.

    Rows on the fit take the value that makes ψ sum to zero within each fixed effect.
    """
    on = residuals == 0
    found = np.where(on, 0.0, quantile - (residuals < 0))
    excess, room = (row_totals(weights * each, groups, n_groups) for each in (found, on))
    balancing = (-excess / np.where(room > 0, room, 1.0)).clip(quantile - 1, quantile)
    return np.where(on, balancing, found)


def regression_influence(
    design: Design, weights: np.ndarray, density: np.ndarray, psi: np.ndarray
) -> np.ndarray:
    """Return each row's influence J⁻¹ w x ψ on the reported terms, (p, n).

    The arguments are (1, n), and J = Σ w f x x' for the densities f. With no density it is NaN.
    """
    psi = psi if density.any() else np.nan * psi
    within = Within.of_design(design, weights * density)
    return within.directions()[0, : design.n_reported] * (weights * psi)


def row_weights(design: Design) -> np.ndarray:
    """Return a design's weights, or ones, as (1, n)."""
    return np.ones((1, design.y.size)) if design.weights is None else design.weights[None]


class ClusterSums:
    """Sums the rows' influence on some reported columns by cluster.

    There is one set of sums for each of `two_way.groupings`; with no clusters each row is its own.
    With `leverage_corrected`, the sums are multiplied by their CR2 factors. Columns that are not
    `fitted`, as instruments under a null are not, add no leverage.
    """

    def __init__(
        self,
        design: Design,
        leverage_corrected: bool,
        columns: slice = slice(None),
        fitted: bool = True,
    ) -> None:
        every = list(range(design.n_reported))
        partialled = Partialled(design, design.effects, every)
        directions = partialled.influence()[columns]
        if not fitted:
            del every[columns]
            partialled = Partialled(design, design.effects, every)
        self._ways = partialled.by_each(design)
        self._factors = [
            way.cr2_factors(directions) if leverage_corrected else 1.0 for way in self._ways
        ]

    def __call__(self, influence: np.ndarray) -> list[np.ndarray]:
        """Sum influence (..., p, n) by cluster, into (..., C, p) for each grouping."""
        pairs = zip(self._ways, self._factors, strict=True)
        return [(way.sums(influence) * factors).mT for way, factors in pairs]
