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
Metadata = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="Your own tag. Repeat it for more.")
]
User = Annotated[str | None, typer.Option(metavar="NAME", help="Which of your users it is for.")]
CustomId = Annotated[str | None, typer.Option(metavar="TEXT", help="Your own id for the job.")]
Day = Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="A day, in UTC.")]


def metadata_of(pairs: list[str] | None) -> dict[str, str] | None:
    if not all("=" in pair for pair in pairs or ()):
        raise InputError("invalid_option", "Write --metadata as KEY=VALUE.", "metadata")
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None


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
    custom_id: CustomId = None,
    metadata: Metadata = None,
    user: User = None,
    priority: Annotated[
        int | None, typer.Option(help="From -10 to 10. Your jobs of a higher one go first.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The job fails after running so long.")
    ] = None,
    reuse: Annotated[
        bool, typer.Option("--reuse", help="Take the result of an identical job of yours.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the job's cost, and queue nothing.")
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
    beside: dict[str, Any] = {"custom_id": custom_id, "metadata": metadata_of(metadata)}
    beside |= {"user": user, "priority": priority, "time_limit": time_limit, "reuse": reuse or None}
    fields |= {name: value for name, value in beside.items() if value is not None}
    with Client(url, api_key) as client:
        if dry_run:
            cost = client.dry_run(data, fields, read_options=options)
            pairs = job_tables.dry_run_facts(cost)
            typer.echo(cost.model_dump_json() if output.as_json else grid.aligned_pairs(pairs))
            return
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
    metadata: Metadata = None,
    method: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    dataset: Annotated[str | None, typer.Option(metavar="ID")] = None,
    batch: Annotated[str | None, typer.Option(metavar="ID")] = None,
    user: User = None,
    custom_id: CustomId = None,
    created_after: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 2026-03-01T09:00, in UTC.")
    ] = None,
    url: Url = None,
    api_key: ApiKey = None,
    as_json: out.Json = False,
) -> None:
    """List your jobs, newest first. Each filter that is given must match."""
    with Client(url, api_key) as client:
        found = client.list(
            status,
            limit,
            metadata=metadata_of(metadata),
            method=method,
            dataset=dataset,
            batch=batch,
            user=user,
            custom_id=custom_id,
            created_after=created_after,
        )
    if as_json:
        typer.echo(to_json(found).decode())
    else:
        typer.echo(grid.as_text(job_tables.listing(found)) if found else "No jobs.")


def usage(
    start: Day = None,
    end: Day = None,
    user: User = None,
    url: Url = None,
    api_key: ApiKey = None,
    as_json: out.Json = False,
) -> None:
    """Show your CPU and GPU seconds by day and user; by default for the last 31 days."""
    with Client(url, api_key) as client:
        used = client.usage(start, end, user)
    typer.echo(used.model_dump_json() if as_json else grid.as_text(job_tables.usage_listing(used)))


def _print(job: Job, as_json: bool) -> None:
    typer.echo(job.model_dump_json() if as_json else grid.aligned_pairs(job_tables.facts(job)))
