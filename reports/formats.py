"""A result as text, Markdown, LaTeX, CSV or JSON."""

import csv
import io
import json
from typing import Any

from quantinfer.api_schemas.doubts import doubts
from quantinfer.api_schemas.results import Result
from quantinfer.reports import grid, reading
from quantinfer.reports.tables import Terms, select_grids
from quantinfer.reports.verdict import caveat, facts, verdict

# A spreadsheet runs a cell that starts with one of these, even after white space.
_FORMULA_STARTS = ("=", "+", "-", "@")


def to_text(
    result: Result, table: str | None = None, terms: Terms = None, *, warnings: bool = True
) -> str:
    blocks = [grid.as_text(each) for each in select_grids(result, table, terms)]
    heading = f"{reading.about(result).title}\n{grid.aligned_pairs(facts(result))}"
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
        title = f"## {reading.about(result).title}"
        blocks = [title, escape(verdict(result)), listed, *notices, *blocks]
    elif caution := caveat(result):
        blocks.append(grid.escape_markdown(caution))
    return "\n\n".join(blocks) + "\n"


def to_latex(result: Result, table: str | None = None, terms: Terms = None) -> str:
    """Each table's note says what was run, so that the table can stand alone in a paper."""
    described = "; ".join(f"{name.lower()}: {value}" for name, value in facts(result))
    source = f"{reading.about(result).title}; {described}. {caveat(result)}"
    blocks = [grid.as_latex(each, source) for each in select_grids(result, table, terms)]
    return "\n\n".join(["% Needs \\usepackage{booktabs}", *blocks]) + "\n"


def to_csv(result: Result, table: str | None = None, terms: Terms = None) -> str:
    """One tidy table with every digit. By default it has all the terms."""
    rows = reading.table_of_records(result, table)
    if terms:
        kept = reading.chosen_terms(result, terms)
        rows = [row for row in rows if row.get("term") in kept]
    if table == "tests" and doubts(result.warnings):
        rows = [row | {"caution": caveat(result)} for row in rows]
    names = list(dict.fromkeys(name for row in rows for name in row))
    page = io.StringIO()
    writer = csv.writer(page, lineterminator="\n")
    writer.writerow(names)
    writer.writerows([_spreadsheet_cell(row.get(name)) for name in names] for row in rows)
    return page.getvalue()


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value)
    if not isinstance(value, str):
        return value
    text = grid.printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def to_json(result: Result) -> str:
    return result.model_dump_json() + "\n"
