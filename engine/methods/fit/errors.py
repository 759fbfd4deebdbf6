"""Standard errors, intervals and what the tests need at some quantiles, as a chunk holds them.

Errors and intervals have a column for each reported term, and then one for each contrast.
"""

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine.estimators.quantile_regression.rank_inversion import Inversion
from quantinfer.engine.estimators.quantile_regression.sandwich import Sandwich
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.fit.inputs import Inputs
from quantinfer.engine.stats import two_way


def from_sandwich(inputs: Inputs, span: slice, estimates: np.ndarray, found: Sandwich) -> Part:
    shown, (_, values, names) = estimates.shape[1], inputs.hypothesis
    sums = list(zip(*found.scores, strict=True))
    own = np.array([two_way.variances(each) for each in sums])
    own = own[:, [names.index(name) for name in inputs.contrasts.names]]
    variances = np.hstack([found.variances[:, :shown], own])
    std_errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    widths = -stdtrit(inputs.df, inputs.spec.alpha / 2) * std_errors
    centres = inputs.contrasts.beside(estimates, span)
    part = {
        "covariance": found.covariance[:, :shown, :shown],
        "std_errors": std_errors,
        "lower": centres - widths,
        "upper": centres + widths,
        "departures": inputs.hypothesis.applied(estimates, span) - values[span],
        "df": np.full(len(estimates), inputs.df),
        "errors_verified": found.verified,
    }
    return part | tested_scores(inputs, found.scores)


def tested_scores(inputs: Inputs, scores: list[np.ndarray]) -> Part:
    """Keep what the tests need of each grouping's scores (T, C, h) of the departures."""
    roots = map(two_way.covariance_root, zip(*scores, strict=True))
    part = {"departures_covariance": np.array([root.T @ root for root in roots])}
    if inputs.spec.hypothesis != "no_effect":
        part |= {f"scores_{way}": each for way, each in enumerate(scores)}
    return part


def unknown(inputs: Inputs, n_quantiles: int) -> Part:
    """Stand in for a sandwich of which nothing will be left that is read."""
    shown = inputs.design.n_reported
    errors = np.full((3, n_quantiles, shown + len(inputs.contrasts.names)), np.nan)
    covariance = np.full((n_quantiles, shown, shown), np.nan)
    return dict(zip(("std_errors", "lower", "upper"), errors, strict=True), covariance=covariance)


def with_inversion(errors: Part, inversion: Inversion) -> Part:
    """Replace the sandwich wherever a test was inverted, and keep only its correlations."""
    covariance, std_errors = errors["covariance"], errors["std_errors"]
    shown = covariance.shape[1]
    columns = [*inversion.columns, *range(shown, std_errors.shape[1])]
    std_errors[:, columns] = inversion.std_errors
    errors["lower"][:, columns], errors["upper"][:, columns] = inversion.lower, inversion.upper
    variances = covariance.diagonal(axis1=1, axis2=2)
    factors = std_errors[:, :shown] / np.sqrt(np.where(variances > 0, variances, np.nan))
    return errors | {
        "covariance": covariance * factors[:, :, None] * factors[:, None, :],
        "departures": inversion.scores,
        "departures_covariance": inversion.covariance,
        "df": inversion.df,
        "errors_verified": inversion.verified,
    }
