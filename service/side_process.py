"""A process that does one piece of a request's work at a time, away from the event loop."""

import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import suppress
from importlib import import_module
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import psutil

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine import devices
from quantinfer.service import logs
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.workers.heap import keep_freed_memory, starting_up

T = TypeVar("T")

# Of CPU time, so that a busy machine does not make small work look large.
_QUICK_SECONDS = 0.5
# Within these, each step of the work is so short that it can be stopped on time.
_QUICK_SIZES = {
    "max_decompressed_bytes": 2**25,
    "max_cells": 2_000_000,
    "max_terms": 500,
    "max_simulated_rows": 200_000,
}
# Python cannot interrupt a call into C. Quick work that is stuck in one ends with its process.
_STUCK_SECONDS = 5.0
_TIDY_SECONDS = 60.0


class Context(NamedTuple):
    """What offloaded work is given. If `quick`, it may raise `TooHeavy` to be run elsewhere."""

    store: Store
    settings: Settings
    quick: bool


class TooHeavy(BaseException):
    """Like an interrupt, it can be raised anywhere, and no `except Exception` must swallow it."""


class QuickLimits(Limits):
    """The service's limits, and far below them the sizes at which work leaves the quick lane."""

    def enforce(self, name: str, count: int, what: str, field: str | None = None) -> None:
        super().enforce(name, count, what, field)
        if count > _QUICK_SIZES.get(name, count):
            raise TooHeavy


class SideProcess:
    """Starts when it is first given work, and again after it was ended."""

    def __init__(self, settings: Settings, quick: bool, solves: bool = False) -> None:
        """One that `solves` is set up as a worker is, so that it takes as long."""
        self._orders = settings, quick, solves
        self._executor: ProcessPoolExecutor | None = None

    def warm(self) -> None:
        self._started().submit(_preload)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._started().submit(_call, logs.request_id.get(), function, *arguments)

    def memory(self) -> int:
        """Return its resident bytes, less the mapped files that the system can take back."""
        with suppress(psutil.Error):
            sizes = [psutil.Process(one.pid).memory_info() for one in self._processes()]
            return sum(size.rss - getattr(size, "shared", 0) for size in sizes)
        return 0

    def end(self) -> None:
        for process in self._processes():
            process.kill()
        if self._executor:
            self._executor.shutdown(wait=False, cancel_futures=True)
        self._executor = None

    def _started(self) -> ProcessPoolExecutor:
        self._executor = self._executor or ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), _set_up, self._orders
        )
        return self._executor

    def _processes(self) -> list[Any]:
        # The executor has no public way to its process before Python 3.14.
        return list(self._executor._processes.values()) if self._executor else []


_context: Context


def _set_up(settings: Settings, quick: bool, solves: bool) -> None:
    global _context
    if solves:
        devices.configure_process(gpu=False, single_thread=True)
        keep_freed_memory()
    logs.configure(settings)
    _context = Context(Store(settings), settings, quick)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_attend, daemon=True).start()


def _attend() -> None:
    """Drop the columns that have gone unused, and end when the parent process does."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.is_alive():
        parent.join(_TIDY_SECONDS)
        if tables := sys.modules.get("quantinfer.service.tables"):
            tables.drop_unused()
    os._exit(0)


def _preload() -> None:
    with starting_up():
        import_module("quantinfer.service.intake")
        import_module("quantinfer.engine.jobs.job").rehearse()


def _call(request_id: str | None, function: Callable[..., T], *arguments: Any) -> T:
    logs.request_id.set(request_id)
    if not _context.quick:
        return function(_context, *arguments)
    interrupted = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        # An import is paid for once, and one that was cut short may not bear repeating.
        files = (one.f_code.co_filename for one, _ in traceback.walk_stack(frame))
        if not any(file.startswith("<frozen importlib") for file in files):
            interrupted = True
            raise TooHeavy

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, _QUICK_SECONDS, _QUICK_SECONDS)
    # This one's signal has no handler, and so ends the process.
    signal.setitimer(signal.ITIMER_VIRTUAL, _STUCK_SECONDS)
    try:
        return function(_context, *arguments)
    finally:
        signal.signal(signal.SIGPROF, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        # A library may have taken the interruption for a fault in the user's file.
        if interrupted:
            raise TooHeavy
