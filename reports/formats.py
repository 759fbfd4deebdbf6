"""A result as text, Markdown, LaTeX, CSV or JSON."""

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import estimators, grid, latex, reading
from quantinfer.reports.alignment import aligned
from quantinfer.reports.paper_notes import brief_warnings, table_facts
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.study_paper_table import study_rows
from quantinfer.reports.tables import Terms, select_grids
from quantinfer.reports.verdict import caveat, choices, facts, verdict

# A spreadsheet runs a cell that starts with one of these, even after white space.
_FORMULA_STARTS = ("=", "+", "-", "@")


def to_text(
    result: Result, table: str | None = None, terms: Terms = None, *, warnings: bool = True
) -> str:
    blocks = [grid.as_text(each) for each in select_grids(result, table, terms)]
    heading = f"{estimators.title(result)}\n{grid.aligned_pairs(facts(result))}"
    notices = [warning_text(each.code, each.message) for each in result.warnings if warnings]
    return "\n\n".join([heading, *blocks, *notices, grid.printable(verdict(result))]) + "\n"


def warning_text(code: str, message: str) -> str:
    return grid.paragraph(f"Warning ({code}): {message}", indent="  ")


def to_markdown(result: Result, table: str | None = None, terms: Terms = None) -> str:
    blocks = [grid.as_markdown(each) for each in select_grids(result, table, terms)]
    if table is None:
        escape = grid.escape_markdown
        listed = "\n".join(f"- {name}: {escape(value)}" for name, value in facts(result))
        notices = [f"> **Warning.** {escape(each.message)}" for each in result.warnings]
        title = f"## {estimators.title(result)}"
        blocks = [title, escape(verdict(result)), listed, *notices, *blocks]
    else:
        blocks += map(grid.escape_markdown, _short_notes(result))
    return "\n\n".join(blocks) + "\n"


def to_latex(result: Result, table: str | None = None, terms: Terms = None) -> str:
    return latex.document([latex.table(each) for each in with_notes(result, table, terms)])


def with_notes(result: Result, table: str | None, terms: Terms) -> list[grid.Grid]:
    """Return tables whose notes say what was run and what was amiss, so that each can
    stand alone.
    """
    described = "; ".join(f"{name.lower()}: {value}" for name, value in table_facts(result))
    cautions = filter(None, [caveat(result), " ".join(brief_warnings(result))])
    notes = [f"{estimators.title(result)}; {described}.", *cautions]
    return [replace(each, notes=notes) for each in select_grids(result, table, terms)]


def _short_notes(result: Result) -> list[str]:
    """Return what a table without the summary's head cannot be read without."""
    return [*(f"{name}: {text}." for name, text in choices(result).items()), *_cautions(result)]


def _cautions(result: Result) -> list[str]:
    warnings = (f"Warning: {each.message}" for each in result.warnings)
    return list(filter(None, [caveat(result), *warnings]))


def to_csv(result: Result, table: str | None = None, terms: Terms = None) -> str:
    """One tidy table with every digit. By default it has all the terms."""
    return tidy_csv(tidy_rows(result, table, terms))


def tidy_rows(result: Result, table: str | None, terms: Terms) -> list[reading.Row]:
    rows = reading.table_of_records(result, table)
    if terms and table != "predictions":
        kept = reading.chosen_terms(result, terms)
        rows = [row for row in rows if row.get("term") in kept]
    if table == "tests" and doubts(result.warnings):
        rows = [row | {"caution": caveat(result)} for row in rows]
    return rows


def compared_csv(results: Sequence[Result], options: Presentation) -> str:
    """The estimates of a paper's table, tidy and with every digit."""
    return tidy_csv(compared_tidy_rows(results, options))


def compared_tidy_rows(results: Sequence[Result], options: Presentation) -> list[reading.Row]:
    if isinstance(results[0].details, StudyDetails):
        return study_rows(results, options)
    results, options = aligned(results, options)
    terms = reading.compared_terms(results, options.terms)
    titles = options.titles_for(len(results)) or range(1, len(results) + 1)
    shown = reading.compared_rows(results, terms, options.quantiles)
    return [
        {"result": title, **row.model_dump(), "notes": " ".join(_short_notes(result))}
        for title, result, rows in zip(titles, results, shown, strict=True)
        for row in rows
    ]


def tidy_csv(rows: list[reading.Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    page = io.StringIO()
    writer = csv.writer(page, lineterminator="\n")
    writer.writerow(map(_spreadsheet_cell, names))
    writer.writerows([_spreadsheet_cell(row.get(name)) for name in names] for row in rows)
    return page.getvalue()


def _spreadsheet_cell(value: Any) -> Any:
    """Write a value so that a spreadsheet cannot take it for a formula."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if not isinstance(value, str):
        return value
    text = grid.printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def to_json(result: Result) -> str:
    return result.model_dump_json() + "\n"
