"""Standard errors, intervals and the target's t ratios at some quantiles, as a chunk holds them."""

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine.estimators.rank_inversion import Inversion
from quantinfer.engine.estimators.sandwich import Sandwich
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.fit.inputs import Inputs


def from_sandwich(
    inputs: Inputs, estimates: np.ndarray, nulls: np.ndarray, found: Sandwich
) -> Part:
    design, shown = inputs.design, inputs.design.n_reported
    covariance = found.covariance[:, :shown, :shown]
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    std_errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    freedom = design.y.size - design.n_parameters
    if inputs.standard_errors in ("cluster", "rank") and design.n_clusters:
        freedom = design.n_clusters - 1
    widths = -stdtrit(freedom, inputs.spec.alpha / 2) * std_errors
    return {
        "covariance": covariance,
        "std_errors": std_errors,
        "lower": estimates - widths,
        "upper": estimates + widths,
        "ratios": (estimates[:, inputs.target] - nulls) / std_errors[:, inputs.target],
        "freedom": np.full(len(estimates), freedom),
        "errors_verified": found.verified,
    }


def with_inversion(errors: Part, inversion: Inversion, target: int) -> Part:
    """Replace the sandwich wherever a test was inverted, and keep only its correlations."""
    columns, found = inversion.columns, inversion.std_errors
    std_errors = errors["std_errors"].copy()
    std_errors[:, columns] = found
    errors["lower"][:, columns], errors["upper"][:, columns] = inversion.lower, inversion.upper
    factors = std_errors / errors["std_errors"]
    return errors | {
        "covariance": errors["covariance"] * factors[:, :, None] * factors[:, None, :],
        "std_errors": std_errors,
        "ratios": inversion.statistics,
        "freedom": np.full(len(found), inversion.freedom[columns.index(target)]),
        "errors_verified": inversion.verified,
    }
