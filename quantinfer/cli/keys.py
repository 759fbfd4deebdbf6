"""`quantinfer keys`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from quantinfer.api_schemas.errors import InputError
from quantinfer.cli.serve import DataDir, reporting_outages

if TYPE_CHECKING:
    from quantinfer.service.store.keys import Keys

app = typer.Typer(
    help="Manage the service's API keys. Use the same --data-dir or database as the service.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@contextmanager
def _keys(data_dir: Path | None) -> Iterator["Keys"]:
    from quantinfer.service.settings import load_settings
    from quantinfer.service.store import Store

    with reporting_outages(), closing(Store.open(load_settings(data_dir=data_dir))) as store:
        yield store.keys


@app.command()
def create(
    owner: Annotated[str, typer.Argument(help="Keys with one owner share jobs and datasets.")],
    admin: Annotated[
        bool, typer.Option("--admin", help="Let it list and cancel all jobs, and manage keys.")
    ] = False,
    expires_in_days: Annotated[
        int | None, typer.Option(min=1, max=36_500, help="By default it never expires.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Print a new key. From the first key on, the service refuses requests that have none."""
    expires_at = datetime.now(UTC) + timedelta(expires_in_days) if expires_in_days else None
    with _keys(data_dir) as keys:
        typer.echo(keys.create(owner, admin, expires_at))
    typer.echo("Keep this key now: only its hash is stored.", err=True)


@app.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """Show each key's id, date, state and owner, and any rights and date of expiry."""
    with _keys(data_dir) as keys:
        for key in keys.all():
            words = [key.id, f"{key.created_at.date()}", f"{key.state:7}", key.owner]
            if key.admin:
                words.append("(admin)")
            if key.expires_at:
                words.append(f"(until {key.expires_at.date()})")
            typer.echo("  ".join(words))


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `keys list` shows it.")],
    keep_jobs: Annotated[
        bool, typer.Option("--keep-jobs", help="Let the jobs that came with it run on.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """End a key at once, and cancel the unfinished jobs that came with it. Results stay."""
    with _keys(data_dir) as keys:
        if not keys.revoke(key_id, keep_jobs):
            raise InputError("unknown_key", "No key has this id. See `quantinfer keys list`.")
