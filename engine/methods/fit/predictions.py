"""The errors of predictions in `fit`. Each is a contrast, and gets the same kind of interval."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine.estimators.protocol import InversionRequest, Inverts
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.formula.fitted import Solution
from quantinfer.engine.inference.predictions import Errors, has_errors, with_predictions
from quantinfer.engine.jobs.protocol import Conclusion, Part
from quantinfer.engine.methods.fit.inputs import Inputs
from quantinfer.engine.methods.fit.memory import inverted_points, points_at_once

if TYPE_CHECKING:
    from quantinfer.engine.solver import Fits


def prediction_part(inputs: Inputs, quantiles: list[float], fits: "Fits") -> Part:
    """Return what predictions need of a chunk: the fixed effects, and any rank intervals at the
    points.
    """
    part = {"dummies": fits.coefficients[:, inputs.design.n_reported :], "effects": fits.effects}
    points = inputs.points
    if points is None or not inverted_points(inputs):
        return part
    found = np.full((len(quantiles), 3, len(points.x)), np.nan)
    # A point at which every term is zero has the prediction zero, with no error.
    live, step = np.flatnonzero(points.x.any(axis=1)), points_at_once(inputs)
    for start in range(0, live.size, step):
        some = live[start : start + step]
        found[:, :, some] = _inverted(inputs, quantiles, fits, points.x[some])
    return part | {"prediction_errors": found}


def _inverted(inputs: Inputs, quantiles: list[float], fits: "Fits", x: np.ndarray) -> np.ndarray:
    """Invert the rank test at each of K points `x`.

    Return (T, 3, K): the standard errors, and the two ends measured from the estimates.
    """
    contrasts, estimates = np.tile(x, (len(quantiles), 1, 1)), fits.coefficients @ x.T
    # Only intervals are wanted, and a null at the estimate costs no fit.
    every = list(range(x.shape[1]))
    asked = InversionRequest(
        contrasts[:, :1], estimates[:, :1], contrasts, every, inputs.spec.alpha
    )
    estimator: Inverts = load_estimator(inputs.spec.estimator, Inverts)
    ((_, found),) = estimator.invert([inputs.design], quantiles, [asked])
    errors = np.stack([found.std_errors, found.lower, found.upper], axis=1)[:, :, -len(x) :]
    errors[:, 1:] -= estimates[:, None]
    errors[~found.verified] = np.nan
    return errors


def predicted(conclusion: Conclusion, inputs: Inputs, fits: Part) -> Conclusion:
    """Add the fitted model to a conclusion, and the predictions with their intervals if there are
    points.
    """
    coefficients = np.hstack([fits["coefficients"], fits["dummies"]])
    solution = Solution(np.where(fits["verified"][:, None], coefficients, np.nan), fits["effects"])
    spec, design, points = inputs.spec, inputs.design, inputs.points
    errors = None
    if "prediction_errors" in fits:
        std_errors, lower, upper = fits["prediction_errors"].swapaxes(0, 1)
        errors = Errors(std_errors, lower, upper, np.full(lower.shape, np.nan))
    elif points and has_errors(design, points) and "covariance" in fits:
        errors = _from_covariance(points.x, fits, spec.alpha)
    return with_predictions(conclusion, spec, design, points, solution, errors)


def _from_covariance(x: np.ndarray, fits: Part, alpha: float) -> Errors:
    """Return t intervals for the predictions x'β at K points, from the variance x'Vx."""
    # A term that has no variance spoils only the points at which it is not zero.
    unknown = np.isnan(fits["covariance"].diagonal(axis1=1, axis2=2)) @ (x != 0).T
    variances = np.array([np.vecdot(x @ np.nan_to_num(each), x) for each in fits["covariance"]])
    std_errors = np.sqrt(np.where(~unknown & (variances > 0), variances, np.nan))
    widths = -stdtrit(fits["df"], alpha / 2)[:, None] * std_errors
    return Errors(std_errors, -widths, widths, np.full(widths.shape, np.nan))
