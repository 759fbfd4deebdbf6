"""The printed tables of a result with several outcomes or subgroups."""

from collections.abc import Callable, Sequence

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Member, Result
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import families, labels, numbers, reading
from quantinfer.reports.grid import Grid
from quantinfer.reports.reading import Place

CONTROL = "Control group's quantile"
_MARK = "†"
_Rows = list[list[str]]


def main_grids(result: Result, terms: list[str], across: Callable[..., list[Grid]]) -> list[Grid]:
    """Return the estimates, the members' tests and those of equal subgroups.

    `across` lays quantiles out across the page.
    """
    grids = [*estimate_grids(result, "estimates", terms, across), _tests(result), _equal(result)]
    return [grid for grid in grids if grid.rows]


def estimate_grids(
    result: Result, name: str, terms: list[str], across: Callable[..., list[Grid]]
) -> list[Grid]:
    """Give each member a row for each term, its errors beneath, and its control group's row."""
    members = [each for each in families.chosen_members(result) if each.error is None]
    results = families.member_results(result, members)
    words = labels.if_labelled(result)
    heads, names = _names(result, members)
    curves = [
        {term: found for term in terms if (found := reading.term_rows(own, term))}
        for own in results
    ]
    shown = [row for own in curves for curve in own.values() for row in curve]
    with_errors = any(row.std_error is not None for row in shown)
    if not shown:
        return []
    entries = [
        _entries(own, curve, words, with_errors) for own, curve in zip(results, curves, strict=True)
    ]

    def rows(block: Sequence[Place]) -> _Rows:
        lines: _Rows = []
        for own, named in zip(entries, names, strict=True):
            cut = ([label, *(cells.get(at, "") for at in block)] for label, cells in own)
            for position, line in enumerate(line for line in cut if any(line[1:])):
                lines.append([*(named if position == 0 else [""] * len(named)), *line])
        return lines

    note = ""
    if with_errors:
        note = "Standard errors are in parentheses."
    elif any({row.ci_lower, row.ci_upper} != {None} for row in shown):
        level = numbers.percent(1 - reading.alpha(result))
        note = f"{level} intervals, each for one member at one quantile, are in brackets."
    return across(name, name.capitalize(), [*heads, "Term"], reading.places(shown), rows, note)


def _entries(
    member: Result, curves: dict[str, list[Estimate]], words: dict[str, str], with_errors: bool
) -> list[tuple[str, dict[Place, str]]]:
    """Print one member's lines: each has its label, and its cells by quantile or measure."""
    show, entries = reading.printers(member), []
    for term, curve in curves.items():
        cells = {reading.place(row): (row, show(row)) for row in curve}
        entries += [
            (words[term], {at: own(row.estimate) or "-" for at, (row, own) in cells.items()}),
            ("", {at: _beneath(row, with_errors, own) for at, (row, own) in cells.items()}),
        ]
    if controls := member.details.get("control_quantiles"):
        printed = map(numbers.aligned(controls), controls)
        entries.append((CONTROL, dict(zip(member.quantiles, printed, strict=True))))
    return entries


def _beneath(row: Estimate, with_errors: bool, show: numbers.Printer) -> str:
    if with_errors:
        return "" if row.std_error is None else f"({show(row.std_error)})"
    return numbers.interval(row.ci_lower, row.ci_upper, show, row.unbounded)


def _names(result: Result, members: Sequence[Member]) -> tuple[list[str], _Rows]:
    """Return the heads of the columns that name members, and each member's cells in them."""
    family = families.family_of(result)
    words = labels.in_words(family.outcomes, [result], None if result.labels else False)
    if not family.subgroups:
        return ["Outcome"], [[words[each.outcome]] for each in members]
    return ["Outcome", "Subgroup"], [[words[each.outcome], str(each.subgroup)] for each in members]


def _decision(test: HypothesisTest, alpha: float, doubtful: bool) -> list[str]:
    """Return a test's cells: its statistic, its two p-values and whether it rejects."""
    return [
        numbers.single(test.statistic),
        numbers.p_value(test.unadjusted_p_value, alpha),
        numbers.p_value(test.p_value, alpha) + (_MARK if doubtful else ""),
        "yes" if test.reject else "no",
    ]


def _tests(result: Result) -> Grid:
    """Give each member a row, with its adjusted test or the code of its error."""
    members, tests = families.chosen_members(result), families.adjusted_tests(result)
    heads, names = _names(result, members)
    rows = []
    for member, named in zip(members, names, strict=True):
        counts = [f"{each:,}" if each else "" for each in (member.n_obs, member.n_clusters)]
        decision = [""] * 4
        if test := tests.get((member.outcome, member.subgroup)):
            decision = _decision(test, reading.alpha(result), bool(doubts(member.warnings)))
        rows.append([*named, *counts, *decision, member.error.code if member.error else ""])
    header = [*heads, "Rows", "Clusters", "Statistic", "Unadjusted p", "Adjusted p", "Reject"]
    title, notes = "Members", []
    if tests:
        title = f"Tests at {families.level(result)} ({families.procedure(result)})"
        notes.append(f"Null hypothesis: {result.tests[0].hypothesis.rpartition(', for every')[0]}.")
    if any(row[-3].endswith(_MARK) for row in rows):
        notes.append(f"{_MARK} A warning puts this p-value in doubt.")
    grid = Grid("tests", title, [*header, "Error"], rows, len(heads), " ".join(notes))
    return grid.without_empty_columns()


def _equal(result: Result) -> Grid:
    """Give each outcome a row, with the test that its subgroups are alike."""
    family, alpha = families.family_of(result), reading.alpha(result)
    words = labels.in_words(family.outcomes, [result], None if result.labels else False)
    doubtful = {each.outcome for each in family.members if doubts(each.warnings)}
    rows = [
        [words[str(test.outcome)], *_decision(test, alpha, test.outcome in doubtful)]
        for test in families.difference_tests(result)
    ]
    header = ["Outcome", "Statistic", "Unadjusted p", "Adjusted p", "Reject"]
    note = (
        "Null hypothesis: at each quantile, the effect is the same in every subgroup. These "
        "p-values are adjusted over the outcomes."
    )
    grid = Grid("differences", "Do the subgroups differ?", header, rows, 1, note)
    return grid.without_empty_columns() if rows else grid
