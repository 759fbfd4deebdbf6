"""Goodness of fit at each quantile."""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.stats.quantiles import empirical_distribution


def pseudo_r_squared(
    design: Design, quantiles: Sequence[float], losses: Sequence[float]
) -> list[float | None]:
    """Return R¹(τ) = 1 - V(τ) / V₀(τ) at each quantile: Koenker and Machado (1999).

    V is the model's check loss, given in `losses`, and V₀ that of a constant alone, with the same
    weights. So fixed effects count as part of the model. It is None if the outcome is constant.
    """
    constants = empirical_distribution(design.y, design.weights).quantiles(np.array(quantiles))
    shares: list[float | None] = []
    for quantile, constant, loss in zip(quantiles, constants, losses, strict=True):
        residuals = design.y - constant
        row_losses = residuals * (quantile - (residuals < 0))
        total = row_losses.sum() if design.weights is None else design.weights @ row_losses
        shares.append(float(1 - loss / total) if total > 0 else None)
    return shares
