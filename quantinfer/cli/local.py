"""The commands that need no server."""

from pathlib import Path
from typing import Annotated, Any

import typer

from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.cli import output as out
from quantinfer.cli.arrow import keep_pandas_from_arrow
from quantinfer.cli.flags import (
    Data,
    Method,
    SpecFile,
    fields_of,
    job_fields,
    job_flags,
    quoted,
    with_flags,
)
from quantinfer.engine.devices import configure_process
from quantinfer.reports import advice_tables
from quantinfer.reports.grid import printable
from quantinfer.results import Result


@job_flags
@out.with_output
def run(
    data: Data = None,
    method: Method = None,
    spec: SpecFile = None,
    *,
    output: out.Output,
    threads: Annotated[
        int | None,
        typer.Option(metavar="NUMBER", help="The cores to use; by default all, up to 8."),
    ] = None,
    quiet: out.Quiet = False,
    **flags: Any,
) -> None:
    """Run a job in this process. The result goes to standard output, and warnings to error."""
    output.spare(data)
    fields = job_fields(method, spec, flags)
    output.foresee(fields)
    fields = output.keeping(fields)
    device = fields.get("device")
    configure_process(gpu=device == "gpu" if device in ("cpu", "gpu") else None, single_thread=True)
    keep_pandas_from_arrow()
    from quantinfer import local

    options = fields_of(ReadOptions, flags)
    previewed: list[Result] = []

    def preview(early: Result) -> None:
        output.print(early)
        previewed.append(early)

    result = local.run(
        data,
        fields,
        read_options=options,
        progress=not quiet,
        threads=threads,
        preview=preview if output.is_watched else None,
    )
    output.show(result, previewed=previewed[0] if previewed else None)


@with_flags(AdviceRequest, ReadOptions)
def advise(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The data file.")],
    *,
    as_json: out.Json = False,
    **flags: Any,
) -> None:
    """Say which method suits the data, and why.

    \b
    Example:
      quantinfer advise examples/star.csv --formula "score ~ small + aide" --cluster school
    """
    from quantinfer import local

    options = fields_of(ReadOptions, flags)
    fields = fields_of(AdviceRequest, flags)
    advice = local.advise(data, read_options=options, **fields)
    if as_json:
        typer.echo(advice.model_dump_json())
    else:
        typer.echo(advice_tables.to_text(advice, warnings=False), nl=False)
        if advice.methods[0].spec is not None:
            typer.echo(f"\nTo run it:\n  {printable(_command_line(data, advice.spec | options))}")
        for each in advice.estimators:
            if each.spec is not None:
                line = printable(_command_line(data, each.spec | options))
                typer.echo(f"\nFor {advice_tables.estimator_name(each)}:\n  {line}")
    out.warn(advice.warnings)


def _command_line(data: Path, fields: dict[str, Any]) -> str:
    words = ["quantinfer", "run", str(data)]
    for name, value in fields.items():
        words.append(f"--{name.replace('_', '-')}")
        if value is not True:
            words.append(",".join(map(str, value)) if isinstance(value, list) else str(value))
    return " ".join(map(quoted, words))
