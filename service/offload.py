"""Side processes for work that would hold the interpreter lock, and so make polls wait.

There are two lanes, so that reading one large file does not hold up everybody's small jobs.
"""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

from quantinfer.service.refusal import Refusal
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.workers.heap import starting_up

T = TypeVar("T")


class Context(NamedTuple):
    """What offloaded work is given. In the quick lane it should raise `TooHeavy` for large data."""

    store: Store
    settings: Settings
    quick: bool


class TooHeavy(Exception):
    pass


class Lane:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._processes = context.settings.intake_processes * (1 if context.quick else 2)
        self._executor = self._new_executor()

    def _new_executor(self) -> Executor:
        if not self._processes:
            return ThreadPoolExecutor(2)
        return ProcessPoolExecutor(
            self._processes,
            multiprocessing.get_context("spawn"),
            _set_up,
            (self._context.settings, self._context.quick),
        )

    def warm(self) -> None:
        """Start the processes now, so that no request waits for their imports."""
        for _ in range(self._processes):
            self._executor.submit(_preload)

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function(context, *arguments)`, which must be a module's function."""
        # One death breaks every call in the lane, so a call is blamed only for a second one.
        for _ in range(2):
            executor = self._executor
            try:
                if self._processes:
                    future = executor.submit(_call, function, *arguments)
                else:
                    future = executor.submit(function, self._context, *arguments)
                return await asyncio.wrap_future(future)
            except BrokenExecutor:
                if executor is self._executor:
                    self._executor = self._new_executor()
            except MemoryError:
                break
        detail = (
            "The service could not hold these data in memory, or the file is damaged. "
            "Drop the columns that you do not need, or save the file again as CSV."
        )
        raise Refusal(413, "out_of_memory", detail)

    def close(self) -> None:
        # Whatever still runs has lost its request, and Python would wait for it at exit.
        processes = list((getattr(self._executor, "_processes", None) or {}).values())
        for process in processes:
            process.kill()
        self._executor.shutdown(cancel_futures=True)


_context: Context


def _set_up(settings: Settings, quick: bool) -> None:
    global _context
    _context = Context(Store(settings), settings, quick)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)


def _preload() -> None:
    with starting_up():
        import_module("quantinfer.service.intake")
        import_module("quantinfer.engine.jobs.job").rehearse()


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(_context, *arguments)
