"""The command that presents saved results."""

from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.errors import InputError
from quantinfer.arguments import existing_file
from quantinfer.cli import output as out
from quantinfer.reports import files, paper_table
from quantinfer.reports.presentation import Layout, Measure, Presentation, Uncertainty
from quantinfer.results import Result


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def _switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


@out.with_output
def show(
    paths_read: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Results that were saved as JSON.")
    ],
    output: out.Output,
    *,
    quantiles: Annotated[list[str] | None, _option("LIST", "Only these quantiles.")] = None,
    labels: Annotated[
        list[str] | None, _option("NAME=TEXT", "Words for a column or term. Repeatable.", "--label")
    ] = None,
    no_labels: Annotated[bool, _switch("--no-labels", "Spell terms as formulas do.")] = False,
    titles: Annotated[
        list[str] | None, _option("TEXT", "Give one for each result, in order.", "--title")
    ] = None,
    digits: Annotated[int | None, _option("NUMBER", "Decimals; by default as errors need.")] = None,
    stars: Annotated[bool, _switch("--stars", "Mark estimates that differ from zero.")] = False,
    star_levels: Annotated[list[str] | None, _option("LIST", "Such as 0.05,0.01.")] = None,
    uncertainty: Annotated[
        Uncertainty | None,
        _option("NAME", "Under each estimate: errors, intervals, bands or none."),
    ] = None,
    layout: Annotated[
        Layout | None, _option("NAME", "Quantiles go across, or down in panels.")
    ] = None,
    caption: Annotated[str | None, _option("TEXT", "The table's caption.")] = None,
    latex_label: Annotated[str | None, _option("KEY", "Such as tab:wages.")] = None,
    measures: Annotated[
        list[str] | None,
        _option("LIST", f"A study's panels: {', '.join(get_args(Measure))}."),
    ] = None,
    no_warnings: Annotated[
        bool, _switch("--no-warnings", "Leave out the warnings, but not the doubts about a test.")
    ] = False,
    no_least_squares: Annotated[
        bool, _switch("--no-least-squares", "Leave that line out of the figure.")
    ] = False,
) -> None:
    """Make tables, figures or the report from saved results, without running them again.

    Several results, or any flag from --quantiles to --no-warnings, make a table for a paper.

    \b
    Examples:
      quantinfer show result.json -o report.html -o draws.pdf --figure distribution
      quantinfer show a.json b.json --stars --caption "Class size" -o table.tex -o table.docx
    """
    results = [Result.load(existing_file(path)) for path in paths_read]
    texts = {"quantiles": quantiles, "stars": star_levels, "measures": measures}
    asked = shorthand.read_fields(Presentation, {k: v for k, v in texts.items() if v}) | {
        "labels": False if no_labels else labels and dict(map(_label, labels)),
        "titles": titles,
        "digits": digits,
        "uncertainty": uncertainty,
        "layout": layout,
        "caption": caption,
        "latex_label": latex_label,
        "warnings": False if no_warnings else None,
    }
    asked.setdefault("stars", stars or None)
    options = Presentation.of(
        asked | {"terms": output.terms, "least_squares": not no_least_squares}
    )
    if len(results) == 1 and all(value is None for value in asked.values()):
        output.show(results[0], options)
        return
    if output.table not in (None, paper_table.NAME):
        message = f"--table {output.table} takes one result, and no flags of a paper's table."
        raise InputError("invalid_option", message, "table")
    typer.echo(files.together(results, output.format, options).decode(), nl=False)
    for path in output.paths or ():
        files.save_together(results, path, options, output.figure)
    if no_warnings or output.format == "csv":
        out.warn([notice for result in results for notice in result.warnings])


def _label(text: str) -> tuple[str, str]:
    """Cut at the first = outside brackets: the term may be I(x >= 1)."""
    depth = 0
    for position, letter in enumerate(text):
        depth += (letter in "([") - (letter in ")]")
        if letter == "=" and depth == 0 and position:
            return text[:position].strip().strip("`"), text[position + 1 :].strip()
    raise InputError("invalid_option", f'Write a label as "educ=Years of school", not {text}.')
