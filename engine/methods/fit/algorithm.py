"""The quantile regression process, with analytic standard errors. A unit of work is a quantile."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.fit import FitDetails
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.ties import tied_on_fit, warn_of_ties
from quantinfer.engine.estimators.protocol import CovarianceChoice, InversionRequest, Inverts
from quantinfer.engine.estimators.registry import load_estimator, pooled_estimator
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.mean_regression import mean_coefficients
from quantinfer.engine.inference.pooled_fit import PooledFit, pooled_fits
from quantinfer.engine.inference.restrictions import lone_target
from quantinfer.engine.jobs.protocol import Conclusion, Dependence, Method, Part, Work, concatenate
from quantinfer.engine.methods.fit import further
from quantinfer.engine.methods.fit.errors import (
    blank_errors,
    from_influence,
    from_sandwich,
    with_inversion,
)
from quantinfer.engine.methods.fit.goodness import pseudo_r_squared
from quantinfer.engine.methods.fit.hypotheses import across_rows, run_tests, weak_instrument_tests
from quantinfer.engine.methods.fit.inputs import Inputs, build
from quantinfer.engine.methods.fit.memory import footprint, inverted_points
from quantinfer.engine.methods.fit.predictions import predicted, prediction_part
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.rounding import without_noise


class Prepared(NamedTuple):
    """An estimator of several steps is fitted here, since its quantiles share some of them."""

    inputs: Inputs
    pooled: PooledFit | None


def prepare(inputs: Inputs) -> Prepared:
    """Fit a multi-step estimator to all the rows. Ordinary quantile regression waits
    for `chunk`.
    """
    spec = inputs.spec
    return Prepared(inputs, None if spec.ordinary else pooled_fits([spec], [inputs.design])[0])


def work(prepared: Prepared) -> Work:
    """Count the quantiles, and how many of them can be fitted in about a second."""
    inputs, design = prepared.inputs, prepared.inputs.design
    seconds = pooled_estimator(inputs.spec).seconds_per_fit(design)
    # The ends of intervals start from the fit, which makes each about a third of one.
    intervals = design.n_reported if inputs.inverts_controls else len(inputs.hypothesis.tested)
    intervals += len(inputs.contrasts.names)
    fits = {"nid": 3, "rank": 2 + intervals}.get(inputs.standard_errors, 1)
    fits += inverted_points(inputs)
    return Work(len(inputs.spec.quantiles), max(1, int(1 / (fits * seconds))))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Compute the estimates and their errors at quantiles `start` to `stop`."""
    inputs, pooled = prepared
    if pooled is not None:
        return _scored_chunk(inputs, pooled, slice(start, stop))
    return next(_ordinary_chunks([inputs], slice(start, stop), described=True))


def chunk_many(prepared: Sequence[Prepared]) -> list[Part]:
    """Fit replications at all their quantiles, those with one kind of error in common calls."""
    count = len(prepared[0].inputs.spec.quantiles)
    if prepared[0].pooled is not None:
        return [chunk(one, 0, count) for one in prepared]
    parts: dict[int, Part] = {}
    for kind in {one.inputs.standard_errors for one in prepared}:
        alike = {
            k: inputs for k, (inputs, _) in enumerate(prepared) if inputs.standard_errors == kind
        }
        found = _ordinary_chunks(list(alike.values()), slice(0, count), described=False)
        parts.update(zip(alike, found, strict=True))
    return [parts[k] for k in range(len(prepared))]


def _ordinary_chunks(jobs: Sequence[Inputs], span: slice, described: bool) -> Iterator[Part]:
    """Yield each job's ordinary estimates, with their errors, at a span of the quantiles.

    The jobs share a spec and a kind of standard error. With rank intervals, the sandwich gives only
    the correlations in the details, so it is skipped unless a job is to be `described`.
    """
    spec, kind, designs = jobs[0].spec, jobs[0].standard_errors, [job.design for job in jobs]
    estimator: Inverts = load_estimator(spec.estimator, Inverts)
    quantiles = spec.quantiles[span]

    def choice(inputs: Inputs) -> CovarianceChoice:
        """Choose a job's sandwich covariance. Rank inversion still needs one, for correlations."""
        own = kind
        if kind == "rank":
            own = "cluster" if inputs.clustered else "kernel"
        weighted_iid = not spec.corrections.unweighted_iid_density
        return CovarianceChoice(own, spec.bandwidth, weighted_iid, inputs.hypothesis.matrix[span])

    def asked(inputs: Inputs) -> InversionRequest:
        """Collect the restrictions and contrasts that rank inversion is to test, at these
        quantiles.
        """
        (matrix, values, *_), tested = inputs.hypothesis, inputs.hypothesis.tested
        contrasts = inputs.contrasts.matrix[span]
        return InversionRequest(
            matrix[span], values[span], contrasts, tested, spec.alpha, inputs.inverts_controls
        )

    if kind == "none":
        for inputs in jobs:
            yield _estimates(inputs, quantiles, estimator.fit(inputs.design, quantiles))
    elif kind == "rank":
        inverted = estimator.invert(designs, quantiles, list(map(asked, jobs)))
        for inputs, (fits, inversion) in zip(jobs, inverted, strict=True):
            design, part = inputs.design, _estimates(inputs, quantiles, fits)
            if described or inputs.points or len(inversion.columns) < design.n_reported:
                found = estimator.covariance(design, quantiles, fits, choice(inputs))
                errors = from_sandwich(inputs, span, part["coefficients"], found)
            else:
                errors = blank_errors(inputs, len(quantiles))
            ties = tied_on_fit(design, quantiles, estimator.residuals(design, fits))
            others = {"crossings": np.zeros(ties.size, int), "tied": ties}
            yield part | with_inversion(errors, inversion) | others
    else:
        fitted = estimator.fit_each(designs, quantiles, list(map(choice, jobs)))
        for inputs, (fits, residuals, found) in zip(jobs, fitted, strict=True):
            part = _estimates(inputs, quantiles, fits)
            others = {
                "crossings": found.crossings,
                "tied": tied_on_fit(inputs.design, quantiles, residuals),
            }
            yield part | from_sandwich(inputs, span, part["coefficients"], found) | others


def _scored_chunk(inputs: Inputs, pooled: PooledFit, span: slice) -> Part:
    """Return a multi-step estimator's estimates at a span of the quantiles, with errors from its
    influence function.
    """
    fits, quantiles = Fits(*(field[span] for field in pooled.fits)), inputs.spec.quantiles[span]
    part = _estimates(inputs, quantiles, fits)
    if inputs.standard_errors == "none":
        return part
    ties = tied_on_fit(inputs.design, quantiles, pooled.estimator.residuals(inputs.design, fits))
    others = {"crossings": np.zeros(ties.size), "tied": ties & fits.identified.any(axis=1)}
    return part | from_influence(inputs, pooled, span) | others


def _estimates(inputs: Inputs, quantiles: list[float], fits: Fits) -> Part:
    """Return the part of a chunk that holds the reported coefficients, the loss and what
    predictions need.
    """
    estimates = without_noise(inputs.design, fits.coefficients[:, : inputs.design.n_reported])
    part = {"coefficients": estimates, "objective": fits.objective, "verified": fits.verified}
    return part | prediction_part(inputs, quantiles, fits)


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Join the quantiles' parts, blank what failed or is not identified, and run the tests."""
    inputs, pooled = prepared
    spec, design, fits = inputs.spec, inputs.design, concatenate(parts)
    verified = fits["verified"]
    estimates = inputs.contrasts.beside(np.where(verified[:, None], fits["coefficients"], np.nan))
    undefined = np.full(estimates.shape, np.nan)
    text = "a fit failed its optimality check, so what depends on it is left out."
    failed = ~(verified & fits.get("errors_verified", True))
    warnings = inputs.warnings + warn_at("unverified_fits", text, spec.quantiles, failed)
    tested = inputs.standard_errors != "none"
    if tested:
        for name in ("covariance", "std_errors", "lower", "upper", "departures"):
            fits[name][failed] = np.nan
    objective = fits["objective"].tolist() if verified.all() else None
    if pooled is not None:
        objective, warnings = pooled.objective, warnings + pooled.notices(tested)
        failed |= _blank_unidentified(inputs, pooled.fits.identified, fits, estimates)
    tests: list[HypothesisTest] = []
    if tested:
        tests, test_warnings = run_tests(inputs, fits)
        if pooled is not None:
            tests += weak_instrument_tests(inputs, pooled)
        warnings += _error_warnings(inputs, fits, failed) + test_warnings
    std_errors, *ends = (fits.get(name, undefined) for name in ("std_errors", "lower", "upper"))
    terms = design.terms[: design.n_reported] + inputs.contrasts.names
    rows = estimate_rows(
        terms, spec.quantiles, estimates, std_errors, (ends[0], ends[1]), undefined
    )
    rows += across_rows(inputs, fits, estimates[:, : design.n_reported])
    for more in (further.relative(inputs, pooled, estimates, std_errors), further.measures(inputs)):
        rows, tests, warnings = rows + more.rows, tests + more.tests, warnings + more.warnings
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=rows,
        tests=tests,
        objective=objective,
        warnings=warnings,
    )

    def details() -> FitDetails:
        """Collect the covariances, degrees of freedom and the estimator's own details."""
        target = lone_target(spec, inputs.hypothesis)
        explained = None
        if spec.ordinary and objective is not None:
            explained = pseudo_r_squared(design, spec.quantiles, objective)
        return FitDetails(
            target=target,
            restrictions=None if target else inputs.hypothesis.names,
            two_way=design.two_way,
            standard_errors=inputs.standard_errors,
            degrees_of_freedom=fits["df"][0].item() if tested else None,
            least_squares=mean_coefficients(design, inputs.contrasts),
            covariance=fits["covariance"].tolist() if tested else None,
            pseudo_r_squared=explained,
            **(pooled.details() if pooled else {}),
        )

    def dependence() -> Dependence:
        """Give the clusters' scores of the restrictions."""
        if not inputs.gives_scores:
            return Dependence()
        return Dependence(scores=inputs.hypothesis.as_tested(fits["cluster_scores"].swapaxes(0, 1)))

    return predicted(Conclusion(findings, details, dependence=dependence), inputs, fits)


METHOD = Method(build, footprint, prepare, work, chunk, finish, chunk_many=chunk_many)


def _blank_unidentified(
    inputs: Inputs, identified: np.ndarray, fits: Part, estimates: np.ndarray
) -> np.ndarray:
    """Set to NaN, in place, the estimates, errors and tests that rest on an unidentified
    coefficient.

    Return which quantiles have such a coefficient.
    """
    lost = ~identified[:, : inputs.design.n_reported]
    contrasts, restrictions = (
        np.matvec(each.matrix != 0, lost) for each in (inputs.contrasts, inputs.hypothesis)
    )
    rows = np.hstack([lost, contrasts])
    estimates[rows], fits["coefficients"][lost] = np.nan, np.nan
    if "covariance" in fits:
        for name in ("std_errors", "lower", "upper"):
            fits[name][rows] = np.nan
        fits["covariance"][lost[:, None] | lost[:, :, None]] = np.nan
        fits["departures"][restrictions] = np.nan
    return np.asarray(lost.any(axis=1))


def _error_warnings(inputs: Inputs, fits: Part, failed: np.ndarray) -> list[Notice]:
    """Warn of the quantiles with ties, unbounded intervals, crossing fits or missing standard
    errors.
    """
    unbounded = (np.isinf(fits["lower"]) | np.isinf(fits["upper"])).any(axis=1)
    missing = np.isnan(fits["std_errors"]).any(axis=1) & ~failed & ~unbounded
    quantiles = inputs.spec.quantiles
    crossed = fits["crossings"] > rules.CROSSED_SHARE * inputs.design.y.size
    crossing = (
        f"the neighbouring fitted quantiles cross or coincide in over {rules.CROSSED_SHARE:.0%} of "
        "the "
        'rows, which add nothing to the density estimate. Try standard_errors "rank".'
    )
    no_density = (
        "some standard errors cannot be estimated and are left out. The outcome is tied there, or "
        "a term rests on very few rows."
    )
    no_bound = (
        "the data cannot bound some coefficients on one side: too few rows lie beyond the "
        "quantile. That end of the interval is null. Use quantiles nearer the median."
    )
    return (
        warn_of_ties(
            inputs.design,
            inputs.hypothesis.tested,
            quantiles,
            fits["tied"],
            inputs.standard_errors == "rank",
        )
        + warn_at("unbounded_interval", no_bound, quantiles, unbounded)
        + warn_at("quantile_crossing", crossing, quantiles, crossed)
        + warn_at("no_standard_error", no_density, quantiles, missing)
    )
