"""`quantinfer batch`."""

import json
import shutil
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic_core import to_json

from quantinfer.api_schemas.batches import Batch, BatchStatus
from quantinfer.api_schemas.errors import InputError
from quantinfer.arguments import existing_file
from quantinfer.batches import format_of
from quantinfer.cli.output import Json, Quiet
from quantinfer.cli.remote import ApiKey, Metadata, Url, metadata_of
from quantinfer.client import Client
from quantinfer.reports import grid, job_tables

app = typer.Typer(
    help="Send many jobs to a server at once, and fetch their results together.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

BatchId = Annotated[str, typer.Argument(metavar="BATCH", help="The id that `submit` printed.")]
Output = Annotated[
    Path | None,
    typer.Option(
        "-o", "--output", metavar="FILE", help="All results as .jsonl, or a .parquet or .csv table."
    ),
]
Table = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which table; by default estimates.")
]


@app.command()
def submit(
    jobs: Annotated[Path, typer.Argument(help="A file with a line of JSON for each job.")],
    data: Annotated[Path | None, typer.Argument(help="For the jobs that name no dataset.")] = None,
    defaults: Annotated[
        Path | None, typer.Option(metavar="FILE", help="JSON of the fields that jobs share.")
    ] = None,
    metadata: Metadata = None,
    idempotency_key: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The same again gives the first batch.")
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait, and show the counts. Ctrl-C cancels.")
    ] = False,
    output: Output = None,
    table: Table = None,
    url: Url = None,
    api_key: ApiKey = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Send a batch and print its id. With -o, also wait for its results.

    \b
    Example:
      quantinfer batch submit jobs.jsonl data.csv --table tests -o tests.csv
    """
    _foresee(output, table, jobs, data, defaults)
    lines = enumerate(existing_file(jobs).read_bytes().splitlines(), 1)
    items = [_object(line, f"Line {number} of {jobs}") for number, line in lines if line.strip()]
    shared = _object(existing_file(defaults).read_bytes(), str(defaults)) if defaults else None
    with Client(url, api_key) as client:
        batch = client.batches.submit(
            items,
            data,
            defaults=shared,
            metadata=metadata_of(metadata),
            idempotency_key=idempotency_key,
        )
        if not (wait or output):
            typer.echo(batch.model_dump_json() if as_json else batch.id)
            _tell_of_failures(batch)
            return
        try:
            if not quiet:
                typer.echo(f"Submitted batch {batch.id}.", err=True)
            batch = client.batches.wait(batch, progress=not quiet)
        except KeyboardInterrupt:
            typer.echo(f"Batch {batch.id} is now {client.batches.cancel(batch).status}.", err=True)
            raise
        if output:
            client.batches.save(batch, output, table)
    _print(batch, as_json)
    _tell_of_failures(batch)


@app.command()
def status(
    batch: BatchId,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for all its jobs to end.")] = False,
    url: Url = None,
    api_key: ApiKey = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Count a batch's jobs by status."""
    with Client(url, api_key) as client:
        batches = client.batches
        _print(batches.wait(batch, progress=not quiet) if wait else batches.status(batch), as_json)


@app.command()
def results(
    batch: BatchId,
    output: Output = None,
    table: Table = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for all its jobs to end.")] = False,
    partial: Annotated[bool, typer.Option("--partial", help="Those that have ended.")] = False,
    url: Url = None,
    api_key: ApiKey = None,
    quiet: Quiet = False,
) -> None:
    """Fetch a batch's results. With no -o, print lines of JSON, or the CSV of a --table."""
    _foresee(output, table)
    with Client(url, api_key) as client:
        batches = client.batches
        state = batches.wait(batch, progress=not quiet) if wait else batches.status(batch)
        if output:
            batches.save(state, output, table, partial=partial)
        else:
            form = "csv" if table else "jsonl"
            with (
                batches.download(state, form, table, partial) as path,
                path.open(encoding="utf-8") as file,
            ):
                shutil.copyfileobj(file, sys.stdout)
    _tell_of_failures(state)


@app.command()
def cancel(batch: BatchId, url: Url = None, api_key: ApiKey = None, as_json: Json = False) -> None:
    """Cancel the jobs that have not ended. The results of the others stay."""
    with Client(url, api_key) as client:
        _print(client.batches.cancel(batch), as_json)


@app.command()
def delete(batch: BatchId, url: Url = None, api_key: ApiKey = None) -> None:
    """Remove a batch, with its jobs and their results."""
    with Client(url, api_key) as client:
        client.batches.delete(batch)


@app.command("list")
def list_batches(
    status: Annotated[BatchStatus | None, typer.Option(help="Only those in this state.")] = None,
    metadata: Metadata = None,
    limit: Annotated[int, typer.Option(min=1, help="The most batches to list.")] = 50,
    url: Url = None,
    api_key: ApiKey = None,
    as_json: Json = False,
) -> None:
    """List your batches, newest first."""
    with Client(url, api_key) as client:
        found = client.batches.list(status, limit, metadata=metadata_of(metadata))
    if as_json:
        typer.echo(to_json(found).decode())
    else:
        typer.echo(grid.as_text(job_tables.batch_listing(found)) if found else "No batches.")


def _foresee(output: Path | None, table: str | None, *inputs: Path | None) -> None:
    """Refuse an output that could not be written, before any work is done."""
    if output is None:
        return
    if format_of(output) == "jsonl" and table:
        raise InputError("unknown_format", "A --table is written as .parquet or .csv.", "output")
    if output.resolve() in [path.resolve() for path in inputs if path]:
        message = f"{output} is one of the inputs. Write the results to another file."
        raise InputError("unwritable_file", message, "output")


def _object(text: bytes, place: str) -> dict[str, Any]:
    try:
        fields = json.loads(text)
    except ValueError as error:
        raise InputError("invalid_json", f"{place} is not valid JSON: {error}.") from None
    if not isinstance(fields, dict):
        message = f'{place} must be one JSON object, such as {{"method": "fit", ...}}.'
        raise InputError("invalid_json", message)
    return fields


def _print(batch: Batch, as_json: bool) -> None:
    facts = job_tables.batch_facts(batch)
    typer.echo(batch.model_dump_json() if as_json else grid.aligned_pairs(facts))


def _tell_of_failures(batch: Batch) -> None:
    if failed := batch.counts.failed:
        command = f"quantinfer jobs --batch {batch.id} --status failed --json"
        typer.echo(f"{failed:,} of its {batch.counts.total:,} jobs failed: {command}", err=True)
