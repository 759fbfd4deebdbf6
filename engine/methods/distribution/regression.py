"""Distribution regression with a linear link: least squares of 1{y ≤ t} on the model, for each t.

The treated's distribution function is their empirical one. The control's is that less the target's
coefficient: what the same rows would show untreated. So each is a weighted sum of the indicators.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.stats.least_squares import LeastSquares

# The order of the curves in every array.
CONTROL, TREATED, DIFFERENCE = range(3)


class ThresholdRegression(NamedTuple):
    """The regression of an indicator 1{y ≤ t} on the model, for any t.

    `loadings` (3, n) weigh the rows in each curve. `own` is the target net of the controls.
    """

    controls: LeastSquares
    own: np.ndarray
    loadings: np.ndarray


class DistributionCurves(NamedTuple):
    """The control's and the treated's distribution functions, and their difference.

    `shares` (3, m) at the m distinct `values`. The arms are compared at the positions `grid`.
    """

    values: np.ndarray
    shares: np.ndarray
    grid: np.ndarray


def regress(design: Design, target: int, treated: np.ndarray) -> ThresholdRegression:
    """Return each row's weight in the two distribution functions and in their difference."""
    covariates = [at for at in range(design.groups is None, len(design.terms)) if at != target]
    weights = None if design.weights is None else design.weights / design.weights.mean()
    controls = LeastSquares(design.x[:, covariates], weights, design.groups)
    own = controls.residuals(treated[None].astype(float))[0]
    difference = controls.weights * own / (controls.weights @ own**2)
    arm = controls.weights * treated / (controls.weights @ treated)
    return ThresholdRegression(controls, own, np.stack([arm - difference, arm, difference]))


def curves(y: np.ndarray, regression: ThresholdRegression, most: int) -> DistributionCurves:
    """Estimate the curves at every value, and choose at most `most` thresholds among them."""
    values, ranks, counts = np.unique(y, return_inverse=True, return_counts=True)
    shares = np.array([np.bincount(ranks, row).cumsum() for row in regression.loadings])
    # Every row is at or below the largest value, which therefore tells nothing.
    grid = np.arange(values.size - 1)
    if grid.size > most:
        evenly = counts.cumsum().searchsorted(y.size * np.arange(1, most + 1) / (most + 1))
        grid = np.unique(np.minimum(evenly, grid[-1]))
    return DistributionCurves(values, shares, grid)
