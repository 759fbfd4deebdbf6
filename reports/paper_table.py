"""Results side by side in columns (1), (2), ..., as a journal prints them."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.api_schemas.specs.event_study import EventStudyDetails
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.reports import (
    decompositions,
    estimators,
    event_studies,
    labels,
    numbers,
    paper_notes,
    reading,
)
from quantinfer.reports.alignment import aligned, shared_spellings
from quantinfer.reports.family_tables import CONTROL
from quantinfer.reports.grid import JOINED, Grid
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.reading import Place
from quantinfer.reports.stars import stars
from quantinfer.reports.study_paper_table import study_table

NAME = "paper"
# The most columns of estimates that go across a page unasked. An interval takes the room of two.
_MOST_ACROSS = 9
_METHODS = {"fit": "Analytic", "crk": "CRK"}
_Rows = list[list[str]]


class _Column(NamedTuple):
    """A result with its printed cells: each estimate, and what stands beneath it."""

    result: Result
    quantiles: list[Place]
    cells: dict[tuple[str, Place], tuple[str, str]]


def paper_table(results: Sequence[Result], options: Presentation) -> Grid:
    """Lay results out in one table, with quantiles across the page or in panels."""
    if isinstance(results[0].details, StudyDetails):
        return study_table(results, NAME, options)
    results, options = aligned(results, options)
    results = [event_studies.with_event_times_as_terms(result) for result in results]
    terms = reading.compared_terms(results, options.terms)
    starred = stars(results, options.stars)
    beneath = [options.uncertainty or _usual_uncertainty(result) for result in results]
    shown = reading.compared_rows(results, terms, options.quantiles)
    columns = []
    for result, rows, kind in zip(results, shown, beneath, strict=True):
        scales = [reading.scale_of(result, row) for row in rows]
        printers = {s: _printer(results, shown, result, s, options.digits) for s in set(scales)}
        cells = {
            (row.term, reading.place(row)): (
                printers[scale](row.estimate) + starred.of(result, row),
                _beneath(row, kind, printers[scale]),
            )
            for row, scale in zip(rows, scales, strict=True)
        }
        taus = reading.places(rows)
        controls = zip(result.quantiles, result.details.get("control_quantiles", ()), strict=False)
        show = _control_printer(result, options.digits)
        cells |= {(CONTROL, round(tau, 12)): (show(value), "") for tau, value in controls}
        columns.append(_Column(result, taus or [None], cells))

    words = labels.in_words(terms, results, options.labels)
    if any("control_quantiles" in result.details for result in results):
        words[CONTROL] = CONTROL
    room = 2 if {"intervals", "bands"} & {*beneath} else 1
    fits = room * sum(len(column.quantiles) for column in columns) <= _MOST_ACROSS
    across = options.layout == "across" or (options.layout is None and fits)
    widths = [len(column.quantiles) if across else 1 for column in columns]
    *above, header = _heads(results, options, widths) + ([_quantile_row(columns)] if across else [])
    footer = _footer(results, terms, options)
    return Grid(
        NAME,
        options.caption,
        header,
        _across(columns, words) if across else _panels(columns, words),
        above=above,
        footer=_goodness_of_fit(columns, across)
        + [_spread(name, cells, widths) for name, cells in footer if any(cells)],
        notes=paper_notes.notes(results, beneath, starred.note, options),
    )


def _usual_uncertainty(result: Result) -> str:
    return "errors" if any(row.std_error is not None for row in result.estimates) else "intervals"


def _printer(
    results: Sequence[Result],
    shown: list[list[Estimate]],
    own: Result,
    scale: tuple[str, str | None],
    digits: int | None,
) -> numbers.Printer:
    """Return the printer of a `scale`, whose decimals results with the same outcome share."""
    if digits is not None:
        return numbers.fixed(digits)
    outcome = reading.outcome(own)
    alike = (
        pair for pair in zip(results, shown, strict=True) if reading.outcome(pair[0]) == outcome
    )
    return reading.printer(
        [row for result, rows in alike for row in rows if reading.scale_of(result, row) == scale]
    )


def _control_printer(result: Result, digits: int | None) -> numbers.Printer:
    if digits is not None:
        return numbers.fixed(digits)
    return numbers.aligned(result.details.get("control_quantiles", ()))


def _beneath(row: Estimate, kind: str, show: numbers.Printer) -> str:
    if kind == "errors":
        return "" if row.std_error is None else f"({show(row.std_error)})"
    if kind == "intervals":
        return numbers.interval(row.ci_lower, row.ci_upper, show, row.unbounded)
    return numbers.interval(row.band_lower, row.band_upper, show) if kind == "bands" else ""


def _entry(name: str, term: str, places: Sequence[tuple[_Column, Place]]) -> _Rows:
    """Return a term's row of estimates and the row beneath it, leaving out one that is empty."""
    cells = [column.cells.get((term, tau), ("", "")) for column, tau in places]
    upper, lower = zip(*cells, strict=True)
    return [[head, *row] for head, row in ((name, upper), ("", lower)) if any(row)]


def _across(columns: list[_Column], words: dict[str, str]) -> _Rows:
    places = [(column, tau) for column in columns for tau in column.quantiles]
    return [row for term, name in words.items() for row in _entry(name, term, places)]


def _panels(columns: list[_Column], words: dict[str, str]) -> _Rows:
    """A panel for each quantile; or, if there is one term, a row for each."""
    every = dict.fromkeys(tau for column in columns for tau in column.quantiles)
    taus = sorted(every, key=reading.place_order)
    alone = len(words) == 1
    rows = [[name, *[JOINED] * len(columns)] for name in words.values() if alone]
    for tau in taus:
        title = reading.place_name(tau) or "Overall"
        title = f"Quantile {title}" if isinstance(tau, float) else title
        places = [(column, tau) for column in columns]
        panel = [r for term in words for r in _entry(title if alone else words[term], term, places)]
        if panel and not alone:
            rows.append([title, *[JOINED] * len(columns)])
        rows += panel
    return rows


def _goodness_of_fit(columns: list[_Column], across: bool) -> _Rows:
    """Return the pseudo R² of the results that have one: in one row, or a row for each quantile."""

    def cell(column: _Column, tau: Place) -> str:
        shares = reading.pseudo_r_squared(column.result).items()
        return numbers.fixed(3)(next((v for own, v in shares if round(own, 12) == tau), None))

    if across:
        rows = [["Pseudo R²", *(cell(each, tau) for each in columns for tau in each.quantiles)]]
    else:
        rows = [
            [f"Pseudo R² at {numbers.quantile(tau)}", *(cell(each, tau) for each in columns)]
            for tau in sorted(
                {t for each in columns for t in each.quantiles if isinstance(t, float)}
            )
        ]
    return [row for row in rows if any(row[1:])]


def _spread(name: str, cells: Sequence[str], widths: Sequence[int]) -> list[str]:
    """Make a row in which each cell spans its result's columns."""
    spans = ([cell, *[JOINED] * (width - 1)] for cell, width in zip(cells, widths, strict=True))
    return [name, *(cell for span in spans for cell in span)]


def _heads(results: Sequence[Result], options: Presentation, widths: list[int]) -> _Rows:
    """Return the header's rows: outcomes, column numbers and titles."""
    outcomes = [reading.outcome(result) for result in results]
    outcomes = list(map(shared_spellings(outcomes).__getitem__, outcomes))
    words = labels.in_words(outcomes, results, options.labels)
    pairs = groupby(zip(outcomes, widths, strict=True), lambda pair: pair[0])
    runs = [(words[name], sum(width for _, width in run)) for name, run in pairs]
    rows = [_spread("", [name for name, _ in runs], [width for _, width in runs])]
    if len(results) > 1:
        rows.append(_spread("", [f"({k + 1})" for k in range(len(results))], widths))
    if titles := options.titles_for(len(results)):
        rows.append(_spread("", titles, widths))
    return [row for row in rows if any(row)] or rows


def _quantile_row(columns: list[_Column]) -> list[str]:
    names = (
        reading.place_name(tau) or ("Overall" if column.cells else "")
        for column in columns
        for tau in column.quantiles
    )
    return ["Quantile", *names]


def _footer(
    results: Sequence[Result], terms: list[str], options: Presentation
) -> list[tuple[str, list[str]]]:
    """Return the rows under the estimates: fixed effects, counts, methods and joint tests."""

    def each(cell: Callable[[Result], str]) -> list[str]:
        return [cell(result) for result in results]

    def yes_or_no(holds: Sequence[bool | None]) -> list[str]:
        return [{True: "Yes", False: "No", None: ""}[one] for one in holds] if any(holds) else []

    spelling = shared_spellings([name for r in results for name in reading.fixed_effects(r)])
    effects = [[spelling[name] for name in reading.fixed_effects(result)] for result in results]
    names = [name for own in effects for name in own]
    words = labels.in_words(names, results, options.labels)
    return [
        ("Controls not shown", yes_or_no([_hides_terms(result, terms) for result in results])),
        *(
            (f"{text} fixed effects", yes_or_no([name in own for own in effects]))
            for name, text in words.items()
        ),
        ("Observations", each(lambda result: f"{result.n_obs:,}" if result.n_obs else "")),
        ("Clusters", each(lambda result: f"{result.n_clusters:,}" if result.n_clusters else "")),
        ("Estimator", (each(estimators.heading) if any(map(estimators.phrase, results)) else [])),
        ("First-stage F", each(estimators.first_stage_f)),
        ("Method", each(_method)),
        *paper_notes.joint_rows(results, options),
        ("Pre-trends, p-value", each(event_studies.pre_trends)),
    ]


def _hides_terms(result: Result, shown: list[str]) -> bool | None:
    """Whether a result has terms that are not shown; None if it reports its target alone."""
    if isinstance(result.details, EventStudyDetails):
        return bool(result.details.controls)
    reported = set(reading.all_terms(result))
    hides = bool(reported - {*shown, "Intercept"}) and not decompositions.contents(result)
    return hides or (False if estimators.reports_controls(result) else None)


def _method(result: Result) -> str:
    if reading.is_by_ranks(result):
        return "Rank inversion"
    if estimators.is_approximate(result):
        return "Scores (approximate)"
    return _METHODS.get(result.method) or result.method.replace("_", " ").capitalize()
