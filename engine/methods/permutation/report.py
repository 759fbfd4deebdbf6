"""Lays the permutation tests of one or more samples out as findings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.details import Histogram
from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.permutation import (
    PermutationDetails,
    PermutationSpec,
    PermutedSample,
)
from quantinfer.engine.inference import multiple_testing
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE, Decision
from quantinfer.engine.jobs.protocol import Conclusion
from quantinfer.engine.methods.permutation.inputs import Inputs, Subgroup
from quantinfer.engine.methods.permutation.khmaladze import Martingale
from quantinfer.engine.methods.permutation.process import Process
from quantinfer.engine.solver import Fits

_BINS = 40


class Tested(NamedTuple):
    """One sample's test. `reference` holds the usable permutations' statistics and its own."""

    sample: Subgroup
    statistic: float
    decision: Decision
    by_limit_law: bool
    reference: np.ndarray
    shift: float
    effects: np.ndarray
    quantiles: np.ndarray
    observed: Process
    martingales: dict[str, Martingale]
    draws: int
    enumerated: bool
    singular: int
    unverified: int


def report(inputs: Inputs, fits: Fits, outcomes: Sequence[Tested]) -> Conclusion:
    """Lay the samples' tests out as a conclusion, adjusted for their number if they are
    subgroups.
    """
    spec, design = inputs.spec, inputs.design
    term = design.terms[inputs.target]
    if spec.subgroups is None:
        tests = [_test(spec, term, outcomes[0])]
    else:
        tests = _subgroup_tests(spec, term, outcomes)
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=[
            Estimate(term=name, quantile=quantile, estimate=estimate)
            for at, name in enumerate(design.terms[: design.n_reported])
            for quantile, estimate in zip(spec.quantiles, fits.coefficients[:, at], strict=True)
        ],
        tests=tests,
        objective=fits.objective.tolist(),
        warnings=inputs.warnings + _sample_warnings(outcomes) + _draw_warnings(spec, outcomes),
    )
    return Conclusion(findings, lambda: _details(spec, term, outcomes))


def _details(spec: PermutationSpec, term: str, outcomes: Sequence[Tested]) -> PermutationDetails:
    """Collect the result's details: each subgroup's, or those of the one sample with
    its histogram.
    """
    if spec.subgroups is not None:
        return PermutationDetails(target=term, subgroups=list(map(_sample_details, outcomes)))
    (whole,) = outcomes
    counts, edges = np.histogram(whole.reference.round(9), _BINS)
    distribution = Histogram(edges=edges.tolist(), counts=counts.tolist())
    return PermutationDetails(
        target=term,
        **_sample_details(whole),
        smallest_p_value=None if whole.by_limit_law else _smallest_p_value(whole),
        distribution=distribution if whole.draws else None,
    )


def _sample_details(outcome: Tested) -> PermutedSample:
    """Return one sample's curves and counts of draws."""
    name, treated = outcome.sample.name, outcome.sample.assignments.observed
    return PermutedSample(
        subgroup=name,
        estimates=None if name is None else outcome.effects.tolist(),
        quantiles=outcome.quantiles.tolist(),
        density=outcome.observed.density[0].tolist(),
        process=outcome.observed.standardised(0.0)[0].tolist(),
        transformed={way: each.path[0].tolist() for way, each in outcome.martingales.items()},
        shift=outcome.shift,
        n_treated=int(treated.sum()),
        n_control=int((~treated).sum()),
        draws=outcome.draws,
        enumerated=outcome.enumerated,
        singular_draws=outcome.singular,
        unverified_draws=outcome.unverified,
    )


def _hypothesis(spec: PermutationSpec, term: str) -> str:
    """Word the null hypothesis."""
    if spec.test != "classical":
        return f"The effect of {term} is the same at every quantile"
    return f"The effect of {term} is {np.ravel(spec.null)[0]:g} at every quantile"


def _test(spec: PermutationSpec, term: str, outcome: Tested) -> HypothesisTest:
    """Return one sample's test as results report it, before any adjustment."""
    name = outcome.sample.name
    return HypothesisTest(
        hypothesis=_hypothesis(spec, term) + (f" where {name}" if name else ""),
        statistic=outcome.statistic,
        **outcome.decision._asdict(),
        name=spec.test,
        alternative=spec.alternative,
        term=term,
        subgroup=name,
    )


def _adjusted(
    spec: PermutationSpec, outcomes: Sequence[Tested], p_values: np.ndarray
) -> np.ndarray:
    """Adjust the subgroups' p-values by the spec's `multiple_testing`."""
    if spec.subgroups is None:
        return p_values
    if spec.multiple_testing == "westfall_young":
        return multiple_testing.westfall_young(p_values, [each.reference for each in outcomes])
    return multiple_testing.FROM_P_VALUES[spec.multiple_testing](p_values)


def _subgroup_tests(
    spec: PermutationSpec, term: str, outcomes: Sequence[Tested]
) -> list[HypothesisTest]:
    """Return the test that the null holds in every subgroup, and then each subgroup's, adjusted."""
    raw = np.array([each.decision.p_value for each in outcomes])
    adjusted = _adjusted(spec, outcomes, raw).tolist()
    joint = HypothesisTest(
        hypothesis=f"{_hypothesis(spec, term)} within each subgroup",
        statistic=None,
        critical_value=None,
        p_value=min(adjusted),
        reject=min(adjusted) <= spec.alpha,
        name=f"{spec.test}_joint",
        alternative=spec.alternative,
        term=term,
    )
    # A subgroup's own critical value would not agree with its adjusted decision.
    return [joint] + [
        _test(spec, term, each).model_copy(
            update={
                "critical_value": None,
                "p_value": p_value,
                "reject": p_value <= spec.alpha,
                "unadjusted_p_value": each.decision.p_value,
            }
        )
        for each, p_value in zip(outcomes, adjusted, strict=True)
    ]


def _sample_warnings(outcomes: Sequence[Tested]) -> list[Notice]:
    """Give each warning once for the subgroups in which the level holds, and once for the rest."""
    by_code: dict[tuple[str, bool], list[tuple[str | None, Notice]]] = {}
    for each in outcomes:
        for notice in each.sample.warnings:
            key = notice.code, notice.level_holds
            by_code.setdefault(key, []).append((each.sample.name, notice))
    notices = []
    for (name, first), *rest in by_code.values():
        others = f" (and {len(rest):,} more)" if rest else ""
        place = f"In subgroup {name}{others}: " if name else ""
        notices.append(first.model_copy(update={"message": place + first.message}))
    return notices


def _draw_warnings(spec: PermutationSpec, outcomes: Sequence[Tested]) -> list[Notice]:
    """Warn of a replaced limit law, of singular or unverified permutations, and of a level out of
    reach.
    """
    notices = []
    permuted = [each for each in outcomes if not each.by_limit_law]
    if spec.test == "koenker_xiao" and permuted:
        where = f" in {len(permuted):,} of the subgroups" if spec.subgroups else ""
        message = (
            f"Koenker and Xiao's critical value is too low for these data{where}: it rejects too "
            "many of their permutations, as happens with ties or an outcome with several peaks. "
            "The p-value comes from the permutations instead."
        )
        notices.append(Notice(code="limit_law_replaced", message=message))
    draws = sum(each.draws for each in outcomes)
    if singular := sum(each.singular for each in outcomes):
        message = (
            f"In {singular:,} of {draws:,} permutations the treatment is collinear with the other "
            "terms. They are left out, which keeps the test's level."
        )
        notices.append(Notice(code="singular_resamples", message=message, level_holds=True))
    if unverified := sum(each.unverified for each in outcomes):
        message = (
            f"In {unverified:,} of {draws:,} permutations a fit could not be verified as optimal. "
            "They are left out."
        )
        notices.append(Notice(code="unverified_fits", message=message))
    floors = np.array([_smallest_p_value(each) for each in outcomes])
    if (smallest := _adjusted(spec, outcomes, floors).min()) > spec.alpha:
        remedy = (
            "There are no more ways to assign the treatment; only more data would help."
            if all(each.enumerated for each in outcomes)
            else "Ask for more draws."
        )
        message = (
            f"The smallest p-value that these permutations allow is {smallest:.3g}, so the test "
            f"cannot reject at {spec.alpha:g}. {remedy}"
        )
        notices.append(Notice(code="level_unreachable", message=message))
    return notices


def _smallest_p_value(outcome: Tested) -> float:
    """Return the least p-value that a sample's permutations allow.

    Random draws could all fall below the statistic. Enumerated ones may tie at the top.
    """
    reference = outcome.reference
    if outcome.by_limit_law:
        return 0.0
    if not outcome.enumerated:
        return 1 / reference.size
    largest = reference.max()
    return float(np.mean(reference >= largest - TIE_TOLERANCE * max(abs(largest), 1.0)))
