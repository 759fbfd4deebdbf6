"""A result as a file, in the format that the file's suffix names."""

from pathlib import Path

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Result
from quantinfer.reports import formats
from quantinfer.reports.tables import Terms

TEXT_FORMATS = {
    ".txt": "text",
    ".md": "markdown",
    ".tex": "latex",
    ".csv": "csv",
    ".json": "json",
    ".html": "html",
}
IMAGE_FORMATS = {".png": "png", ".svg": "svg", ".pdf": "pdf"}


def format_of(path: Path) -> str:
    """Check where a file is to go, so that a long job does not end with nowhere to write."""
    known = TEXT_FORMATS | IMAGE_FORMATS
    if path.suffix.lower() not in known:
        message = f"The format of {path} is not known. End its name with one of {' '.join(known)}."
        raise InputError("unknown_format", message, "output")
    if not path.parent.is_dir() or path.is_dir():
        message = f"{path} cannot be written. Name a file in a folder that exists."
        raise InputError("unwritable_file", message, "output")
    return known[path.suffix.lower()]


def as_text(result: Result, name: str, table: str | None = None, terms: Terms = None) -> str:
    if name == "json":
        return formats.to_json(result)
    if name == "html":
        from quantinfer.reports.pages import report

        return report(result)
    writers = {"markdown": formats.to_markdown, "latex": formats.to_latex, "csv": formats.to_csv}
    return writers.get(name, formats.to_text)(result, table, terms)


def as_bytes(
    result: Result, name: str, table: str | None, figure: str | None, terms: Terms
) -> bytes:
    if name in IMAGE_FORMATS.values():
        from quantinfer.reports.figures import render

        return render(result, name, figure, terms)
    return as_text(result, name, table, terms).encode()


def save(result: Result, path: Path, table: str | None, figure: str | None, terms: Terms) -> None:
    path.write_bytes(as_bytes(result, format_of(path), table, figure, terms))
