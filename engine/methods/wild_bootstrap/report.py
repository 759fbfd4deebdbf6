"""From the draws of a wild bootstrap to its findings, for one sample or a stack of them."""

from collections.abc import Iterable, Sequence

import numpy as np

from quantinfer.api_schemas.results import Findings, Notice
from quantinfer.api_schemas.specs.wild_bootstrap import WildBootstrapDetails
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics.ties import tied_on_fits, warn_of_ties
from quantinfer.engine.estimators.protocol import CovarianceChoice
from quantinfer.engine.formula.fitted import Solution
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.further_draws import Gathered, relative_rows
from quantinfer.engine.inference.mean_regression import mean_coefficients
from quantinfer.engine.inference.predictions import Deviations, with_predictions
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.restrictions import lone_target
from quantinfer.engine.inference.wald import covariances
from quantinfer.engine.jobs.protocol import (
    Conclusion,
    Dependence,
    Part,
    by_draw,
)
from quantinfer.engine.methods.wild_bootstrap.draws import (
    Bootstrap,
    Centres,
    added_row_warnings,
    contrast_rows,
    side_by_side,
    summarise,
    unverified_warnings,
)
from quantinfer.engine.methods.wild_bootstrap.influence import influence_warnings
from quantinfer.engine.methods.wild_bootstrap.prepared import Prepared, estimator
from quantinfer.engine.methods.wild_bootstrap.process import Tested, run_across, run_tests
from quantinfer.engine.solver import median
from quantinfer.engine.stats.rounding import Rounding, without_noise

# The covariance across quantiles is reported up to this order, a million numbers.
_LARGEST_COVARIANCE = 1000
# The draws of a stack come to about this many numbers, which stay in cache.
_STACK = 2**16


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Do as `conclude` for one job, and add the fitted model and any predictions."""
    inputs, fits = prepared.inputs, prepared.start.fits
    spec, design, points = inputs.spec, inputs.design, inputs.points
    drawn = Deviations(prepared.design, points, fits.coefficients)
    (conclusion,) = conclude([prepared], drawn.reading(parts))
    centre = 0.0 if design.groups is None else median(design.y)
    solution = Solution(fits.coefficients + prepared.origin, fits.effects + centre)
    return with_predictions(conclusion, spec, design, points, solution, drawn.errors(spec))


def finish_many(prepared: Sequence[Prepared], parts: Sequence[Part]) -> list[Findings]:
    """Finish the replications of a simulation, each from the one part of all its draws."""
    found: dict[int, Conclusion] = {}
    alike: dict[tuple[int, ...], list[int]] = {}
    for k, (one, part) in enumerate(zip(prepared, parts, strict=True)):
        inputs = one.inputs
        further = inputs.points, inputs.control, inputs.joint
        if all(each is None for each in further) and part["verified"].all():
            alike.setdefault((*inputs.hypothesis.matrix.shape, inputs.symmetric), []).append(k)
        else:
            found[k] = finish(one, [part])
    for units in alike.values():
        step = max(1, _STACK // parts[units[0]]["coefficients"].size)
        for first in range(0, len(units), step):
            some = units[first : first + step]
            joined = side_by_side([parts[k] for k in some])
            found.update(zip(some, conclude([prepared[k] for k in some], [joined]), strict=True))
    return [found[k].findings for k in range(len(prepared))]


def conclude(stack: Sequence[Prepared], parts: Iterable[Part]) -> list[Conclusion]:
    """Turn each sample's draws into standard errors, intervals, bands, tests and warnings."""
    inputs, centres = [one.inputs for one in stack], _centres(stack)
    gathered = Gathered(parts, ["control"])
    together = summarise(inputs, centres, gathered.parts)
    tested: Sequence[Tested | None] = [None] * len(stack)
    if not inputs[0].hypothesis.across:
        tested = run_tests(inputs, centres.reported, together, centres.analytic)
    on_fit = [estimator().rows_on_fit(one.start) for one in stack]
    ties = tied_on_fits([one.design for one in inputs], inputs[0].spec.quantiles, on_fit)
    return [
        _conclusion(
            one,
            centres.reported[:, k],
            None if centres.analytic is None else centres.analytic[:, k],
            together.one(k),
            tested[k],
            ties[k],
            gathered,
        )
        for k, one in enumerate(stack)
    ]


def _centres(stack: Sequence[Prepared]) -> Centres:
    """Collect the samples' estimates, and what is known of their errors before any draw."""
    spec, shown, analytic = stack[0].inputs.spec, stack[0].design.n_reported, None
    if spec.weighting == "analytic":
        choice = CovarianceChoice("cluster", "hall_sheather", weighted_iid=False)
        found = (
            estimator().covariance(p.design, spec.quantiles, p.start.fits, choice) for p in stack
        )
        analytic = np.stack([each.covariance[:, :shown, :shown] for each in found], axis=1)
    estimates = np.stack([one.start.fits.coefficients[:, :shown] for one in stack], axis=1)
    given = estimates + np.array([one.origin[:shown] for one in stack])
    rounding = Rounding([one.design for one in stack], shown)
    reported = rounding.removed(given)
    for k, one in enumerate(stack):
        if not one.centred:
            reported[:, k] = without_noise(one.design, given[:, k])
    left_out = np.stack([one.left_out for one in stack], axis=1)
    return Centres(estimates, reported, rounding.of(estimates), left_out, analytic)


def _conclusion(
    prepared: Prepared,
    estimates: np.ndarray,
    analytic: np.ndarray | None,
    bootstrap: Bootstrap,
    tested: Tested | None,
    ties: np.ndarray,
    gathered: Gathered,
) -> Conclusion:
    """Report one sample. `ties` marks the quantiles with too many rows on the fit."""
    inputs, fits = prepared.inputs, prepared.start.fits
    spec, design, shown = inputs.spec, inputs.design, inputs.design.n_reported
    further_warnings: list[Notice] = []
    if tested is None:
        further_rows, tests, reference = run_across(inputs, estimates, bootstrap)
    else:
        further_rows = contrast_rows(inputs, estimates, bootstrap, analytic)
        tests, further_warnings, reference = tested
    if (control := inputs.control) is not None:
        j, levels = control.column, control.quantiles()
        moves = np.where(bootstrap.unbounded[:, j], np.nan, bootstrap.restricted[..., 0])
        level_moves = gathered.arrays()["control"][bootstrap.verified] - levels
        further_rows, notices = relative_rows(
            spec, design.terms[j], estimates[:, j], moves, levels, level_moves
        )
        further_warnings += notices
    std_errors, scales, intervals, bands = bootstrap.margins
    rows = estimate_rows(
        design.terms[:shown],
        spec.quantiles,
        estimates,
        std_errors,
        intervals,
        bands,
        bootstrap.p_values,
    )
    rows += further_rows
    text = (
        "some estimates do not vary between draws, or have no analytic variance to be weighted "
        "by, as happens when the outcome is tied. They have no standard error, interval or band."
    )
    warnings = unverified_warnings(len(bootstrap.restricted), spec.draws)
    if inputs.left_out:
        warnings += influence_warnings(spec.quantiles, bootstrap.factors)
    warnings += warn_of_ties(
        design, inputs.tested, spec.quantiles, ties, spec.corrections.floor_variances
    )
    unscaled = (np.isnan(scales) & ~bootstrap.unbounded).any(axis=1)
    warnings += warn_at("zero_variance", text, spec.quantiles, unscaled) + further_warnings
    shares = bootstrap.marks[:, 2]
    warnings += added_row_warnings(inputs, bootstrap.runaways, shares, bootstrap.unbounded)
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=rows,
        tests=tests,
        objective=fits.objective.tolist(),
        warnings=inputs.warnings + warnings,
    )

    def details() -> WildBootstrapDetails:
        """Collect the covariances, the statistic's histogram and the counts about the added row."""
        names, count = inputs.hypothesis.names, len(bootstrap.restricted)
        flat = bootstrap.restricted.reshape(count, 1, -1)
        small = flat.shape[2] <= _LARGEST_COVARIANCE
        return WildBootstrapDetails(
            target=lone_target(spec, inputs.hypothesis),
            restrictions=names,
            two_way=design.two_way,
            least_squares=mean_coefficients(design, inputs.hypothesis.contrasts(design.terms)),
            distribution=histogram(reference),
            covariance_across_quantiles=covariances(flat)[0].tolist() if small else None,
            draws=count,
            covariance=bootstrap.covariance.tolist(),
            added_row=bootstrap.added_row,
        )

    def dependence() -> Dependence:
        """Give the draws of the first test's statistic, and of the restrictions."""
        kept, errors = bootstrap.verified, inputs.hypothesis.as_tested(bootstrap.restricted)
        found = Dependence(by_draw(reference, kept), by_draw(errors, kept))
        return found._replace(effective_clusters=inputs.effective_clusters)

    return Conclusion(findings, details, dependence=dependence)
