"""The permutation test of a constant treatment effect: Chung and Olivares, Sections 2 to 4.

Subtract the estimated effect from the treated, permute the treatment, and compare the supremum of
the martingale-transformed quantile process, equation (10), with its values over the permutations.
A unit of work is one permutation of one subgroup.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.permutation import PermutationSpec
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.quantile_regression.estimator import problem_of
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.pvalues import Decision, decide
from quantinfer.engine.inference.shared_draws import SharedUnits
from quantinfer.engine.jobs.protocol import Conclusion, Dependence, Method, Part, Work, concatenate
from quantinfer.engine.methods.permutation import khmaladze
from quantinfer.engine.methods.permutation.inputs import Inputs, Subgroup, build
from quantinfer.engine.methods.permutation.memory import FITTED_AT_ONCE, SORTED_AT_ONCE, footprint
from quantinfer.engine.methods.permutation.process import (
    Experiment,
    Process,
    build_experiment,
    fit_observed,
    is_two_sample,
)
from quantinfer.engine.methods.permutation.report import Tested, report
from quantinfer.engine.solver import Fits, seconds_per_fit

_SECONDS_PER_ROW = 3e-8
_SECONDS_PER_QUANTILE = 1e-6
# Outcomes that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-13


class SampleTest(NamedTuple):
    """One sample's test, short of its permutations."""

    sample: Subgroup
    experiment: Experiment
    observed: Process
    shift: float  # per unit of the target, as are `effects`
    effects: np.ndarray
    draws: int
    enumerated: bool
    shared: SharedUnits | None = None  # in the order of the assignments' units


class Prepared(NamedTuple):
    """The fit to all the rows, and each subgroup's test short of its permutations."""

    inputs: Inputs
    fits: Fits
    plans: list[SampleTest]


def prepare(inputs: Inputs) -> Prepared:
    """Fit the data, and work out each subgroup's constant effect and observed process."""
    spec, design, target = inputs.spec, inputs.design, inputs.target
    fits = _fit(spec, design, target)
    plans = [
        _plan(
            spec,
            sample,
            target,
            fits if sample.design is design else _fit(spec, sample.design, target),
        )
        for sample in inputs.samples
    ]
    if inputs.shared is not None:
        plans = [_sharing(spec, plan, inputs.shared) for plan in plans]
    return Prepared(inputs, fits, plans)


def work(prepared: Prepared) -> Work:
    """Count the permutations of all the subgroups, and how many take about a second."""
    seconds = max(_seconds_per_draw(plan.experiment) for plan in prepared.plans)
    return Work(max(1, sum(plan.draws for plan in prepared.plans)), max(1, int(1 / seconds)))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Compute the statistics of permutations `start` to `stop`, which run through the subgroups in
    turn.
    """
    spec = prepared.inputs.spec
    parts = [
        {"statistic": np.empty(0), "singular": np.empty(0, bool), "verified": np.empty(0, bool)}
    ]
    before = 0
    for index, plan in enumerate(prepared.plans):
        first, last = max(start - before, 0), min(stop - before, plan.draws)
        block = _block(plan.experiment)
        for at in range(first, last, block):
            parts.append(_permute(spec, plan, index, at, min(at + block, last)))
        before += plan.draws
    return concatenate(parts)


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Split the permutations by subgroup, decide each one's test, and report them."""
    spec, joined = prepared.inputs.spec, concatenate(parts)
    outcomes, before = [], 0
    for plan in prepared.plans:
        own = {name: values[before : before + plan.draws] for name, values in joined.items()}
        outcomes.append(_conclude(spec, plan, own))
        before += plan.draws

    def dependence() -> Dependence:
        """Give the permutations' statistics. A member of a family has one sample."""
        usable = joined["verified"] & ~joined["singular"]
        return Dependence(np.where(usable, joined["statistic"], np.nan))

    return report(prepared.inputs, prepared.fits, outcomes)._replace(dependence=dependence)


METHOD = Method(build, footprint, prepare, work, chunk, finish)


def _fit(spec: PermutationSpec, design: Design, target: int) -> Fits:
    """Fit a design at the spec's quantiles, and refuse a fit that is not verified."""
    problem = problem_of(design)
    column = design.x[:, target]
    fits = fit_observed(problem, column > column.min(), np.array(spec.quantiles))
    if not fits.verified.all():
        failed = spec.quantiles[int(np.argmin(fits.verified))]
        message = (
            f"The fit at quantile {failed:g} could not be verified as optimal. "
            "Look for nearly collinear terms or extreme values."
        )
        raise InputError("unverified_fits", message, "formula")
    return fits


def _plan(spec: PermutationSpec, sample: Subgroup, target: int, fits: Fits) -> SampleTest:
    """Estimate one sample's constant effect, subtract it from the treated, and set up its
    permutations.
    """
    design, treated = sample.design, sample.assignments.observed
    gap = np.ptp(design.x[:, target])
    effects = fits.coefficients[:, target]
    if spec.test == "classical":
        shift = float(np.ravel(spec.null)[0])
    elif spec.shift_estimator == "least_squares":
        left = sample.controls.residuals(np.stack([design.y, treated * gap]))
        shift = float(np.divide(*(left @ (left[1] * sample.controls.weights))))
    elif spec.shift_estimator == "quantile_mean":
        shift = float(effects[sample.tested].mean())
    elif sample.known_shift is not None:
        shift = sample.known_shift / gap
    else:
        # One of the effects themselves, so that an outcome in whole numbers stays in them. A shift
        # between two would break every tie across the arms and make the permutations too smooth.
        shift = float(np.sort(effects[sample.tested])[(sample.tested.size - 1) // 2])

    problem = problem_of(design)._replace(y=design.y - shift * gap * treated)
    quantiles = np.array(spec.quantiles)[sample.tested]
    size = float(np.median(np.abs(design.y)) + abs(shift) * gap)
    experiment = build_experiment(problem, target, quantiles, sample, size)
    net = (effects[None, sample.tested] - shift) * gap
    if np.ptp(experiment.errors.values) <= _ROUNDING * np.abs(design.y).max():
        if sample.name is None:
            message = (
                "The terms explain the outcome exactly, so it has no distribution to compare. "
                "Check the formula."
            )
            raise InputError("constant_outcome", message, "formula")
        # Such a subgroup meets the null exactly. Without its rounding noise, every statistic is 0.
        flat = problem._replace(y=np.zeros(treated.size))
        experiment = build_experiment(flat, target, quantiles, sample, size)
        experiment = experiment._replace(spread=1.0)
        net = np.zeros(net.shape)
    observed = experiment.process(treated[None], net)
    if not spec.permutes:
        return SampleTest(sample, experiment, observed, shift, effects, 0, False)
    number = sample.assignments.number(spec.draws)
    return SampleTest(
        sample, experiment, observed, shift, effects, number or spec.draws, bool(number)
    )


def _sharing(spec: PermutationSpec, plan: SampleTest, shared: SharedUnits) -> SampleTest:
    """Have a member of a family draw the family's permutations, however few its own are."""
    if plan.sample.design.clusters is None:
        places = np.empty_like(shared.places)
        places[plan.sample.assignments.units] = shared.places
        shared = shared._replace(places=places)
    return plan._replace(draws=spec.draws, enumerated=False, shared=shared)


def _permute(spec: PermutationSpec, plan: SampleTest, index: int, start: int, stop: int) -> Part:
    """Return the statistics of permutations `start` to `stop` of the subgroup `index`."""
    assert spec.seed is not None
    assignments = plan.sample.assignments
    if plan.enumerated:
        treated = assignments.enumerated(start, stop)
    else:
        treated = assignments.drawn(spec.seed, f"permutation {index}", start, stop, plan.shared)
    process = plan.experiment.process(treated)
    statistics = _statistics(spec, process, plan.experiment.quantiles)
    if plan.enumerated:
        # The actual assignment is counted once, with the statistic that it is compared with.
        statistics[(treated == assignments.observed[None]).all(axis=1)] = np.nan
    return {
        "statistic": statistics,
        "singular": process.precision == 0,
        "verified": process.verified,
    }


def _statistics(spec: PermutationSpec, process: Process, quantiles: np.ndarray) -> np.ndarray:
    """Return each assignment's statistic: the supremum of its process, or of that process's
    transform.

    They are equation (3) for the classical test, and equation (10) for the others.
    """
    if spec.test != "classical":
        paths = [each.path for each in _martingales(spec, process, quantiles).values()]
        return np.abs(np.concatenate(paths, axis=1)).max(axis=1)
    values = process.standardised(0.0)
    if spec.alternative == "two_sided":
        return np.abs(values).max(axis=1)
    return (values if spec.alternative == "greater" else -values).max(axis=1)


def _martingales(
    spec: PermutationSpec, process: Process, quantiles: np.ndarray
) -> dict[str, khmaladze.Martingale]:
    """Return Khmaladze's transform of the standardised process, in each direction that the spec
    asks for.
    """
    values = process.standardised(process.effects.mean(axis=1, keepdims=True))
    return {
        direction: transform(values, process.density, quantiles)
        for direction, transform in (
            ("up", khmaladze.transform),
            ("down", khmaladze.transform_down),
        )
        if spec.direction in (direction, "both")
    }


def _conclude(spec: PermutationSpec, plan: SampleTest, draws: Part) -> Tested:
    """Decide one sample's test against its permutations, or by the limit law if they
    bear it out.
    """
    quantiles = plan.experiment.quantiles
    statistic = float(_statistics(spec, plan.observed, quantiles)[0])
    martingales = {} if spec.test == "classical" else _martingales(spec, plan.observed, quantiles)
    usable = draws["verified"] & ~draws["singular"] & ~np.isnan(draws["statistic"])
    reference = np.append(draws["statistic"][usable], statistic)
    decision, by_limit_law = decide(statistic, reference, spec.alpha, scale=1.0), False
    if spec.test == "koenker_xiao":
        (clock,) = (each.clock[0] for each in martingales.values())
        critical_value = khmaladze.supremum_critical_value(spec.alpha, clock)
        rejected = np.count_nonzero(reference[:-1] > critical_value)
        by_limit_law = bool(rejected <= rules.LIMIT_LAW_EXCESS * spec.alpha * (reference.size - 1))
        if by_limit_law:
            p_value = khmaladze.supremum_tail(statistic, clock)
            decision = Decision(p_value, critical_value, p_value <= spec.alpha)
    return Tested(
        sample=plan.sample,
        statistic=statistic,
        decision=decision,
        by_limit_law=by_limit_law,
        reference=reference,
        shift=plan.shift,
        effects=plan.effects,
        quantiles=quantiles,
        observed=plan.observed,
        martingales=martingales,
        draws=plan.draws,
        enumerated=plan.enumerated,
        singular=int(np.count_nonzero(draws["singular"])),
        unverified=int(np.count_nonzero(~draws["verified"] & ~draws["singular"])),
    )


def _block(experiment: Experiment) -> int:
    """Count the permutations that are evaluated together."""
    problem = experiment.problem
    levels = experiment.quantiles.size + experiment.estimator.knots.size
    if is_two_sample(problem):
        return max(1, SORTED_AT_ONCE // (problem.y.size + levels))
    return max(1, FITTED_AT_ONCE // (problem.x.size + 4 * (problem.y.size + levels)))


def _seconds_per_draw(experiment: Experiment) -> float:
    """Estimate the seconds that one permutation takes."""
    problem = experiment.problem
    per_quantile = _SECONDS_PER_QUANTILE
    if not is_two_sample(problem):
        n_groups = 0 if problem.groups is None else int(problem.groups.max()) + 1
        per_quantile += seconds_per_fit(len(problem.y), problem.x.shape[1], n_groups, warm=False)
    return _SECONDS_PER_ROW * problem.y.size + per_quantile * experiment.quantiles.size
