"""Standard errors, intervals and what the tests need at some quantiles, as a chunk holds them.

Errors and intervals have a column for each reported term, and then one for each contrast.
"""

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine.estimators.quantile_regression.rank_inversion import Inversion
from quantinfer.engine.estimators.quantile_regression.sandwich import Sandwich
from quantinfer.engine.inference.pooled_fit import PooledFit
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.fit.inputs import Inputs
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.influence import ClusterSums


def from_sandwich(inputs: Inputs, span: slice, estimates: np.ndarray, found: Sandwich) -> Part:
    """Turn a sandwich covariance into standard errors and t intervals, for terms and contrasts.

    The part also holds the departures R β̂ - r that the tests need, with their covariance.
    """
    shown, (_, values, names, _) = estimates.shape[1], inputs.hypothesis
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
    if inputs.gives_scores:
        part["cluster_scores"] = found.scores[0]
    return part | tested_scores(inputs, found.scores)


def tested_scores(inputs: Inputs, scores: list[np.ndarray]) -> Part:
    """Keep what the tests need of each grouping's scores (T, C, h) of the departures."""
    roots = map(two_way.covariance_root, zip(*scores, strict=True))
    part = {"departures_covariance": np.array([root.T @ root for root in roots])}
    if inputs.compares_quantiles:
        part |= {f"scores_{way}": each for way, each in enumerate(scores)}
    return part


def blank_errors(inputs: Inputs, n_quantiles: int) -> Part:
    """Return errors, intervals and a covariance that are all NaN, for rank inversion to fill in."""
    shown = inputs.design.n_reported
    errors = np.full((3, n_quantiles, shown + len(inputs.contrasts.names)), np.nan)
    covariance = np.full((n_quantiles, shown, shown), np.nan)
    return dict(zip(("std_errors", "lower", "upper"), errors, strict=True), covariance=covariance)


def with_inversion(errors: Part, inversion: Inversion) -> Part:
    """Overwrite a sandwich's errors, intervals and tests with those of rank inversion.

    The covariance keeps the sandwich's correlations, rescaled to the new standard errors.
    """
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


def from_influence(inputs: Inputs, pooled: PooledFit, span: slice) -> Part:
    """Return a multi-step estimator's errors at a span of the quantiles, as `from_sandwich` does.

    The covariance is the cross-product of the clusters' summed influence. For a test of exogeneity,
    the departures are the differences from the ordinary fit.
    """
    spec, shown = inputs.spec, inputs.design.n_reported
    summed = ClusterSums(inputs.scored_design, spec.corrections.cr2_scores)
    covariances, variances = [], []
    tracked = []  # by quantile and grouping: (1 or 2, C, h)
    for index in range(span.start, span.stop):
        sums = pooled.scores(summed, index, spec.bandwidth)
        # A term that has no scores leaves the other terms their errors and tests.
        missing = np.isnan(sums[0]).any(axis=(0, 1))
        sums = [np.where(missing, 0.0, each) for each in sums]
        root = two_way.covariance_root([each[0] for each in sums])
        covariances.append(np.where(missing | missing[:, None], np.nan, root.T @ root))
        variances.append(two_way.variances([each[0] for each in sums]))
        matrix = inputs.hypothesis.matrix[index]
        untested = matrix[:, missing].any(axis=1)
        tracked.append([np.where(untested, np.nan, each @ matrix.T) for each in sums])
    ways, count = [np.array(way) for way in zip(*tracked, strict=True)], len(tracked)
    own, estimates = [way[:, 0] for way in ways], pooled.fits.coefficients[span, :shown]
    found = Sandwich(
        np.array(covariances), np.array(variances), own, np.zeros(count), np.ones(count, bool)
    )
    part = from_sandwich(inputs, span, estimates, found)
    if pooled.exogenous_fit is not None:
        gaps = estimates - pooled.exogenous_fit.fits.coefficients[span, :shown]
        part |= tested_scores(inputs, [way[:, 0] - way[:, 1] for way in ways])
        part["departures"] = inputs.hypothesis.applied(gaps, span)
        part["errors_verified"] = pooled.exogenous_fit.fits.verified[span]
    return part
