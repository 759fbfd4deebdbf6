"""A result in words: one sentence that answers the question, and the facts behind it."""

from quantinfer.api_schemas.results import Result
from quantinfer.reports import numbers, reading

_NAMED_AT_MOST = 4


def verdict(result: Result) -> str:
    if result.method == "simulation":
        return _of_study(result)
    if not result.tests:
        return "No hypothesis was tested: the estimates come without a p-value."
    first, alpha = result.tests[0], reading.alpha(result)
    level = f"at the {numbers.percent(alpha)} level"
    if first.quantile is not None and len(result.quantiles) > 1:
        alike = [test for test in result.tests if test.name == first.name]
        return (
            f"The hypothesis about {first.term or 'the restrictions'} is rejected {level} at "
            f"{sum(test.reject for test in alike)} of {len(alike)} quantiles, each tested alone "
            "with no allowance for testing several."
        )
    p = numbers.p_is(first.p_value, alpha)
    subject = f'The hypothesis "{first.hypothesis}"'
    if first.reject:
        return f"{subject} is rejected {level} ({p})."
    if any(notice.code == "level_unreachable" for notice in result.warnings):
        return f"{subject} is not rejected {level} ({p}), but this test cannot reach that level."
    return f"{subject} is not rejected {level} ({p})."


def _of_study(result: Result) -> str:
    details = result.details
    size = f"Over {details['completed']:,} replications in {_count(len(details['cells']), 'cell')}"
    rates: dict[str, list[float]] = {}
    for row in reading.primary_rejections(result):
        rates.setdefault(row["label"], []).append(100 * row["rate"])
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
    return f"{number:,} {noun}{'s' * (number != 1)}"


def facts(result: Result) -> list[tuple[str, str]]:
    """Return what a reader needs in order to know which analysis this is."""
    spec, details = result.provenance.spec, result.details
    clusters = None
    if result.n_clusters is not None and "cluster" in spec:
        clusters = f"{result.n_clusters:,} ({spec['cluster']})"
    smallest = details.get("smallest_p_value")
    listed = {
        "Formula": spec.get("formula"),
        "Process": spec.get("process", {}).get("name"),
        "Where": spec.get("where"),
        "Weights": spec.get("weights"),
        "Treatment": spec.get("treatment"),
        "Estimator": spec.get("estimator", "").replace("_", " "),
        "Observations": result.n_obs and f"{result.n_obs:,}",
        "Clusters": clusters,
        "Standard errors": details.get("standard_errors"),
        "Draws": details.get("draws") and f"{details['draws']:,}",
        "Sign changes": _arrangements(result, "sign_changes"),
        "Assignments": _arrangements(result, "assignments"),
        "Smallest possible p": smallest and numbers.p_value(smallest, reading.alpha(result)),
        "Constant effect": _constant_effect(result),
        "Seed": str(result.provenance.seed),
    }
    return [(name, value) for name, value in listed.items() if value]


def _arrangements(result: Result, key: str) -> str:
    if key not in result.details:
        return ""
    return f"{result.details[key]:,} ({'all' if result.details['enumerated'] else 'sampled'})"


def _constant_effect(result: Result) -> str:
    ends = result.details.get("constant_effect")
    if not ends:
        return ""
    lower, upper = ends["ci_lower"], ends["ci_upper"]
    printed = numbers.interval(lower, upper, numbers.aligned([lower, upper]))
    return printed and f"{printed} ({numbers.percent(1 - reading.alpha(result))} interval)"
