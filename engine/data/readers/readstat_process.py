"""Runs pyreadstat in a child process, since its C code can crash on a damaged file.

A child takes a fraction of a second to start, so one that has done well waits a little for the
next request.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

_PROGRAM = Path(__file__).with_name("readstat_child.py")
_IDLE_SECONDS = 10.0
# The children that wait for a request, each with the timer that will end it. Whoever pops a child
# owns it, and a pop is atomic, so threads need no lock.
_idle: dict["subprocess.Popen[bytes]", threading.Timer] = {}


def call(function: str, path: Path, **settings: Any) -> tuple[dict[str, Any], Any]:
    """Return the columns and the metadata that a function of pyreadstat reads from a file.

    Raises what pyreadstat does, `UnicodeError` for text that it cannot decode, and `ValueError`
    if it crashes.
    """
    child = _take()
    assert child.stdin is not None
    assert child.stdout is not None
    try:
        pickle.dump((function, str(path.absolute()), settings), child.stdin)
        child.stdin.flush()
        reply = pickle.load(child.stdout)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        _end(child)
        raise ValueError(f"its reader stopped with status {child.returncode}") from None
    except BaseException:
        _end(child)
        raise
    _keep(child)
    if isinstance(reply, Exception):
        raise reply
    return reply[0], SimpleNamespace(**reply[1])


def _take() -> "subprocess.Popen[bytes]":
    """Return a waiting child, or a new one."""
    with suppress(KeyError):
        while True:
            child, timer = _idle.popitem()
            timer.cancel()
            if child.poll() is None:
                return child
            _end(child)
    return subprocess.Popen(
        [sys.executable, "-P", str(_PROGRAM)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # It finds the libraries that this process would.
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )


def _keep(child: "subprocess.Popen[bytes]") -> None:
    """Let a child wait for the next request."""
    timer = threading.Timer(_IDLE_SECONDS, _end_if_idle, [child])
    timer.daemon = True
    _idle[child] = timer
    timer.start()


def _end_if_idle(child: "subprocess.Popen[bytes]") -> None:
    """End a child, unless a request has taken it."""
    if _idle.pop(child, None) is not None:
        _end(child)


def _end(child: "subprocess.Popen[bytes]") -> None:
    """Kill a child, close its pipes and wait for it."""
    with suppress(BrokenPipeError), child:
        child.kill()


@atexit.register
def _end_all() -> None:
    """End the waiting children."""
    for child in list(_idle):
        _end_if_idle(child)


if hasattr(os, "register_at_fork"):
    # A fork must not write to its parent's children.
    os.register_at_fork(after_in_child=_idle.clear)
