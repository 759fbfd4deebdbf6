"""The notes under a paper's table. Each names the columns that it concerns, unless it is all."""

import re
from collections.abc import Iterable, Sequence

from quantinfer.api_schemas.results import HypothesisTest, Result, member_name
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import estimators, families, labels, numbers, reading
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.verdict import ADDED, CHOSEN, TEST_SIZE, caveat, facts

_MARK = "†"
# Facts that say how the job came about, and not what a table's numbers are.
_FOR_THE_AUTHOR = {CHOSEN, ADDED, TEST_SIZE}
# Facts that a paper's table holds already, or that bear on none of its numbers.
_OMITTED = {"Observations", "Clusters", "First-stage F", "Partial R²"}
_OMITTED |= {"Seed", "Member", "Smallest possible p", "Outcome values"}
_END_OF_SENTENCE = re.compile(r"(?<=\.) (?=[A-Z`])")


def notes(
    results: Sequence[Result], beneath: Sequence[str], stars: str, options: Presentation
) -> list[str]:
    """Write the paragraphs under a table: its legend, methods, joint tests and warnings."""
    legend = _shared([_beneath(*pair)] for pair in zip(results, beneath, strict=True))
    paragraphs = [
        " ".join(filter(None, [*legend, stars, *_shared(map(_blanks, results))])),
        " ".join(
            _settings(results, options) + _shared([_hypothesis(each, options)] for each in results)
        ),
        *_shared([_caution(result)] for result in results),
        " ".join(_shared(map(brief_warnings, results))) if options.warnings else "",
    ]
    return list(filter(None, paragraphs))


def table_facts(result: Result) -> list[tuple[str, str]]:
    """Return the facts that the reader of a table needs, without those for its author."""
    return [(name, value) for name, value in facts(result) if name not in _FOR_THE_AUTHOR]


def brief_warnings(result: Result) -> list[str]:
    """Return each warning's first sentence, which says what happened. The rest is its remedy.

    A warning whose doubt the caveat states is left out.
    """
    stated = bool(caveat(result))
    others = (each for each in result.warnings if not (stated and doubts([each])))
    return [_END_OF_SENTENCE.split(each.message)[0] for each in others]


def joint_rows(results: Sequence[Result], options: Presentation) -> list[tuple[str, list[str]]]:
    """Return the footer's rows of joint p-values, one for each distinct hypothesis."""
    rows: dict[str, list[str]] = {}
    for k, result in enumerate(results):
        if test := _joint(result):
            claim = _claim(test, result, options).removesuffix(" at every quantile")
            p_value = numbers.p_value(test.p_value, reading.alpha(result))
            rows.setdefault(claim, [""] * len(results))[k] = p_value + (
                _MARK if _is_marked(result) else ""
            )
    # Alone, a joint test is taken for one of the effect.
    named = len(rows) > 1 or any(map(estimators.exogeneity, results))
    p = "adjusted p-value" if all(families.key_of(each)[0] for each in results) else "p-value"
    return [
        (f"Joint {p}: {claim}" if named else f"Joint test, {p}", cells)
        for claim, cells in rows.items()
    ]


def _blanks(result: Result) -> list[str]:
    blank = estimators.phrase(result) and any(row.estimate is None for row in result.estimates)
    return [estimators.BLANKS] if blank else []


def _claim(test: HypothesisTest, result: Result, options: Presentation) -> str:
    """State a test's null hypothesis, with the term in words."""
    if term := estimators.exogeneity(result):
        return f"{labels.in_words([term], [result], options.labels)[term]} is exogenous"
    claim = test.hypothesis
    if test.outcome is not None:
        # The table's heads name the member.
        claim = claim.removesuffix(f", for {member_name(test.outcome, test.subgroup)}")
    if not test.term:
        return claim
    words = labels.in_words([test.term], [result], options.labels)[test.term]
    return f" {claim}".replace(f" {test.term} ", f" {words} ", 1)[1:]


def _joint(result: Result) -> HypothesisTest | None:
    """Return the first test over all the quantiles, if there is one."""
    if result.tests and result.tests[0].outcome is not None:
        # A member's adjusted test is shown even if the job has one quantile.
        return result.tests[0]
    return next((test for test in result.tests if not (test.quantile or test.measure)), None)


def _is_marked(result: Result) -> bool:
    """Whether the joint p-value gets a dagger, because a warning puts it in doubt."""
    return _joint(result) is not None and bool(doubts(result.warnings) or _out_of_reach(result))


def _out_of_reach(result: Result) -> bool:
    return any(each.code == "level_unreachable" for each in result.warnings)


def _caution(result: Result) -> str:
    level = numbers.percent(reading.alpha(result))
    reach = f"This test cannot reach the {level} level." if _out_of_reach(result) else ""
    return " ".join(filter(None, [(_MARK if _is_marked(result) else ""), caveat(result), reach]))


def _shared(texts: Iterable[Iterable[str]]) -> list[str]:
    """Merge the results' notes. One that not all results have is prefixed by its
    columns' numbers.
    """
    listed = list(texts)
    columns: dict[str, list[str]] = {}
    for k, own in enumerate(listed, 1):
        for text in filter(None, dict.fromkeys(own)):
            columns.setdefault(text, []).append(f"({k})")
    return [
        text if len(where) == len(listed) else f"{', '.join(where)} {text}"
        for text, where in columns.items()
    ]


def _beneath(result: Result, kind: str) -> str:
    """Say what stands beneath a result's estimates: standard errors, intervals or bands."""
    level, rows = numbers.percent(1 - reading.alpha(result)), result.estimates
    if kind == "errors" and any(row.std_error is not None for row in rows):
        source = ", from the width of rank intervals," if reading.is_by_ranks(result) else ""
        return f"Standard errors{source} are in parentheses."
    if kind == "intervals" and any(r.unbounded or {r.ci_lower, r.ci_upper} != {None} for r in rows):
        return f"{level} intervals, each for its own quantile, are in brackets."
    if kind == "bands" and any({row.band_lower, row.band_upper} != {None} for row in rows):
        return f"{level} bands, which hold at all estimated quantiles at once, are in brackets."
    return (
        ""
        if kind == "none"
        else f"The method gives no {kind.replace('errors', 'standard errors')}."
    )


def _settings(results: Sequence[Result], options: Presentation) -> list[str]:
    """Write the settings that all results share in one sentence, and the rest by their columns."""
    each = [_own_settings(result, options) for result in results]
    common = [text for text in each[0] if all(text in own for own in each)]
    rest = ([_sentence([text for text in own if text not in common])] for own in each)
    means = "Estimates are means of the clusters' own estimates."
    averaged = ([means] if reading.about(result).averages_clusters else [] for result in results)
    return list(filter(None, [_sentence(common), *_shared(rest), *_shared(averaged)]))


def _sentence(clauses: list[str]) -> str:
    text = "; ".join(clauses)
    return text and f"{text[0].upper()}{text[1:]}."


def _own_settings(result: Result, options: Presentation) -> list[str]:
    """List a result's clusters, and the settings on which its numbers depend."""
    # The table's rows name the method and the estimator.
    omitted = {*_OMITTED, "Formula"} if estimators.reports_controls(result) else _OMITTED
    omitted = omitted | {"Estimator"} if estimators.kind(result) else omitted
    said = {name.lower(): value for name, value in table_facts(result) if name not in omitted}
    if result.n_clusters and (cluster := result.provenance.spec.get("cluster")):
        said = {"clusters": labels.in_words([cluster], [result], options.labels)[cluster]} | said
    return [f"{name}: {value}" for name, value in said.items()]


def _hypothesis(result: Result, options: Presentation) -> str:
    if (test := _joint(result)) is None:
        return ""
    text = _claim(test, result, options)
    if len(taus := result.quantiles) > 1:
        ends = " to ".join(numbers.quantile(end(taus)) for end in (min, max))
        text += f" ({len(taus)} quantiles, {ends})"
    return f"Joint test: {text}."
