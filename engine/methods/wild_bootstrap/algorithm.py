"""The wild gradient bootstrap: Hagemann (2017), Algorithms 3.2 and 3.8. A unit is a draw."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings, Notice
from quantinfer.api_schemas.specs.wild_bootstrap import AddedRow, WildBootstrapDetails
from quantinfer.engine import solver
from quantinfer.engine.estimators.protocol import Fitted, Perturbs
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.bands import band_widths, estimate_rows, pointwise_widths
from quantinfer.engine.inference.mean_regression import mean_coefficients
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.inference.pooled import (
    median,
    require_verified,
    rounding,
    tied,
    warn_at,
    warn_of_ties,
)
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.wald import covariances
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work, concatenate
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs, build
from quantinfer.engine.methods.wild_bootstrap.memory import MULTIPLIERS, footprint
from quantinfer.engine.methods.wild_bootstrap.process import Bootstrap, run_tests
from quantinfer.engine.solver import PerturbedFits

# Columns whose combination is this close to 1 in every row span the constant.
_ROUNDING = 1e-11
# Draws move about in proportion to the perturbation that they keep, so at this mean share a test
# at 5% rejects about 6.3% of true hypotheses.
_INTACT_SHARE = 0.95
# The covariance across quantiles is reported up to this order, a million numbers.
_LARGEST_COVARIANCE = 1000


class Prepared(NamedTuple):
    """`design` has the outcome measured from its median, and `origin` undoes that."""

    inputs: Inputs
    design: Design
    origin: np.ndarray
    start: Fitted


def prepare(inputs: Inputs) -> Prepared:
    return prepare_many([inputs])[0]


def prepare_many(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare the replications of a simulation, with their original fits side by side."""
    designs, origins = zip(*(_centred(one.design) for one in inputs), strict=True)
    starts = _estimator().start(designs, inputs[0].spec.quantiles)
    for start in starts:
        require_verified(inputs[0].spec.quantiles, start.fits)
    return list(map(Prepared, inputs, designs, origins, starts))


def work(prepared: Prepared) -> Work:
    spec, design = prepared.inputs.spec, prepared.design
    seconds = _estimator().seconds_per_refit(design) * len(spec.quantiles)
    size = *design.x.shape, design.n_groups
    return Work(spec.draws, solver.draws_per_chunk(seconds, len(spec.quantiles), *size))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Steps 2 and 3 of Algorithm 3.2. One multiplier vector serves all quantiles of a draw."""

    def block(first: int) -> Part:
        drawn = _multipliers(prepared, first, min(first + step, stop))
        return _part(prepared, *_estimator().perturbed([prepared.start], [drawn]))

    step = max(1, MULTIPLIERS // prepared.inputs.n_clusters)
    return concatenate(map(block, range(start, stop, step)))


def chunk_many(prepared: Sequence[Prepared]) -> list[Part]:
    """Make all the draws of several replications, in calls that they share."""
    draws = prepared[0].inputs.spec.draws
    step = MULTIPLIERS // (draws * max(one.inputs.n_clusters for one in prepared))
    if step == 0:
        return [chunk(one, 0, draws) for one in prepared]
    parts: list[Part] = []
    for first in range(0, len(prepared), step):
        some = prepared[first : first + step]
        drawn = [_multipliers(one, 0, draws) for one in some]
        parts += map(_part, some, _estimator().perturbed([one.start for one in some], drawn))
    return parts


def _estimator() -> Perturbs[Any]:
    return load_estimator("quantile_regression", Perturbs)


def _multipliers(prepared: Prepared, start: int, stop: int) -> np.ndarray:
    spec = prepared.inputs.spec
    assert spec.seed is not None
    return multipliers(spec.multipliers, spec.seed, start, stop, prepared.inputs.n_clusters)


def _part(prepared: Prepared, draws: PerturbedFits) -> Part:
    shown = prepared.inputs.design.n_reported
    return {
        "coefficients": draws.coefficients[..., :shown],
        "verified": np.all(draws.verified, axis=1),
        "reached": draws.reached,
        "share": draws.share,
        "runaway": draws.runaway[..., :shown],
    }


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    inputs, fits = prepared.inputs, prepared.start.fits
    spec, design = inputs.spec, inputs.design
    draws, warnings = _verified(concatenate(parts))
    residuals = _estimator().residuals(prepared.design, fits)
    bootstrap = _bootstrap(prepared, draws["coefficients"])
    tests, test_warnings, reference, restricted = run_tests(inputs, bootstrap)

    std_errors = _spreads(bootstrap.covariance, bootstrap.resolution)
    scales = np.ones_like(std_errors)
    if bootstrap.weighting is not None:
        scales = _spreads(bootstrap.weighting, bootstrap.resolution)
    scales[np.isnan(std_errors)] = np.nan
    rows = estimate_rows(
        design.terms[: design.n_reported],
        spec.quantiles,
        bootstrap.estimates,
        std_errors,
        pointwise_widths(bootstrap.deviations, std_errors, spec.alpha, spec.pointwise),
        band_widths(bootstrap.deviations, scales, spec.alpha, inputs.joint),
    )
    text = (
        "some estimates do not vary between draws, or have no analytic variance to be weighted "
        "by, as happens when the outcome is tied. What would divide by that variance is left out."
    )
    warnings += warn_of_ties(spec.quantiles, tied(prepared.design, residuals))
    warnings += warn_at("zero_variance", text, spec.quantiles, np.isnan(scales).any(axis=1))
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=rows,
        tests=tests,
        objective=fits.objective.tolist(),
        warnings=inputs.warnings + warnings + test_warnings + _added_row_warnings(inputs, draws),
    )

    def details() -> WildBootstrapDetails:
        names, flat = inputs.hypothesis.names, restricted.reshape(len(restricted), 1, -1)
        small = flat.shape[2] <= _LARGEST_COVARIANCE
        return WildBootstrapDetails(
            target=names[0] if spec.restrictions is None else None,
            restrictions=names,
            least_squares=mean_coefficients(design),
            distribution=histogram(reference),
            covariance_across_quantiles=covariances(flat)[0].tolist() if small else None,
            draws=len(bootstrap.deviations),
            covariance=bootstrap.covariance.tolist(),
            added_row=AddedRow(
                reached=draws["reached"].sum(axis=0).tolist(),
                runaway=draws["runaway"].any(axis=2).sum(axis=0).tolist(),
                mean_share=draws["share"].mean(axis=0).tolist(),
            ),
        )

    return Conclusion(findings, details)


METHOD = Method(build, footprint, prepare, work, chunk, finish, prepare_many, chunk_many)


def _centred(design: Design) -> tuple[Design, np.ndarray]:
    # The added row's Y* is a multiple of max |y|, which would let the outcome's origin matter.
    constant = _constant(design)
    centre = 0.0 if constant is None else median(design.y)
    centred = replace(design, y=design.y - centre)
    return centred, np.zeros(len(design.terms)) if constant is None else centre * constant


def _constant(design: Design) -> np.ndarray | None:
    """Return the change in the coefficients when 1 is added to y, if the model can absorb it."""
    if design.groups is not None:
        return np.zeros(len(design.terms))
    if design.terms[0] == "Intercept":
        return np.eye(len(design.terms))[0]
    # A full set of dummies is an intercept too.
    sizes = np.abs(design.x).max(axis=0)
    weights = np.linalg.lstsq(design.x / sizes, np.ones(design.y.size))[0]
    weights = np.where(np.abs(weights) > _ROUNDING, weights, 0.0) / sizes
    return weights if np.allclose(design.x @ weights, 1, rtol=0, atol=_ROUNDING) else None


def _verified(draws: Part) -> tuple[Part, list[Notice]]:
    kept = draws["verified"]
    if kept.all():
        return draws, []
    message = f"In {np.count_nonzero(~kept)} of {kept.size} draws a fit failed its optimality check"
    if np.count_nonzero(kept) < 2:
        raise InputError("unverified_fits", f"{message}. Try without extreme rows or weights.")
    notice = Notice(code="unverified_fits", message=f"{message}. Those draws are left out.")
    return {name: values[kept] for name, values in draws.items()}, [notice]


def _bootstrap(prepared: Prepared, draws: np.ndarray) -> Bootstrap:
    spec, design, fits = prepared.inputs.spec, prepared.design, prepared.start.fits
    shown = design.n_reported
    estimates = fits.coefficients[:, :shown]
    resolution = rounding(design, estimates)
    deviations = draws - estimates
    deviations[np.abs(deviations) <= resolution] = 0.0
    covariance = covariances(deviations)
    weighting = covariance if spec.weighting == "bootstrap" else None
    if spec.weighting == "analytic":
        analytic = _estimator().covariance(design, spec.quantiles, fits, "cluster", "hall_sheather")
        weighting = analytic.covariance[:, :shown, :shown]
    estimates = estimates + prepared.origin[:shown]
    return Bootstrap(estimates, deviations, resolution, covariance, weighting)


def _spreads(covariance: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    spreads = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return np.where(spreads > resolution, spreads, np.nan)


def _added_row_warnings(inputs: Inputs, draws: Part) -> list[Notice]:
    quantiles, runaway, share = inputs.spec.quantiles, draws["runaway"], draws["share"].mean(axis=0)
    terms = [inputs.design.terms[index] for index in np.flatnonzero(runaway.any(axis=(0, 1)))]
    inflated = (
        f"the data put no bound on {', '.join(terms)} in {runaway.any(axis=(1, 2)).sum()} of "
        f"{len(runaway)} draws. Only the algorithm's added row holds those draws, so they are "
        "huge: standard errors there are inflated, and tests and bands that use them lose power. "
        "Intervals from bootstrap quantiles suffer least. Try quantiles nearer the median."
    )
    shrunk = (
        f"the algorithm's added row cuts the draws' perturbation to as little as {share.min():.0%} "
        "on average, so standard errors and intervals of other terms may be too small. Small "
        "fixed-effect groups and rare dummies cause this: merge or leave out the smallest."
    )
    return [
        *warn_at("unbounded_draws", inflated, quantiles, runaway.sum(axis=(0, 2)) > 0),
        *warn_at("perturbation_shrunk", shrunk, quantiles, share < _INTACT_SHARE),
    ]
