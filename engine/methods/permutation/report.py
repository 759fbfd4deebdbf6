"""Lays the permutation tests of one or more samples out as findings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.permutation import PermutationSpec
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE, Decision
from quantinfer.engine.methods.permutation import multiplicity
from quantinfer.engine.methods.permutation.inputs import Inputs, Sample
from quantinfer.engine.solver import Fits

_BINS = 40


class Outcome(NamedTuple):
    """One sample's test. `reference` holds the usable permutations' statistics and its own."""

    sample: Sample
    statistic: float
    decision: Decision
    reference: np.ndarray
    shift: float
    effects: np.ndarray
    curves: dict[str, Any]
    draws: int
    enumerated: bool
    singular: int
    unverified: int


def report(inputs: Inputs, fits: Fits, outcomes: Sequence[Outcome]) -> Findings:
    spec, design = inputs.spec, inputs.design
    term = design.terms[inputs.target]
    details: dict[str, Any] = {"target": term}
    if spec.subgroups is None:
        tests = [_test(spec, term, outcomes[0])]
        details |= _details(outcomes[0])
        if outcomes[0].draws:
            counts, edges = np.histogram(outcomes[0].reference.round(9), _BINS)
            details["smallest_p_value"] = _smallest_p_value(outcomes[0])
            details["distribution"] = {"edges": edges, "counts": counts}
    else:
        tests = _subgroup_tests(spec, term, outcomes)
        details["subgroups"] = [
            {"subgroup": each.sample.name, "estimates": each.effects} | _details(each)
            for each in outcomes
        ]
    return Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=None if design.clusters is None else len(design.clusters.names),
        quantiles=spec.quantiles,
        estimates=[
            Estimate(term=name, quantile=quantile, estimate=estimate)
            for at, name in enumerate(design.terms[: design.n_reported])
            for quantile, estimate in zip(spec.quantiles, fits.coefficients[:, at], strict=True)
        ],
        tests=tests,
        objective=fits.objective.tolist(),
        warnings=inputs.warnings + _sample_warnings(outcomes) + _draw_warnings(spec, outcomes),
        details=details,
    )


def _details(outcome: Outcome) -> dict[str, Any]:
    treated = outcome.sample.assignments.observed
    return outcome.curves | {
        "shift": outcome.shift,
        "n_treated": np.count_nonzero(treated),
        "n_control": np.count_nonzero(~treated),
        "draws": outcome.draws,
        "enumerated": outcome.enumerated,
        "singular_draws": outcome.singular,
        "unverified_draws": outcome.unverified,
    }


def _hypothesis(spec: PermutationSpec, term: str) -> str:
    if spec.test != "classical":
        return f"The effect of {term} is the same at every quantile"
    return f"The effect of {term} is {np.ravel(spec.null)[0]:g} at every quantile"


def _test(spec: PermutationSpec, term: str, outcome: Outcome) -> HypothesisTest:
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
    spec: PermutationSpec, outcomes: Sequence[Outcome], p_values: np.ndarray
) -> np.ndarray:
    if spec.multiple_testing == "westfall_young":
        return multiplicity.westfall_young(p_values, [each.reference for each in outcomes])
    if spec.multiple_testing == "holm":
        return multiplicity.holm(p_values)
    return multiplicity.bonferroni(p_values)


def _subgroup_tests(
    spec: PermutationSpec, term: str, outcomes: Sequence[Outcome]
) -> list[HypothesisTest]:
    """The test that the null holds in every subgroup, then each subgroup's own."""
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


def _sample_warnings(outcomes: Sequence[Outcome]) -> list[Notice]:
    """Give each warning once, however many subgroups it concerns."""
    by_code: dict[str, list[tuple[str | None, Notice]]] = {}
    for each in outcomes:
        for notice in each.sample.warnings:
            by_code.setdefault(notice.code, []).append((each.sample.name, notice))
    notices = []
    for code, ((name, first), *rest) in by_code.items():
        others = f" (and {len(rest):,} more)" if rest else ""
        place = f"In subgroup {name}{others}: " if name else ""
        notices.append(Notice(code=code, message=place + first.message))
    return notices


def _draw_warnings(spec: PermutationSpec, outcomes: Sequence[Outcome]) -> list[Notice]:
    if spec.test == "koenker_xiao":
        return []
    notices = []
    draws = sum(each.draws for each in outcomes)
    if singular := sum(each.singular for each in outcomes):
        message = (
            f"In {singular:,} of {draws:,} permutations the treatment is collinear with the other "
            "terms. They are left out, which keeps the test's level."
        )
        notices.append(Notice(code="singular_resamples", message=message))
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


def _smallest_p_value(outcome: Outcome) -> float:
    """Random draws could all fall below the statistic. Enumerated ones may tie at the top."""
    reference = outcome.reference
    if not outcome.enumerated:
        return 1 / reference.size
    largest = reference.max()
    return float(np.mean(reference >= largest - TIE_TOLERANCE * max(abs(largest), 1.0)))
