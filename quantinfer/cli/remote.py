"""The commands that talk to a server."""

from typing import Annotated, Any

import typer
from pydantic_core import to_json

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import Job, Status
from quantinfer.cli import output as out
from quantinfer.cli.flags import Data, Method, SpecFile, fields_of, job_fields, job_flags
from quantinfer.client import Client
from quantinfer.errors import ServiceError
from quantinfer.reports import grid, job_tables
from quantinfer.transport import DEFAULT_URL

Url = Annotated[
    str | None,
    typer.Option(
        "--url", metavar="URL", help=f"The server: QUANTINFER_URL, or else {DEFAULT_URL}."
    ),
]
ApiKey = Annotated[
    str | None,
    typer.Option(metavar="KEY", help="Other users can see flags: prefer QUANTINFER_API_KEY."),
]
JobId = Annotated[str, typer.Argument(metavar="JOB", help="The id that `submit` printed.")]


@job_flags
@out.with_output
def submit(
    data: Data = None,
    method: Method = None,
    spec: SpecFile = None,
    *,
    dataset: Annotated[
        str | None, typer.Option(metavar="ID", help="An uploaded dataset, in place of DATA.")
    ] = None,
    url: Url = None,
    api_key: ApiKey = None,
    wait: Annotated[
        bool,
        typer.Option("--wait", help="Wait, and show the result as `run` does. Ctrl-C cancels."),
    ] = False,
    output: out.Output,
    quiet: out.Quiet = False,
    **flags: Any,
) -> None:
    """Send a job to a server and print its id. With -o or --format, also wait for its result."""
    output.spare(data)
    if data is not None and dataset is not None:
        raise InputError("two_datasets", "Give a data file or --dataset, not both.", "dataset")
    fields = job_fields(method, spec, flags) | ({"dataset": dataset} if dataset else {})
    output.foresee(fields)
    fields = output.keeping(fields)
    options = fields_of(ReadOptions, flags)
    with Client(url, api_key) as client:
        job = client.submit(data, fields, read_options=options)
        if not (wait or output.paths or output.form != "text"):
            typer.echo(job.model_dump_json() if output.as_json else job.id)
            return
        try:
            if not quiet:
                typer.echo(f"Submitted job {job.id}.", err=True)
            output.show(client.wait(job, progress=not quiet, kept=output.wants_kept))
        except KeyboardInterrupt:
            typer.echo(f"Job {job.id} is now {client.cancel(job).status}.", err=True)
            raise


def status(job: JobId, url: Url = None, api_key: ApiKey = None, as_json: out.Json = False) -> None:
    """Show how far a job has got."""
    with Client(url, api_key) as client:
        _print(client.status(job), as_json)


@out.with_output
def result(
    job: JobId,
    *,
    url: Url = None,
    api_key: ApiKey = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the job to end. Ctrl-C only stops waiting.")
    ] = False,
    output: out.Output,
    quiet: out.Quiet = False,
) -> None:
    """Fetch a job's result, tables, figures or report.

    \b
    Example:
      quantinfer result JOB --wait -o report.html -o effect.pdf
    """
    with Client(url, api_key) as client:
        if not wait and not (state := client.status(job)).finished:
            message = f"The job is still {state.status}. Add --wait to wait for it."
            raise ServiceError("job_unfinished", message)
        output.show(client.wait(job, progress=wait and not quiet, kept=output.wants_kept))


def cancel(job: JobId, url: Url = None, api_key: ApiKey = None, as_json: out.Json = False) -> None:
    """Cancel a job. One that has already ended stays as it is."""
    with Client(url, api_key) as client:
        _print(client.cancel(job), as_json)


def jobs(
    status: Annotated[Status | None, typer.Option(help="Only the jobs in this state.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="The most jobs to list.")] = 50,
    url: Url = None,
    api_key: ApiKey = None,
    as_json: out.Json = False,
) -> None:
    """List your jobs, newest first."""
    with Client(url, api_key) as client:
        found = client.list(status, limit)
    if as_json:
        typer.echo(to_json(found).decode())
    else:
        typer.echo(grid.as_text(job_tables.listing(found)) if found else "No jobs.")


def _print(job: Job, as_json: bool) -> None:
    typer.echo(job.model_dump_json() if as_json else grid.aligned_pairs(job_tables.facts(job)))
