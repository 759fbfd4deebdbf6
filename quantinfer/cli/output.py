"""The flags that say what to do with a result, and doing it."""

import inspect
import sys
import textwrap
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.cli.flags import Command, with_parameters
from quantinfer.reports import files, formats, paper_table, validate_outputs, verdict
from quantinfer.reports.presentation import Presentation
from quantinfer.results import KEPT_TABLES, PARQUET, Result, kept_name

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
        help="Also write a figure (.png .svg .pdf), tables (.tex .docx .xlsx .md .csv .dta .txt), "
        "the report (.html), the whole result (.json), or the replications or draws (.parquet). "
        "Repeat it for several files.",
    ),
]
Table = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="Only this table, such as tests, paper, replications or draws."
    ),
]
Figure = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="coefficients, predictions, clusters or distribution; of a study, power, "
        "size_adjusted_power, size, p_values or size_power.",
    ),
]
Terms = Annotated[
    list[str] | None,
    typer.Option("--term", metavar="TERM", help="Show this term, not the target. Repeatable."),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


@dataclass(frozen=True)
class Output:
    """Each field is a flag of the commands that are decorated with `with_output`."""

    as_json: Json = False
    form: Format = "text"
    paths: Files = None
    table: Table = None
    figure: Figure = None
    terms: Terms = None

    def __post_init__(self) -> None:
        for path in self.paths or ():
            _format_of(path)

    @property
    def format(self) -> str:
        return "json" if self.as_json else self.form

    def foresee(self, fields: dict[str, Any]) -> None:
        """Refuse now what would be refused when the job has run."""
        validate_outputs.validate(fields, self.table, self.figure, self.terms or ())
        written = {self.format, *map(_format_of, self.paths or ())}
        if self.table == "coefficients" and written & set(files.TIDY_FORMATS):
            message = "CSV is tidy, as is .dta, with a row for each estimate. Leave --table out."
            raise InputError("unknown_table", message, "table")

    @property
    def wants_kept(self) -> bool:
        """Whether the replications or draws are asked for."""
        parquet = any(_format_of(path) == "parquet" for path in self.paths or ())
        return self.table in KEPT_TABLES or (parquet and self.table is None)

    def keeping(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Make a job keep its replications or draws, if they are asked for."""
        name = kept_name(fields["method"]) if "method" in fields else "draws"
        return fields | {f"keep_{name}": True} if name and self.wants_kept else fields

    def spare(self, source: Path | None) -> None:
        """Refuse to write over the file that is being read."""
        for path in self.paths or ():
            if source is not None and source.exists() and path.exists() and path.samefile(source):
                message = f"Writing {path} would overwrite the data. Choose another name."
                raise InputError("unwritable_file", message, "output")

    @property
    def is_watched(self) -> bool:
        """Whether the usual summary goes to a terminal, where an early answer is of use."""
        return self.format == "text" and not (self.table or self.terms) and sys.stdout.isatty()

    def print(self, result: Result) -> None:
        """Print a result and its warnings. If a name is mistyped, print the summary first."""
        try:
            typer.echo(self._printed(result, self.table, self.terms), nl=False)
        except InputError:
            typer.echo(self._printed(result, None, None), nl=False)
            raise
        finally:
            warn(result.warnings)

    def show(
        self, result: Result, options: Presentation | None = None, previewed: Result | None = None
    ) -> None:
        """Give all that can be given: a mistyped name must not cost the user a long job.

        If the result was `previewed` before its check, only what that adds is printed.
        """
        faults = []
        if previewed is None:
            try:
                self.print(result)
            except InputError as fault:
                faults.append(fault)
        else:
            finding = f"{verdict.caveat(result)} The seed was {result.provenance.seed}."
            typer.echo(f"\n{textwrap.fill(finding, 100)}")
            warn([notice for notice in result.warnings if notice not in previewed.warnings])
        for path in self.paths or ():
            options = options or Presentation.of({"terms": self.terms})
            form = _format_of(path)
            try:
                if form == "parquet" or (form in files.TIDY_FORMATS and self.table in KEPT_TABLES):
                    result.save(path, table=self.table)
                else:
                    table = None if self.table in KEPT_TABLES else self.table
                    files.save(result, path, table, self.figure, options)
            except InputError as fault:
                faults.append(fault)
        if faults:
            raise faults[0]

    def _printed(self, result: Result, table: str | None, terms: list[str] | None) -> str:
        if table in KEPT_TABLES:
            if self.format == "csv" or (self.format == "text" and not self.paths):
                return result.kept_csv(table)
            table = None
        if self.format == "text" and table != paper_table.NAME:
            return formats.to_text(result, table, terms, warnings=False)
        return files.as_text(result, self.format, table, terms)


def _format_of(path: Path) -> str:
    if path.suffix.lower() != PARQUET:
        return files.format_of(path)
    files.require_writable(path)
    return "parquet"


def with_output(command: Command) -> Command:
    """Give a command the flags of `Output`. They arrive as its argument `output`."""
    flags = inspect.signature(Output).parameters

    @wraps(command)
    def gathering(**given: Any) -> None:
        command(output=Output(**{name: given.pop(name) for name in flags}), **given)

    own = inspect.signature(command).parameters
    kept = [each for name, each in own.items() if name != "output"]
    added = [each.replace(kind=each.KEYWORD_ONLY) for each in flags.values()]
    return with_parameters(gathering, sorted([*kept, *added], key=lambda each: each.kind))


def warn(notices: list[Notice]) -> None:
    for notice in notices:
        typer.echo(formats.warning_text(notice.code, notice.message), err=True)
