"""`quantinfer serve`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from quantinfer.workers.heap import starting_up

DataDir = Annotated[
    Path | None,
    typer.Option(help="Where datasets, jobs and keys are kept.", show_default="quantinfer-data"),
]
_NOT_ON_WINDOWS = (
    "Error: The service does not run on Windows, since it manages its workers with POSIX signals "
    "and file locks. Start it on Linux, which may be WSL or a container on this machine.\n"
    "`quantinfer run` and `advise` need no service, and `quantinfer submit --url` uses one that "
    "runs elsewhere."
)


@contextmanager
def reporting_outages() -> Iterator[None]:
    from quantinfer.service.store.errors import Unavailable

    try:
        yield
    except (Unavailable, OSError) as error:
        cause = getattr(error.__cause__, "orig", error.__cause__) or ""
        typer.echo(f"Error: Cannot use the store. {error} {cause}".strip(), err=True)
        raise typer.Exit(1) from None


def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[
        int | None, typer.Option(help="0 takes a free one.", show_default="8000")
    ] = None,
    data_dir: DataDir = None,
    workers: Annotated[
        int | None, typer.Option(help="The most workers to run.", show_default="one a core or GPU")
    ] = None,
    role: Annotated[
        str | None, typer.Option(help="What to run: all, api or dispatcher.", show_default="all")
    ] = None,
    ray_address: Annotated[
        str | None, typer.Option(help="HOST:PORT of a Ray cluster that this machine is a node of.")
    ] = None,
    allow_anonymous: Annotated[
        bool, typer.Option("--allow-anonymous", help="Listen beyond loopback with no API keys.")
    ] = False,
) -> None:
    """Start the service: HTTP API, web page and workers.

    With no options it starts Ray on this machine, keeps its data in SQLite, and listens on
    loopback. Each option is also a QUANTINFER_* environment variable; QUANTINFER_DATABASE_URL
    and QUANTINFER_BLOB_URL select PostgreSQL and S3.
    """
    if sys.platform == "win32":
        typer.echo(_NOT_ON_WINDOWS, err=True)
        raise typer.Exit(1)
    with starting_up():
        from quantinfer.service import server
        from quantinfer.service.settings import load_settings

    settings = load_settings(
        host=host,
        port=port,
        data_dir=data_dir,
        workers=workers,
        role=role,
        ray_address=ray_address,
        allow_anonymous=allow_anonymous or None,
    )
    with reporting_outages():
        server.serve(settings)
