"""The quantile regression process, with analytic standard errors. A unit of work is a quantile."""

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtr, stdtrit

from quantinfer.api_schemas.results import Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.fit import FitDetails
from quantinfer.engine.estimators.protocol import HasCovariance
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.linear_tests import linear_test
from quantinfer.engine.inference.mean_regression import mean_coefficients
from quantinfer.engine.inference.pooled import tied, warn_at, warn_of_ties
from quantinfer.engine.inference.pvalues import Decision
from quantinfer.engine.inference.wald import SMALLEST_P_VALUE
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work, concatenate
from quantinfer.engine.methods.fit.inputs import Inputs, build
from quantinfer.engine.methods.fit.memory import footprint

# Fitted quantiles always cross in a few rows at the edge of the data; more signal a poor model.
_CROSSED_SHARE = 0.05


def prepare(inputs: Inputs) -> Inputs:
    return inputs


def work(inputs: Inputs) -> Work:
    seconds = _estimator(inputs).seconds_per_fit(inputs.design)
    fits = 3 if inputs.standard_errors == "nid" else 1
    return Work(len(inputs.spec.quantiles), max(1, int(1 / (fits * seconds))))


def chunk(inputs: Inputs, start: int, stop: int) -> Part:
    spec, design, kind = inputs.spec, inputs.design, inputs.standard_errors
    estimator, quantiles, shown = _estimator(inputs), spec.quantiles[start:stop], design.n_reported
    fits = estimator.fit(design, quantiles)
    part = {
        "coefficients": fits.coefficients[:, :shown],
        "objective": fits.objective,
        "verified": fits.verified,
    }
    if kind == "none":
        return part
    estimate = estimator.covariance(design, quantiles, fits, kind, spec.bandwidth)
    return part | {
        "covariance": estimate.covariance[:, :shown, :shown],
        "crossings": estimate.crossings,
        "density_verified": estimate.verified,
        "tied": tied(design, estimator.residuals(design, fits)),
    }


def finish(inputs: Inputs, parts: Iterable[Part]) -> Conclusion:
    spec, design, fits = inputs.spec, inputs.design, concatenate(parts)
    verified = fits["verified"]
    estimates = np.where(verified[:, None], fits["coefficients"], np.nan)
    undefined = np.full(estimates.shape, np.nan)
    text = "a fit failed its optimality check, so what depends on it is left out."
    failed = ~(verified & fits.get("density_verified", True))
    warnings = inputs.warnings + warn_at("unverified_fits", text, spec.quantiles, failed)
    freedom, covariance = None, None

    std_errors, widths, tests = undefined, undefined, []
    if inputs.standard_errors != "none":
        covariance = np.where(failed[:, None, None], np.nan, fits["covariance"])
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        std_errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        freedom = _degrees_of_freedom(inputs)
        widths = -stdtrit(freedom, spec.alpha / 2) * std_errors
        tests = _t_tests(inputs, estimates, std_errors, freedom)
        warnings += _density_warnings(inputs, fits, np.isnan(std_errors).any(axis=1) & ~failed)
    terms = design.terms[: design.n_reported]
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=estimate_rows(terms, spec.quantiles, estimates, std_errors, widths, undefined),
        tests=tests,
        objective=fits["objective"].tolist() if verified.all() else None,
        warnings=warnings,
    )

    def details() -> FitDetails:
        return FitDetails(
            target=design.terms[inputs.target],
            standard_errors=inputs.standard_errors,
            degrees_of_freedom=freedom,
            least_squares=mean_coefficients(design),
            covariance=None if covariance is None else covariance.tolist(),
        )

    return Conclusion(findings, details)


METHOD = Method(build, footprint, prepare, work, chunk, finish)


def _estimator(inputs: Inputs) -> HasCovariance:
    return load_estimator(inputs.spec.estimator, HasCovariance)


def _degrees_of_freedom(inputs: Inputs) -> int:
    if inputs.standard_errors == "cluster" and inputs.design.clusters is not None:
        return len(inputs.design.clusters.names) - 1
    return inputs.design.y.size - inputs.design.n_parameters


def _t_tests(
    inputs: Inputs, estimates: np.ndarray, std_errors: np.ndarray, freedom: int
) -> list[HypothesisTest]:
    spec, target, nulls = inputs.spec, inputs.target, inputs.hypothesis.values[:, 0]
    ratios = (estimates[:, target] - nulls) / std_errors[:, target]
    sides = 2 if spec.alternative == "two_sided" else 1
    statistics = {"two_sided": np.abs(ratios), "greater": ratios, "less": -ratios}[spec.alternative]
    p_values = np.clip(sides * stdtr(freedom, -statistics), SMALLEST_P_VALUE, 1)
    critical_value = -float(stdtrit(freedom, spec.alpha / sides))
    tests = []
    for index in np.flatnonzero(~np.isnan(statistics)).tolist():
        p_value = float(p_values[index])
        decision = Decision(p_value, critical_value, p_value <= spec.alpha)
        tests.append(
            linear_test(spec, inputs.hypothesis, "pointwise_t", index, statistics[index], decision)
        )
    return tests


def _density_warnings(inputs: Inputs, fits: Part, missing: np.ndarray) -> list[Notice]:
    quantiles = inputs.spec.quantiles
    crossed = fits["crossings"] > _CROSSED_SHARE * inputs.design.y.size
    crossing = (
        f"the neighbouring fitted quantiles cross or coincide in over {_CROSSED_SHARE:.0%} of the "
        'rows, which add nothing to the density estimate. Try standard_errors "kernel".'
    )
    no_density = (
        "the density of the outcome cannot be estimated, so some standard errors are left out. "
        "The outcome is tied there, or a term rests on very few rows."
    )
    return (
        warn_of_ties(quantiles, fits["tied"])
        + warn_at("quantile_crossing", crossing, quantiles, crossed)
        + warn_at("no_standard_error", no_density, quantiles, missing)
    )
