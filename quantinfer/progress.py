"""A progress bar for a terminal or a notebook, and occasional lines for a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

# Told the units done and their total, which is 0 while it is unknown.
Report = Callable[[int, int], None]
_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress_bar(label: str, shown: bool | Report) -> Iterator[Report]:
    """Yield what is told of a job's progress: a bar, nothing, or the caller's own function."""
    if callable(shown):
        yield shown
    elif not shown:
        yield lambda done, total: None
    elif _in_notebook():
        yield from _notebook_bar(label)
    elif sys.stderr.isatty():
        yield from _terminal_bar(label)
    else:
        yield _log_lines(label)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _notebook_bar(label: str) -> Iterator[Report]:
    def show(bar: str) -> None:
        handle.update({"text/html": bar}, raw=True)

    def report(done: int, total: int) -> None:
        extent = f' value="{done}" max="{total}"' if total else ""
        show(f"{label} <progress{extent}></progress>")

    handle = import_module("IPython.display").display({"text/html": ""}, raw=True, display_id=True)
    report(0, 0)
    try:
        yield report
    finally:
        show("")


def _terminal_bar(label: str) -> Iterator[Report]:
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)


def _log_lines(label: str) -> Report:
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if total and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{label}: {done:,} of {total:,}", file=sys.stderr)

    return report
