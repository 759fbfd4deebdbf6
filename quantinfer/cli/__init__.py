"""The command line. It exits 0 on success, 2 for a fault in the user's input and 1 otherwise."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from quantinfer.api_schemas.errors import InputError
from quantinfer.cli.aliases import LenientCommand
from quantinfer.errors import ServiceError

# Name: where it is defined, and its line in the help. Only the command that is run is imported.
COMMANDS = {
    "advise": ("local:advise", "Say which method suits a data file, and why."),
    "run": ("local:run", "Run a job in this process, with no server."),
    "show": ("show:show", "Make tables, figures or the report from saved results."),
    "merge": ("studies:merge", "Join the parts of a Monte Carlo study."),
    "sample": ("studies:sample", "Write the data of one replication of a study."),
    "doctor": ("doctor:doctor", "Test and time the solver on this machine's CPU and GPU."),
    "serve": ("serve:serve", "Start the service: HTTP API, web page and workers."),
    "submit": ("remote:submit", "Send a job to a server."),
    "status": ("remote:status", "Show how far a job has got."),
    "result": ("remote:result", "Fetch a job's result, tables, figures or report."),
    "cancel": ("remote:cancel", "Cancel a job."),
    "jobs": ("remote:jobs", "List a server's jobs."),
    "batch": ("batch:app", "Send many jobs at once, and fetch their results together."),
    "usage": ("remote:usage", "Show your CPU and GPU seconds on a server."),
    "keys": ("keys:app", "Manage the service's API keys."),
    "bridge": ("bridge:bridge", "Compute for the R package, which starts this itself."),
}
# A key that is refused or a job that does not exist is for the user to put right.
_USERS_STATUSES = (400, 401, 403, 404)
# Typer's exit code for Ctrl-C.
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None and sys.argv[1:2] != ["serve"]:
        # Collecting garbage during the imports and at exit is an eighth of a small job's time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows would write a pipe or a file in the region's code page, which JSON cannot be in.
        encoding = "utf-8" if sys.platform == "win32" else None
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        _application(arguments[0] if arguments else None)(arguments, prog_name="quantinfer")
    except InputError as error:
        _fail(error.message, 2)
    except ServiceError as error:
        _fail(error.message, 2 if error.status in _USERS_STATUSES else 1)
    except OSError as error:
        _fail(str(error), 2 if isinstance(error, PermissionError) else 1)
    except KeyboardInterrupt:
        _fail("Interrupted.", 1)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            _fail("Interrupted.", 1)
        raise


def _fail(message: str, code: int) -> NoReturn:
    from quantinfer.reports.grid import printable

    typer.echo(f"Error: {printable(message)}", err=True)
    sys.exit(code)


def _application(chosen: str | None) -> typer.Typer:
    # Plain help keeps examples whole for copying, and never reads a user's text as markup.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={
            "help_option_names": ["-h", "--help"],
            "max_content_width": 100,
            # Messages name fields as specs spell them, so --drop_unidentified works too.
            "token_normalize_func": lambda flag: flag.replace("_", "-"),
        },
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
            app.command(name, cls=getattr(command, "command_class", LenientCommand))(command)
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
