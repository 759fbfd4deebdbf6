"""Subsampling of the quantile regression process: Chernozhukov and Fernández-Val (2005).

The pairs and exponential-weight bootstraps are the same procedure with samples of full size.
A unit of work is a draw.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings, Notice
from quantinfer.api_schemas.specs.subsampling import SubsamplingDetails
from quantinfer.engine import solver
from quantinfer.engine.data.messages import listing, refuse_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.ties import tied_on_fit, warn_of_ties
from quantinfer.engine.estimators.rif.measures import MeasureRegressions
from quantinfer.engine.formula.fitted import Solution
from quantinfer.engine.inference.further_draws import Gathered, across_quantiles
from quantinfer.engine.inference.kept_draws import draws_part
from quantinfer.engine.inference.mean_regression import mean_coefficients
from quantinfer.engine.inference.pooled_fit import PooledFit, pooled_fits, require_verified
from quantinfer.engine.inference.predictions import Deviations, with_predictions
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.restrictions import lone_target
from quantinfer.engine.jobs.protocol import (
    Conclusion,
    Dependence,
    Method,
    Part,
    Work,
    by_draw,
    concatenate,
)
from quantinfer.engine.methods.subsampling import further
from quantinfer.engine.methods.subsampling.draws import build_draws
from quantinfer.engine.methods.subsampling.inputs import Inputs, build, unit_name
from quantinfer.engine.methods.subsampling.intervals import contrast_rows, term_rows
from quantinfer.engine.methods.subsampling.memory import draws_at_once, footprint, share
from quantinfer.engine.methods.subsampling.nuisance import nuisance
from quantinfer.engine.methods.subsampling.process import run_tests
from quantinfer.engine.methods.subsampling.scores import score_draws, score_root

_SECONDS_PER_ROW, _SECONDS_PER_SCORE = 3e-8, 1e-9
# Draws that are not scaled down, but for rounding, vary as the whole does, also with ties.
_UNSCALED = 1 - 1e-10
# Enough for every draw to succeed when three in four are singular.
_ATTEMPTS = 60


class Prepared(NamedTuple):
    """The fit to all the rows, which every draw starts from."""

    inputs: Inputs
    pooled: PooledFit
    root: np.ndarray | None  # of the scores' covariance, if they take the place of refits
    measures: MeasureRegressions | None


def prepare(inputs: Inputs) -> Prepared:
    """Fit the spec's estimator to all the rows."""
    return prepare_many([inputs])[0]


def prepare_many(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare the replications of a simulation, with their original fits side by side."""
    fitted = pooled_fits([one.spec for one in inputs], [one.design for one in inputs])
    return list(map(_prepared, inputs, fitted))


def _prepared(inputs: Inputs, pooled: PooledFit) -> Prepared:
    """Refuse a fit that is unverified or leaves a tested term unidentified, and prepare its scores
    if draws use them.
    """
    quantiles = inputs.spec.quantiles
    for start in filter(None, (pooled.full, pooled.exogenous_fit)):
        require_verified(quantiles, start.fits)
    cause, remedy = pooled.estimator.unidentified
    lost = ~pooled.fits.identified[:, inputs.tested].all(axis=1)
    text = f"the fit {cause}, and the test needs every quantile. {remedy}, or use the method fit."
    refuse_at("unidentified_target", text, quantiles, lost, "quantiles")
    root = score_root(inputs, pooled) if inputs.spec.sampling == "scores" else None
    return Prepared(inputs, pooled, root, further.regressions_of(inputs))


def work(prepared: Prepared) -> Work:
    """Count the draws, and how many of them make a chunk."""
    inputs, design = prepared.inputs, prepared.inputs.design
    if prepared.root is not None:
        return Work(inputs.draws, max(1, int(1 / (_SECONDS_PER_SCORE * prepared.root.size + 1e-5))))
    per_fit = prepared.pooled.estimator.seconds_per_refit(design, share(inputs))
    fits = len(inputs.spec.quantiles) + 2 * len(inputs.spec.measures)
    seconds = per_fit * fits + _SECONDS_PER_ROW * design.y.size
    size = design.y.size, len(design.terms), design.n_groups
    return Work(inputs.draws, solver.draws_per_chunk(seconds, len(inputs.spec.quantiles), *size))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Draw and fit resamples `start` to `stop`: step 1 of the paper's Section 3.1."""
    inputs, design = prepared.inputs, prepared.inputs.design
    if prepared.root is not None:
        part = score_draws(inputs, prepared.pooled, prepared.root, start, stop)
    else:
        block = draws_at_once(inputs)
        part = concatenate(
            _draw(prepared, first, min(first + block, stop)) for first in range(start, stop, block)
        )
    if inputs.spec.keep_draws:
        used = part["verified"] & part["identified"][:, inputs.tested].all(axis=1)
        drawn = np.where(
            (part["identified"] & used[:, None])[:, None], part["coefficients"], np.nan
        )
        part |= draws_part(start, drawn, design.terms[: design.n_reported], inputs.spec.quantiles)
    return part


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Turn the draws into tests, intervals, bands and warnings: step 2 of the paper's
    Section 3.1.
    """
    inputs, pooled, root, measures = prepared
    spec, design = inputs.spec, inputs.design
    gathered = Gathered(parts, further.NAMES)
    draws, drawn = build_draws(inputs, pooled, gathered.parts)
    warnings = pooled.notices(root is not None) + _left_out(inputs, drawn, len(draws.mimicking))
    rows, row_warnings = term_rows(inputs, draws.estimates, draws.summaries, draws.identified)
    rows = pooled.without_unidentified(rows)
    test_warnings: list[Notice] = []
    if inputs.hypothesis.across:
        contrasts, tests, reference = across_quantiles(
            spec, inputs.hypothesis, draws.estimates, draws.mimicking, inputs.symmetric
        )
    else:
        contrasts = contrast_rows(inputs, draws.estimates, draws.summaries)
        tests, test_warnings, reference = run_tests(inputs, draws)
    rows += contrasts
    if inputs.control is not None:
        ratios, notices = further.relative(
            inputs, draws, gathered.arrays()["control"][drawn["kept"]]
        )
        rows, row_warnings = rows + ratios, row_warnings + notices
    if measures is not None:
        kept = gathered.arrays()["measures"][drawn["kept"]]
        measure_rows, measure_tests = further.measures(inputs, measures, kept)
        rows, tests = rows + measure_rows, tests + measure_tests
    ties = tied_on_fit(design, spec.quantiles, pooled.estimator.residuals(design, pooled.fits))
    holds = root is None and bool(inputs.scheme.scale > _UNSCALED)
    warnings += warn_of_ties(design, inputs.tested, spec.quantiles, ties, holds)
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=rows,
        tests=tests,
        objective=pooled.objective,
        warnings=inputs.warnings + warnings + row_warnings + test_warnings,
    )

    def details() -> SubsamplingDetails:
        """Collect the tested process, the scheme of resampling and the counts of draws."""
        names = inputs.hypothesis.names
        return SubsamplingDetails(
            target=lone_target(spec, inputs.hypothesis),
            restrictions=names,
            two_way=design.two_way,
            least_squares=mean_coefficients(design, inputs.hypothesis.contrasts(design.terms)),
            process=draws.process.tolist(),
            distribution=histogram(reference),
            draws=len(draws.mimicking),
            enumerated=inputs.enumerated,
            subsample_size=inputs.scheme.size,
            units=unit_name(spec),
            scale=inputs.scheme.scale,
            singular_draws=int(drawn["singular"].sum()),
            unverified_draws=int(np.count_nonzero(~drawn["verified"])),
            **pooled.details(),
        )

    def dependence() -> Dependence:
        """Give the draws of the first test's statistic, and of the restrictions if the tested
        process is theirs.
        """
        kept, scheme = drawn["kept"], inputs.scheme
        errors = None
        if spec.hypothesis == "no_effect":
            errors = by_draw(inputs.hypothesis.as_tested(draws.mimicking), kept)
        subsampled = spec.sampling == "without_replacement"
        sampled = scheme.size / scheme.strata.size if subsampled else None
        found = Dependence(by_draw(reference, kept), errors, sampled_share=sampled)
        return found._replace(effective_clusters=inputs.effective_clusters)

    return Conclusion(findings, details, dependence=dependence)


def finish_and_predict(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Do as `finish`, and add the fitted model and any predictions, from the same draws."""
    inputs, fits = prepared.inputs, prepared.pooled.fits
    spec, design, points = inputs.spec, inputs.design, inputs.points
    drawn = Deviations(design, points, fits.coefficients, inputs.scheme.scale)
    conclusion = finish(prepared, drawn.reading(parts))
    solution = Solution(np.where(fits.identified, fits.coefficients, np.nan), fits.effects)
    return with_predictions(conclusion, spec, design, points, solution, drawn.errors(spec))


METHOD = Method(build, footprint, prepare, work, chunk, finish_and_predict, prepare_many)


def _draw(prepared: Prepared, start: int, stop: int) -> Part:
    """Fit draws, and replace those in which what is tested is not identified."""
    inputs = prepared.inputs
    scheme, seed = inputs.scheme, inputs.spec.seed
    assert seed is not None
    if inputs.enumerated:
        return _fit(prepared, scheme.blocks(np.arange(start, stop)))
    part = _fit(prepared, scheme.drawn(seed, start, stop, inputs.shared))
    pending = np.flatnonzero(part["singular"])
    for attempt in range(1, _ATTEMPTS):
        if pending.size == 0:
            break
        again = _fit(prepared, scheme.redrawn(seed, start + pending, attempt, inputs.shared))
        still = again["singular"] > 0
        again["singular"] += attempt
        for name, values in again.items():
            part[name][pending] = values
        pending = pending[still]
    if pending.size:
        raise InputError("singular_resamples", f"Nearly all {_singular(inputs)}", "subsample_size")
    return part


def _fit(prepared: Prepared, factors: np.ndarray) -> Part:
    """Refit under each row of (B, n) weight factors, and mark the draws that are unverified or
    singular.
    """
    inputs, pooled, _, measures = prepared
    fits = pooled.estimator.reweighted(pooled.full, factors, share(inputs))
    exogenous_fit = (
        None if pooled.exogenous_fit is None else pooled.exogenous_refits(factors, share(inputs))
    )
    shown = inputs.design.n_reported
    identified = np.asarray(fits.identified[..., :shown].all(axis=1))
    verified = np.asarray(
        (fits.verified & (exogenous_fit is None or exogenous_fit.verified)).all(axis=1)
    )
    return {
        "coefficients": fits.coefficients[..., :shown].copy(),
        "nuisance": nuisance(inputs, factors, fits, exogenous_fit),
        "identified": identified,
        "verified": verified,
        "singular": (verified & ~identified[:, inputs.tested].all(axis=1)).astype(np.intp),
    } | further.refitted(inputs, measures, factors, fits.coefficients)


def _singular(inputs: Inputs) -> str:
    """Word the cause of singular resamples, and its remedy."""
    terms = listing([inputs.design.terms[index] for index in inputs.tested])
    remedy = (
        "Raise subsample_size."
        if inputs.spec.sampling == "blocks"
        else "To avoid that, give the rare dummy as strata, draw larger subsamples, or set "
        "sampling to exponential, which keeps every row."
    )
    return f"resamples were singular: their rows do not identify {terms}. {remedy}"


def _left_out(inputs: Inputs, drawn: Part, n_kept: int) -> list[Notice]:
    """Warn of singular and unverified draws, or refuse if too few are left to test the
    restrictions.
    """
    notices = []
    if singular := int(drawn["singular"].sum()):
        total = inputs.draws + (0 if inputs.enumerated else singular)
        fate = "They are left out." if inputs.enumerated else "Each was drawn again."
        many = singular > rules.SINGULAR_SHARE * total
        if many:
            fate += (
                " With so many, the rest vary too little: standard errors and p-values may be "
                "far too small."
            )
        message = f"{singular:,} of {total:,} {_singular(inputs)} {fate}"
        notices.append(Notice(code="singular_resamples", message=message, level_holds=not many))
    if failed := np.count_nonzero(~drawn["verified"]):
        message = (
            f"In {failed:,} of {inputs.draws:,} draws a fit failed its optimality check. "
            "Those draws are left out."
        )
        notices.append(Notice(code="unverified_fits", message=message))
    if n_kept <= len(inputs.hypothesis.names):
        raise InputError(notices[-1].code, f"{notices[-1].message} Too few remain.")
    return notices
