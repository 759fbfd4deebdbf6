"""A result in words: one sentence that answers the question, and the facts behind it."""

import json

from quantinfer.api_schemas.results import HypothesisTest, LevelCheck, Result
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import estimators, families, numbers, reading

_NAMED_AT_MOST = 4
TEST_SIZE = "Test size"
CHOSEN, ADDED = "Chosen by advice", "Set by advice"
_UNCHECKED = "not simulated; ask for it with --check, or set check to true"


def verdict(result: Result) -> str:
    """Say whether the hypothesis is rejected, and what puts that answer in doubt."""
    if isinstance(result.details, StudyDetails):
        return _of_study(result.details)
    if result.family is not None:
        return families.verdict(result)
    if not reading.requested_tests(result):
        blank = estimators.kind(result) and any(row.estimate is None for row in result.estimates)
        why = "data leave the effect undetermined" if blank else "estimates come without a p-value"
        return f"No hypothesis was tested: the {why}. {_robust(result)}".rstrip()
    codes = {notice.code for notice in result.warnings}
    unreachable = "level_unreachable" in codes and not result.tests[0].reject
    faults = (["this test cannot reach that level"] if unreachable else []) + [_doubt(result)]
    answer = ", but ".join(filter(None, [_answer(result), ", and ".join(filter(None, faults))]))
    if by := estimators.phrase(result):
        answer = f"By {by}, {answer[0].lower()}{answer[1:]}"
    checked = _checked(result.level_check, reading.alpha(result))
    return " ".join(filter(None, [f"{answer}.", checked, _robust(result)]))


def caveat(result: Result) -> str:
    """Return what must stand beside a p-value or an interval that is shown without the verdict."""
    if not reading.requested_tests(result):
        return ""
    doubt, checked = _doubt(result), _checked(result.level_check, reading.alpha(result))
    return f"{doubt and f'Caution: {doubt}.'} {checked}".strip()


def _doubt(result: Result) -> str:
    if result.family is not None:
        return families.doubt(result)
    causes = doubts(result.warnings)
    return f"this test may be unreliable here: {'; '.join(causes)}" if causes else ""


def _checked(check: LevelCheck | None, alpha: float) -> str:
    """Report the simulated size of the test, if it was checked."""
    if check is None:
        return ""
    rate = f"{check.rejection_rate:.1%} of true hypotheses"
    if check.quantile is not None and len(check.by_quantile) > 1:
        rates = [each.rejection_rate for each in check.by_quantile]
        rate += (
            f" at quantile {numbers.quantile(check.quantile)}, and {min(rates):.1%} to "
            f"{max(rates):.1%} over the quantiles"
        )
    return (
        f"Checked on this design, the {numbers.percent(alpha)} test rejects {rate} "
        f"(standard error {check.std_error:.1%}, {check.replications:,} replications)."
    )


def _answer(result: Result) -> str:
    """Say whether the first hypothesis is rejected, or at how many quantiles."""
    first, alpha = result.tests[0], reading.alpha(result)
    level = f"at the {numbers.percent(alpha)} level"
    rough, endogenous = estimators.is_approximate(result), estimators.exogeneity(result)
    exogeneity = endogenous and f"The exogeneity of {endogenous}"
    if first.quantile is not None and len(result.quantiles) > 1:
        alike = [test for test in result.tests if test.name == first.name]
        subject = exogeneity or f"The hypothesis about {first.term or 'the restrictions'}"
        left = len(result.quantiles) - len(alike) if estimators.phrase(result) else 0
        untested = f" ({left} more could not be tested)" if left else ""
        return (
            f"{subject} is rejected {level} at {_rejections(alike)}{untested}, each tested alone "
            "with no allowance for testing several"
        )
    p = ("approximate " if rough else "") + numbers.p_is(first.p_value, alpha)
    if first.outcome is not None:
        p = f"adjusted {p}"
    subject = exogeneity or f'The hypothesis "{first.hypothesis}"'
    answer = f"{subject} is {'' if first.reject else 'not '}rejected {level} ({p})"
    if not exogeneity:
        return answer
    by = "more than" if first.reject else "no more than"
    return f"{answer}, as the estimates differ from the ordinary ones by {by} chance allows"


def _rejections(tests: list[HypothesisTest]) -> str:
    return f"{sum(test.reject for test in tests)} of {len(tests)} quantiles"


def _robust(result: Result) -> str:
    """Give the answer that stands where the instruments leave the requested one in doubt."""
    tests = reading.robust_tests(result)
    if not (tests and estimators.is_undetermined(result)):
        return ""
    subject = "The test that allows for weak instruments"
    if len(result.quantiles) > 1:
        return f"{subject} rejects at {_rejections(tests)}."
    p = numbers.p_is(tests[0].p_value, reading.alpha(result))
    return f"{subject} {'rejects' if tests[0].reject else 'does not reject'} ({p})."


def _of_study(study: StudyDetails) -> str:
    """Sum up a simulation by each method's range of rejection rates."""
    size = f"Over {study.completed:,} replications in {_count(len(study.cells), 'cell')}"
    rates: dict[str, list[float]] = {}
    for row in reading.primary_rejections(study):
        rates.setdefault(row.label, []).append(100 * row.rate)
    if not rates:
        return f"{size}, no method gave a test."
    clauses = [
        f"{label} rejects in {min(shares):.1f}%"
        + (f" to {max(shares):.1f}%" if max(shares) > min(shares) else "")
        for label, shares in rates.items()
    ]
    if len(clauses) > _NAMED_AT_MOST:
        rest = _count(len(clauses) - _NAMED_AT_MOST, "other")
        return f"{size}, {'; '.join(clauses[:_NAMED_AT_MOST])}; see the table for {rest}."
    return f"{size}, {'; '.join(clauses)}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' if number != 1 else ''}"


def facts(result: Result) -> list[tuple[str, str]]:
    """Return what a reader needs in order to know which analysis this is."""
    spec, details = result.provenance.spec, result.details
    clusters = None
    if result.n_clusters is not None and "cluster" in spec:
        clusters = f"{result.n_clusters:,} ({spec['cluster']})"
    if details.two_way:
        clusters = " and ".join(f"{count:,} ({name})" for name, count in details.two_way.items())
    smallest = details.smallest_p_value
    drawn = result.level_check or "draws" in spec or "replications" in spec
    listed = {
        **_advice(result),
        "Formula": spec.get("formula"),
        **families.facts(result),
        "Process": spec.get("process", {}).get("name"),
        "Where": spec.get("where"),
        "Weights": spec.get("weights"),
        "Treatment": spec.get("treatment") if result.treated_arm is None else None,
        **choices(result),
        **estimators.facts(result),
        "Observations": result.n_obs and f"{result.n_obs:,}",
        "Clusters": clusters,
        **details.facts(),
        "Sampling": estimators.is_approximate(result) and "scores, with no refit: approximate",
        "Smallest possible p": smallest and numbers.p_value(smallest, reading.alpha(result)),
        "Constant effect": _constant_effect(result),
        TEST_SIZE: _UNCHECKED if spec.get("check") == "auto" and not result.level_check else None,
        "Seed": str(result.provenance.seed) if drawn else None,
    }
    return [(name, value) for name, value in listed.items() if value]


def _advice(result: Result) -> dict[str, str]:
    """Say why advice chose the method, and which options it set, if the job named no method."""
    if (choice := result.advice) is None:
        return {}
    added = (f"{name} = {json.dumps(v, ensure_ascii=False)}" for name, v in choice.added.items())
    return {CHOSEN: choice.reason, ADDED: ", ".join(added)}


def choices(result: Result) -> dict[str, str | None]:
    """Name the treated arm, and the options that change the estimates but are no estimator's."""
    spec = result.provenance.spec
    said = {
        "Treated arm": (result.treated_arm, result.treated_arm),
        "Weight type": (spec.get("weight_type") == "frequency", "frequency"),
        "Jitter": (spec.get("jitter"), "tied outcomes spread halfway to their neighbours"),
        "Post": (spec.get("post"), spec.get("post")),
        "Strata": (spec.get("strata"), spec.get("strata")),
        "Controls": (spec.get("center_controls") is False, "held at zero, not at their means"),
        "Group sizes": (result.details.get("size_matched"), "matched by subsampling the larger"),
        "Algorithm": (spec.get("as_published"), "as published, without corrections"),
    }
    return {name: text for name, (holds, text) in said.items() if holds}


def _constant_effect(result: Result) -> str:
    if not (ends := result.details.constant_effect):
        return ""
    lower, upper = ends.ci_lower, ends.ci_upper
    printed = numbers.interval(lower, upper, numbers.aligned([lower, upper]))
    return printed and f"{printed} ({numbers.percent(1 - reading.alpha(result))} interval)"
