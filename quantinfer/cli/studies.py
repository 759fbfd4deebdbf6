"""The commands that join the parts of a study, and fetch one of its replications."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from quantinfer import studies
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.cli import output as out
from quantinfer.cli.flags import Data, fields_of, read_spec_file, with_flags


@out.with_output
def merge(
    parts: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Parts of a study, saved as JSON.")
    ],
    output: out.Output,
) -> None:
    """Join parts of a study that differ in their replications or cells, as one run gives it.

    \b
    Example:
      quantinfer merge parts/*.json -o study.json -o power.pdf
    """
    for part in parts:
        output.spare(part)
    output.show(studies.merge(parts))


@with_flags(ReadOptions)
def sample(
    data: Data = None,
    spec: Annotated[
        str, typer.Option(metavar="FILE", help="The study's seeded spec, or its saved result.")
    ] = "-",
    replication: Annotated[int, typer.Option(metavar="NUMBER", help="From 0.")] = 0,
    cell: Annotated[int, typer.Option(metavar="NUMBER", help="As in the table `cells`.")] = 0,
    *,
    path: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv or .parquet file.")
    ],
    **flags: Any,
) -> None:
    """Write one replication's data, and print the seeded spec of each method, one to a line.

    \b
    Example:
      quantinfer sample --spec study.json --replication 17 -o sample.csv | head -n 1 > job.json
      quantinfer run sample.csv --spec job.json
    """
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError("unknown_format", "Write a sample as .csv or .parquet.", "output")
    out.Output(paths=[path]).spare(data)
    fields = read_spec_file(spec)
    if "provenance" in fields:
        fields = fields["provenance"]["spec"]
    options = fields_of(ReadOptions, flags)
    frame, specs = studies.sample(fields, replication, cell, data=data, read_options=options)
    if path.suffix.lower() == ".csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path, index=False)
    for method in specs:
        typer.echo(json.dumps(method))
