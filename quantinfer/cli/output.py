"""The flags that say what to do with a result, and doing it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice, Result
from quantinfer.service.reports import files, formats

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Format = Annotated[
    Literal["text", "markdown", "latex", "csv", "json", "html"],
    typer.Option(
        "--format",
        metavar="NAME",
        show_default=False,
        help="What to print: text (the default), markdown, latex, csv, json or html.",
    ),
]
Files = Annotated[
    list[Path] | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Also write a figure (.png .svg .pdf), tables (.tex .md .csv .txt), the report "
        "(.html) or the whole result (.json). Repeat it for several files.",
    ),
]
Table = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Only this table, such as estimates, tests or coefficients."),
]
Figure = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="coefficients, clusters, distribution, power or size."),
]
Terms = Annotated[
    list[str] | None,
    typer.Option("--term", metavar="TERM", help="Show this term, not the target. Repeatable."),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


@dataclass(frozen=True)
class Output:
    format: str
    paths: list[Path]
    table: str | None
    figure: str | None
    terms: list[str] | None

    def __post_init__(self) -> None:
        for path in self.paths:
            files.format_of(path)

    def spare(self, source: Path | None) -> None:
        """Refuse to write over the file that is being read."""
        for path in self.paths:
            if source is not None and source.exists() and path.exists() and path.samefile(source):
                message = f"Writing {path} would overwrite the data. Choose another name."
                raise InputError("unwritable_file", message, "output")

    def show(self, result: Result) -> None:
        """Give all that can be given: a mistyped name must not cost the user a long job."""
        faults = []
        try:
            typer.echo(self._printed(result, self.table, self.terms), nl=False)
        except InputError as fault:
            faults.append(fault)
            typer.echo(self._printed(result, None, None), nl=False)
        warn(result.warnings)
        for path in self.paths:
            try:
                files.save(result, path, self.table, self.figure, self.terms)
            except InputError as fault:
                faults.append(fault)
        if faults:
            raise faults[0]

    def _printed(self, result: Result, table: str | None, terms: list[str] | None) -> str:
        if self.format == "text":
            return formats.to_text(result, table, terms, warnings=False)
        return files.as_text(result, self.format, table, terms)


def warn(notices: list[Notice]) -> None:
    for notice in notices:
        typer.echo(formats.warning_text(notice.code, notice.message), err=True)
