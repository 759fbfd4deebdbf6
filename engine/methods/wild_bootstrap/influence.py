"""Widens the draws where a few clusters decide an estimate.

A cluster that holds much of the data near a quantile pulls the fit toward itself, which shrinks its
own gradient, and so the draws. A refit without it shows its whole influence.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.protocol import Fitted, Refits
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs

# The weights of refits are made for this many rows at a time.
_AT_ONCE = 2**20
# A result says so if a standard error grows by this factor.
_NOTABLE = 1.25


def left_out_variance(inputs: Inputs, start: Fitted) -> np.ndarray:
    """Return Σ (β̂₍₋g₎ - β̂)² (T, p) over the few clusters g that move each tested term furthest.

    It is zero for the other terms, and where no cluster is to be left out.
    """
    design, estimates = inputs.design, start.fits.coefficients
    found = np.zeros((len(estimates), design.n_reported))
    if not inputs.left_out:
        return found
    estimator: Refits[Any] = load_estimator("quantile_regression", Refits)
    codes = np.arange(design.y.size) if design.clusters is None else design.clusters.codes
    step, squares = max(1, _AT_ONCE // codes.size), []
    for first in range(0, len(inputs.left_out), step):
        absent = np.array(inputs.left_out[first : first + step])
        fits = estimator.reweighted(start, 1.0 * (codes != absent[:, None]), 1.0)
        usable = fits.identified & fits.verified[..., None]
        squares.append(
            np.where(usable, fits.coefficients - estimates, 0.0)[..., inputs.tested] ** 2
        )
    largest = np.sort(np.concatenate(squares), axis=0)[-rules.MOST_INFLUENTIAL :]
    found[:, inputs.tested] = largest.sum(axis=0)
    return found


def widening(deviations: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """Return the factors (T, p) by which to stretch the draws' deviations (B, T, p).

    Their variance V becomes V + max(0, L - V / 2), where L is `left_out_variance`.
    """
    variances = deviations.var(axis=0, ddof=1)
    shares = np.divide(left_out, variances, out=np.zeros(variances.shape), where=variances > 0)
    return np.asarray(np.sqrt(1 + np.maximum(shares - rules.INFLUENTIAL_SHARE, 0)))


def influence_warnings(quantiles: Sequence[float], factors: np.ndarray) -> list[Notice]:
    """Say at which quantiles the (T, p) factors are large. The tests allow for it."""
    text = (
        "the estimate moves far when one of the heaviest clusters or rows is left out. Standard "
        f"errors, intervals and tests allow for that: they are up to {factors.max():.1f} times as "
        "wide as the draws alone would make them."
    )
    notices = warn_at("influential_data", text, quantiles, (factors >= _NOTABLE).any(axis=1))
    return [each.model_copy(update={"level_holds": True}) for each in notices]
