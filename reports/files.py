"""Results as a file, in the format that the file's suffix names."""

from collections.abc import Sequence
from pathlib import Path

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import estimators, formats, grid, latex, office, paper_table, stata
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.tables import Terms
from quantinfer.reports.verdict import caveat

TEXT_FORMATS = {
    ".txt": "text",
    ".md": "markdown",
    ".tex": "latex",
    ".csv": "csv",
    ".json": "json",
    ".html": "html",
}
OFFICE_FORMATS = {".docx": "docx", ".xlsx": "xlsx"}
IMAGE_FORMATS = {".png": "png", ".svg": "svg", ".pdf": "pdf"}
# These hold one tidy table, and no table that is laid out for reading.
TIDY_FORMATS = ("csv", "dta")
_OFFICE = {"docx": office.word, "xlsx": office.excel}


def format_of(path: Path) -> str:
    """Return the format that a path's suffix names, and refuse a path that cannot be written."""
    known = TEXT_FORMATS | OFFICE_FORMATS | IMAGE_FORMATS | {".dta": "dta"}
    if path.suffix.lower() not in known:
        message = f"The format of {path} is not known. End its name with one of {' '.join(known)}."
        raise InputError("unknown_format", message, "output")
    require_writable(path)
    return known[path.suffix.lower()]


def require_writable(path: Path) -> None:
    if not path.parent.is_dir() or path.is_dir():
        message = f"{path} cannot be written. Name a file in a folder that exists."
        raise InputError("unwritable_file", message, "output")


def as_text(result: Result, name: str, table: str | None = None, terms: Terms = None) -> str:
    """Write a result, or one of its tables, in the text format `name`."""
    if name == "json":
        return formats.to_json(result)
    if table == paper_table.NAME:
        return together([result], name, Presentation.of({"terms": terms})).decode()
    if name == "html":
        from quantinfer.reports.pages import report

        return report(result)
    writers = {"markdown": formats.to_markdown, "latex": formats.to_latex, "csv": formats.to_csv}
    return writers.get(name, formats.to_text)(result, table, terms)


def as_bytes(
    result: Result, name: str, table: str | None, figure: str | None, options: Presentation
) -> bytes:
    """Write a result, or one of its tables or figures, in the format `name`."""
    if name in IMAGE_FORMATS.values() or (table == paper_table.NAME and name != "json"):
        return together([result], name, options, figure)
    if name in _OFFICE:
        return _OFFICE[name](formats.with_notes(result, table, options.terms))
    if name == "dta":
        rows = formats.tidy_rows(result, table, options.terms)
        # A do-file that shells out shows no warnings, so any doubt goes into the data.
        if doubts(result.warnings):
            rows = [row | {"caution": caveat(result)} for row in rows]
        return stata.dataset(rows, estimators.title(result))
    return as_text(result, name, table, options.terms).encode()


def save(
    result: Result, path: Path, table: str | None, figure: str | None, options: Presentation
) -> None:
    path.write_bytes(as_bytes(result, format_of(path), table, figure, options))


def together(
    results: Sequence[Result], name: str, options: Presentation, figure: str | None = None
) -> bytes:
    """Return results in one table for a paper, or in one figure."""
    if name in IMAGE_FORMATS.values():
        from quantinfer.reports.figures import render

        return render(results, name, figure, options)
    if name == "json":
        message = "JSON holds one result, whole. For a table's numbers, write CSV or Excel."
        raise InputError("unknown_format", message, "output")
    if name == "csv":
        return formats.compared_csv(results, options).encode()
    if name == "dta":
        return stata.dataset(formats.compared_tidy_rows(results, options), options.caption)
    table = paper_table.paper_table(results, options)
    if name in _OFFICE:
        return _OFFICE[name]([table])
    if name == "html":
        from quantinfer.reports.pages import table_view

        return table_view(table, whole_page=True).encode()
    if name == "latex":
        return latex.document([latex.table(table, options.latex_label)]).encode()
    return f"{(grid.as_markdown if name == 'markdown' else grid.as_text)(table)}\n".encode()


def save_together(
    results: Sequence[Result], path: Path, options: Presentation, figure: str | None = None
) -> None:
    path.write_bytes(together(results, format_of(path), options, figure))
