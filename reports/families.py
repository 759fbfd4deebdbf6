"""A result with several outcomes or subgroups: its members, and its answer in words."""

from collections.abc import Sequence
from typing import Any, TypeVar

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import (
    EQUAL_SUBGROUPS,
    Estimate,
    Family,
    HypothesisTest,
    Member,
    Result,
    details_of,
    member_name,
)
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import numbers

Key = tuple[str | None, str | None]
_Row = TypeVar("_Row", Estimate, HypothesisTest)
_NAMED = 4
PROCEDURES = {
    "romano_wolf": "Romano-Wolf",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "benjamini_hochberg": "Benjamini-Hochberg",
}
_CITATIONS = {
    "romano_wolf": "Romano, J. P. and Wolf, M. (2016). Efficient computation of adjusted p-values "
    "for resampling-based stepdown multiple testing. Statistics & Probability Letters 113, 38–40.",
    "holm": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6, 65–70.",
    "benjamini_hochberg": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery "
    "rate: a practical and powerful approach to multiple testing. Journal of the Royal Statistical "
    "Society B 57, 289–300.",
}
# These are about the family, and no part of any one member's result.
_OF_THE_WHOLE = ("members_skipped", "differences_not_tested")


def family_of(result: Result) -> Family:
    """Return a result's family, and refuse a result that has none."""
    if result.family is None:
        message = "This result has one outcome and no subgroups, and so no members."
        raise InputError("unknown_member", message, "outcome")
    return result.family


def chosen_members(
    result: Result, outcomes: Sequence[str] = (), subgroups: Sequence[str] = ()
) -> list[Member]:
    """Return the members of some outcomes and subgroups, by default of all."""
    family = family_of(result)
    for kind, asked, known in (
        ("outcome", outcomes, family.outcomes),
        ("subgroup", subgroups, family.subgroups),
    ):
        if absent := [name for name in asked if name not in known]:
            message = f"The result has no {kind} {absent[0]}; it has {some(known, 20) or 'none'}."
            raise InputError("unknown_member", message, kind)
    return [
        each
        for each in family.members
        if (not outcomes or each.outcome in outcomes)
        and (not subgroups or each.subgroup in subgroups)
    ]


def member_results(result: Result, members: Sequence[Member]) -> list[Result]:
    """Return the results of members that were estimated. Each one's first test is adjusted."""
    estimates = _by_member(result.estimates)
    tests = _by_member([test for test in result.tests if test.name != EQUAL_SUBGROUPS])
    # A family's warnings about its members all begin with a member's name.
    shared = [
        each
        for each in result.warnings
        if each.code not in _OF_THE_WHOLE and not each.message.startswith("For ")
    ]
    results = []
    for member in members:
        if member.error is not None:
            continue
        key, details = (member.outcome, member.subgroup), details_of(result.method, member.details)
        if member.control_quantiles is not None:
            details["control_quantiles"] = member.control_quantiles
        own: dict[str, Any] = {
            name: getattr(member, name)
            for name in ("n_obs", "n_clusters", "treated_arm", "references")
        }
        own |= {"estimates": estimates.get(key, []), "tests": tests.get(key, [])}
        own |= {"details": details, "warnings": shared + member.warnings, "family": None}
        results.append(result.model_copy(update=own))
    return results


def _by_member(rows: Sequence[_Row]) -> dict[Key, list[_Row]]:
    found: dict[Key, list[_Row]] = {}
    for row in rows:
        found.setdefault((row.outcome, row.subgroup), []).append(row)
    return found


def key_of(result: Result) -> Key:
    """Return the outcome and the subgroup of a member's result, or two Nones for any other."""
    if result.family is not None or not result.estimates:
        return None, None
    return result.estimates[0].outcome, result.estimates[0].subgroup


def adjusted_tests(result: Result) -> dict[Key, HypothesisTest]:
    """Return each member's requested test, by its outcome and subgroup."""
    return {
        (test.outcome, test.subgroup): test
        for test in result.tests
        if test.unadjusted_p_value is not None and test.name != EQUAL_SUBGROUPS
    }


def difference_tests(result: Result) -> list[HypothesisTest]:
    """Return, for each outcome that has one, the test that its subgroups are alike."""
    return [test for test in result.tests if test.name == EQUAL_SUBGROUPS]


def procedure(result: Result) -> str:
    """Name the adjustment of a family, or of the family that a member's result comes from."""
    name = str(result.provenance.spec.get("multiple_testing"))
    return PROCEDURES.get(name, name)


def level(result: Result) -> str:
    """Say what the level is of: "the 5% family-wise level"."""
    spec = result.provenance.spec
    share = numbers.percent(spec["alpha"])
    if spec.get("multiple_testing") == "benjamini_hochberg":
        return f"a false discovery rate of {share}"
    return f"the {share} family-wise level"


def citations(result: Result) -> list[str]:
    """List what to cite for the adjustment."""
    cited = result.family and _CITATIONS.get(result.family.multiple_testing)
    return [cited] if cited else []


def facts(result: Result) -> dict[str, str]:
    """Say what a family's members are, or which member a result is."""
    if result.family is None:
        outcome, subgroup = key_of(result)
        if outcome is None:
            return {}
        adjusted = f"{procedure(result)}, of the first test alone" if result.tests else ""
        return {"Member": member_name(outcome, subgroup), "Adjustment": adjusted}
    family = result.family
    extent = _counted(len(family.outcomes), "outcome")
    if family.subgroups:
        columns = ", ".join(result.provenance.spec["subgroups"])
        extent += f" in {_counted(len(family.subgroups), 'subgroup')} ({columns})"
    draws = {each.details.get("draws") for each in family.members if each.error is None}
    return {
        "Members": extent,
        "Adjustment": procedure(result) if result.tests else "",
        "Draws": f"{draws.pop():,}" if len(draws) == 1 and None not in draws else "",
    }


def verdict(result: Result) -> str:
    """Say which members reject, whose tests are in doubt, and where subgroups differ."""
    family, tests = family_of(result), list(adjusted_tests(result).values())
    failed = [each.name for each in family.members if each.error]
    skipped = f"There is no estimate for {some(failed)}." if failed else ""
    if not tests:
        return f"No hypothesis was tested: the estimates come without p-values. {skipped}".rstrip()
    rejected = sorted((test for test in tests if test.reject), key=lambda test: test.p_value)
    alpha = result.provenance.spec["alpha"]
    claim = result.tests[0].hypothesis.rpartition(", for every ")[0]
    answer = (
        f'At {level(result)} ({procedure(result)}), the hypothesis "{claim}" is rejected for '
        f"{f'{len(rejected):,}' if rejected else 'none'} of {_counted(len(tests), 'member')}"
    )
    if rejected:
        answer += f": {some([_with_p(test, alpha) for test in rejected])}"
    else:
        answer += f" (smallest adjusted {numbers.p_is(result.tests[0].p_value, alpha)})"
    unreachable = not rejected and any(each.code == "level_unreachable" for each in result.warnings)
    faults = ["some tests cannot reach that level" if unreachable else "", doubt(result)]
    answer = ", but ".join(filter(None, [answer, ", and ".join(filter(None, faults))]))
    return " ".join(filter(None, [f"{answer}.", _differences(result, alpha), skipped]))


def doubt(result: Result) -> str:
    """List what puts members' p-values in doubt, each cause with the members that it concerns."""
    members = [each for each in family_of(result).members if each.error is None]
    names: dict[str, list[str]] = {cause: [] for cause in doubts(result.warnings)}
    for member in members:
        for cause in doubts(member.warnings):
            names.setdefault(cause, []).append(member.name)
    causes = [
        f"{cause} (for {some(own) if 0 < len(own) < len(members) else 'every member'})"
        for cause, own in names.items()
    ]
    return f"the tests may be unreliable here: {'; '.join(causes)}" if causes else ""


def _differences(result: Result, alpha: float) -> str:
    """Say for which outcomes the subgroups differ."""
    if not (tests := difference_tests(result)):
        tested = len(family_of(result).subgroups) > 1
        return "Whether the subgroups differ was not tested." if tested else ""
    if differing := sorted((test for test in tests if test.reject), key=lambda t: t.p_value):
        return f"The subgroups differ for {some([_with_p(test, alpha) for test in differing])}."
    p = numbers.p_is(min(test.p_value for test in tests), alpha)
    return f"The subgroups do not differ significantly ({'smallest ' if tests[1:] else ''}{p})."


def _with_p(test: HypothesisTest, alpha: float) -> str:
    return f"{member_name(str(test.outcome), test.subgroup)} ({numbers.p_is(test.p_value, alpha)})"


def some(names: Sequence[str], most: int = _NAMED) -> str:
    """List the first few names, and count the rest. A subgroup's name may hold commas."""
    shown = ("; " if any("," in name for name in names[:most]) else ", ").join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def records(result: Result) -> dict[str, list[dict[str, Any]]]:
    """Return a family's own tidy tables: `members`, and `control_quantiles` if it has any."""
    tests, members, controls = adjusted_tests(result), [], []
    for member in family_of(result).members:
        names = {"outcome": member.outcome, "subgroup": member.subgroup}
        test = tests.get((member.outcome, member.subgroup))
        row: dict[str, Any] = names | {"n_obs": member.n_obs, "n_clusters": member.n_clusters}
        for field in ("statistic", "p_value", "unadjusted_p_value", "reject"):
            row[field] = getattr(test, field, None)
        row["warnings"] = " ".join(dict.fromkeys(each.code for each in member.warnings))
        members.append(row | {"error": member.error.message if member.error else ""})
        controls += [
            names | {"quantile": tau, "value": value}
            for tau, value in zip(result.quantiles, member.control_quantiles or (), strict=False)
        ]
    return {"members": members} | ({"control_quantiles": controls} if controls else {})
