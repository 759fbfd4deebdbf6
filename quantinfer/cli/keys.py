"""`quantinfer keys`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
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
    data_dir: DataDir = None,
) -> None:
    """Print a new key. From the first key on, the service refuses requests that have none."""
    with _keys(data_dir) as keys:
        typer.echo(keys.create(owner))
    typer.echo("Keep this key now: only its hash is stored.", err=True)


@app.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """Show each key's id, date, state and owner."""
    with _keys(data_dir) as keys:
        for key in keys.all():
            created = datetime.fromtimestamp(key.created_at, UTC).date()
            state = "active" if key.revoked_at is None else "revoked"
            typer.echo(f"{key.id}  {created}  {state:7}  {key.owner}")


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `keys list` shows it.")],
    data_dir: DataDir = None,
) -> None:
    """End a key at once. Its owner's jobs and datasets stay."""
    with _keys(data_dir) as keys:
        if not keys.revoke(key_id):
            raise InputError("unknown_key", "No key has this id. See `quantinfer keys list`.")
