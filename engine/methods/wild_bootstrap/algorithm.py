"""The wild gradient bootstrap: Hagemann (2017), Algorithms 3.2 and 3.8. A unit is a draw."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Findings, Notice
from quantinfer.api_schemas.specs.wild_bootstrap import WildBootstrapDetails
from quantinfer.engine import solver
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics.ties import tied_on_fit, warn_of_ties
from quantinfer.engine.estimators.protocol import CovarianceChoice, Fitted, Gradients, Perturbs
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.fitted import Solution
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.further_draws import Gathered, relative_rows
from quantinfer.engine.inference.kept_draws import draws_part
from quantinfer.engine.inference.mean_regression import mean_coefficients
from quantinfer.engine.inference.multipliers import packed_bytes, packed_multipliers
from quantinfer.engine.inference.pooled_fit import require_verified
from quantinfer.engine.inference.predictions import Deviations, has_errors, with_predictions
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.restrictions import lone_target
from quantinfer.engine.inference.wald import covariances
from quantinfer.engine.jobs.protocol import (
    Conclusion,
    Dependence,
    Method,
    Part,
    Work,
    by_draw,
    concatenate,
)
from quantinfer.engine.methods.wild_bootstrap.draws import (
    added_row_warnings,
    contrast_rows,
    summarise,
)
from quantinfer.engine.methods.wild_bootstrap.influence import left_out_variance
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs, build
from quantinfer.engine.methods.wild_bootstrap.memory import MULTIPLIER_BYTES, footprint
from quantinfer.engine.methods.wild_bootstrap.process import run_across, run_tests
from quantinfer.engine.solver import MultiplierMatrix, PerturbedFits, median
from quantinfer.engine.stats.groups import column_sums
from quantinfer.engine.stats.partialling import constant_of
from quantinfer.engine.stats.rounding import without_noise

# The covariance across quantiles is reported up to this order, a million numbers.
_LARGEST_COVARIANCE = 1000


class Prepared(NamedTuple):
    """The original fit, and the clusters' gradients that the draws multiply.

    `design` has the outcome measured from its median, and adding `origin` to the coefficients
    undoes that.
    """

    inputs: Inputs
    design: Design
    origin: np.ndarray
    start: Fitted
    gradients: list[Gradients]  # none for the paper's own
    left_out: np.ndarray  # see `left_out_variance`
    control_scores: np.ndarray | None  # (C, T), with `relative`


def prepare(inputs: Inputs) -> Prepared:
    """Fit the data, and sum each cluster's gradient at the fit."""
    return prepare_many([inputs])[0]


def prepare_many(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare the replications of a simulation, with their original fits side by side."""
    designs, origins = zip(*(_centred(one.design) for one in inputs), strict=True)
    starts = _estimator().fit_full_sample(designs, inputs[0].spec.quantiles)
    for start in starts:
        require_verified(inputs[0].spec.quantiles, start.fits)
    gradients = [
        _estimator().gradients(design, start, one.tested) if one.corrected else []
        for one, design, start in zip(inputs, designs, starts, strict=True)
    ]
    left_out = map(left_out_variance, inputs, starts)
    controls = map(_control_scores, inputs)
    return list(map(Prepared, inputs, designs, origins, starts, gradients, left_out, controls))


def _control_scores(inputs: Inputs) -> np.ndarray | None:
    """Sum the control group's scores by cluster, in the order of a draw's multipliers.

    A sample quantile whose gradient is perturbed is the sample quantile at another level, so the
    control group's draws need no fit.
    """
    if (control := inputs.control) is None:
        return None
    scores = np.column_stack([control.scores(index) for index in range(control.levels.size)])
    return np.vstack(
        [column_sums(each.codes, scores) for each in inputs.design.dimensions] or [scores]
    )


def work(prepared: Prepared) -> Work:
    """Count the draws, and how many of them make a chunk."""
    spec, design = prepared.inputs.spec, prepared.design
    seconds = _estimator().seconds_per_refit(design) * len(spec.quantiles)
    seconds *= max(1, len(prepared.gradients))
    size = design.y.size, len(design.terms), design.n_groups
    return Work(spec.draws, solver.draws_per_chunk(seconds, len(spec.quantiles), *size))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Make draws `start` to `stop`: steps 2 and 3 of Algorithm 3.2.

    One vector of multipliers serves all the quantiles of a draw.
    """

    def block(first: int) -> Part:
        """Make one block of draws, from the draw `first` on."""
        return _draw([prepared], [_multipliers(prepared, first, min(first + step, stop))])[0]

    step = max(1, MULTIPLIER_BYTES // _bytes_per_draw(prepared))
    part = concatenate(map(block, range(start, stop, step)))
    spec, design = prepared.inputs.spec, prepared.inputs.design
    if spec.keep_draws:
        drawn = part["coefficients"] + prepared.origin[: design.n_reported]
        drawn[~part["verified"]] = np.nan
        part |= draws_part(start, drawn, design.terms[: design.n_reported], spec.quantiles)
    return part


def chunk_many(prepared: Sequence[Prepared]) -> list[Part]:
    """Make all the draws of several replications, in calls that they share."""
    draws = prepared[0].inputs.spec.draws
    step = MULTIPLIER_BYTES // (draws * max(map(_bytes_per_draw, prepared)))
    if step == 0:
        return [chunk(one, 0, draws) for one in prepared]
    parts: list[Part] = []
    for first in range(0, len(prepared), step):
        some = prepared[first : first + step]
        parts += _draw(some, [_multipliers(one, 0, draws) for one in some])
    return parts


def _estimator() -> Perturbs[Any]:
    """Return ordinary quantile regression, the only estimator that this method takes."""
    return load_estimator("quantile_regression", Perturbs)


def _bytes_per_draw(prepared: Prepared) -> int:
    """Return the bytes of one draw's multipliers."""
    return packed_bytes(prepared.inputs.spec.multipliers) * prepared.inputs.n_clusters


def _multipliers(prepared: Prepared, start: int, stop: int) -> MultiplierMatrix:
    """Return the clusters' multipliers in draws `start` to `stop`."""
    inputs, spec = prepared.inputs, prepared.inputs.spec
    assert spec.seed is not None
    return packed_multipliers(
        spec.multipliers, spec.seed, start, stop, inputs.n_clusters, inputs.shared
    )


def _draw(prepared: Sequence[Prepared], drawn: Sequence[MultiplierMatrix]) -> list[Part]:
    """Refit each replication under its multipliers, and return the draws as a part each.

    Dummies of a large factor get their draws from a second set of gradients.
    """
    first = [one.gradients[0].values if one.gradients else None for one in prepared]
    found = _estimator().perturbed([one.start for one in prepared], drawn, first)
    parts = list(map(_part, prepared, found))
    for one, part, own in zip(prepared, parts, drawn, strict=True):
        if one.inputs.control is not None:
            part["control"] = one.inputs.control.quantiles(-(own @ one.control_scores))
        for values, columns in one.gradients[1:]:
            further = _part(one, _estimator().perturbed([one.start], [own], [values])[0])
            part["verified"] &= further["verified"]
            if has_errors(one.design, one.inputs.points):
                # A prediction adds terms up, so all of them must come from one refit.
                part["together"] = further["coefficients"]
            for name in ("coefficients", "runaway"):
                part[name][..., columns] = further[name][..., columns]
    return parts


def _part(prepared: Prepared, draws: PerturbedFits) -> Part:
    """Keep the reported coefficients of perturbed fits, with marks of those that reached the added
    row.
    """
    shown = prepared.inputs.design.n_reported
    coefficients = draws.coefficients[..., :shown]
    if prepared.inputs.spec.corrections.repair_unbounded_draws and draws.reached.any():
        # A rare dummy that runs away must not shrink the other terms' draws.
        estimates = prepared.start.fits.coefficients[:, :shown]
        coefficients = estimates + (coefficients - estimates) / draws.share[..., None]
    return {
        "coefficients": coefficients,
        "verified": np.all(draws.verified, axis=1),
        "reached": draws.reached,
        "share": draws.share,
        "runaway": draws.runaway[..., :shown],
    }


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Turn the draws into standard errors, intervals, bands, tests and warnings."""
    inputs, fits = prepared.inputs, prepared.start.fits
    spec, design = inputs.spec, inputs.design
    shown, analytic = design.n_reported, None
    if spec.weighting == "analytic":
        choice = CovarianceChoice("cluster", "hall_sheather", weighted_iid=False)
        found = _estimator().covariance(prepared.design, spec.quantiles, fits, choice)
        analytic = found.covariance[:, :shown, :shown]
    centred = fits.coefficients[:, :shown]
    estimates = without_noise(design, centred + prepared.origin[:shown])
    gathered = Gathered(parts, ["control"])
    bootstrap = summarise(
        inputs, prepared.design, centred, estimates, analytic, prepared.left_out, gathered.parts
    )
    further_warnings: list[Notice] = []
    if inputs.hypothesis.across:
        further_rows, tests, reference = run_across(inputs, estimates, bootstrap)
    else:
        further_rows = contrast_rows(inputs, estimates, bootstrap, analytic)
        tests, further_warnings, reference = run_tests(inputs, estimates, bootstrap, analytic)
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
    ties = tied_on_fit(design, spec.quantiles, _estimator().residuals(prepared.design, fits))
    warnings = bootstrap.warnings + warn_of_ties(
        design, inputs.tested, spec.quantiles, ties, spec.corrections.floor_variances
    )
    unscaled = (np.isnan(scales) & ~bootstrap.unbounded).any(axis=1)
    warnings += warn_at("zero_variance", text, spec.quantiles, unscaled) + further_warnings
    shares = np.array(bootstrap.added_row["mean_share"])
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
        return Dependence(by_draw(reference, kept), by_draw(errors, kept))

    return Conclusion(findings, details, dependence=dependence)


def finish_and_predict(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Do as `finish`, and add the fitted model and any predictions, from the same draws."""
    inputs, fits = prepared.inputs, prepared.start.fits
    spec, design, points = inputs.spec, inputs.design, inputs.points
    drawn = Deviations(prepared.design, points, fits.coefficients)
    conclusion = finish(prepared, drawn.reading(parts))
    centre = 0.0 if design.groups is None else median(design.y)
    solution = Solution(fits.coefficients + prepared.origin, fits.effects + centre)
    return with_predictions(conclusion, spec, design, points, solution, drawn.errors(spec))


METHOD = Method(
    build, footprint, prepare, work, chunk, finish_and_predict, prepare_many, chunk_many
)


def _centred(design: Design) -> tuple[Design, np.ndarray]:
    """Subtract the median from the outcome. Return that design, and what to add to its
    coefficients.
    """
    # The added row's Y* is a multiple of max |y|, which would let the outcome's origin matter.
    constant = constant_of(design)
    centre = 0.0 if constant is None else median(design.y)
    centred = replace(design, y=design.y - centre)
    return centred, np.zeros(len(design.terms)) if constant is None else centre * constant
