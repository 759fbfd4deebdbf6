"""The command line. It exits 0 on success, 2 for a fault in the user's input and 1 otherwise."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from quantinfer.api_schemas.errors import InputError

# Name: where it is defined, and its line in the help. Only the command that is run is imported.
COMMANDS = {
    "serve": ("serve:serve", "Start the service: HTTP API, web page and workers."),
    "keys": ("keys:app", "Manage the service's API keys."),
}


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        _application(arguments[0] if arguments else None)(arguments, prog_name="quantinfer")
    except InputError as error:
        typer.echo(f"Error: {error.message}", err=True)
        sys.exit(2)


def _application(chosen: str | None) -> typer.Typer:
    # Plain help keeps examples whole for copying, and never reads a user's text as markup.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_options)
    for name, (place, summary) in COMMANDS.items():
        if name != chosen:
            app.command(name, help=summary)(lambda: None)
            continue
        module, attribute = place.split(":")
        command = getattr(import_module(f"quantinfer.cli.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"quantinfer {import_module('importlib.metadata').version('quantinfer')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Inference on quantile regression processes with clustered data."""
