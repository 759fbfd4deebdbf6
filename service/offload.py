"""Lanes of side processes, for work that would hold the interpreter lock and make polls wait.

What a request costs cannot be told from its size: a short formula can ask for a huge design. So
work is first tried in the quick lane, with small arrays and little time, and starts again in
the heavy lane if it needs more. Reports, which always take a second or so, have a lane to
themselves. So have the trials of dry runs, whose processes alone load the solver.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any, TypeVar

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.machine import usable_memory
from quantinfer.service.refusal import Refusal
from quantinfer.service.settings import Settings
from quantinfer.service.side_process import Context, QuickLimits, SideProcess, TooHeavy
from quantinfer.service.store import Store
from quantinfer.service.store.keys import LOCAL_OWNER
from quantinfer.service.turns import Turns

T = TypeVar("T")

_QUICK_BYTES = 2**22
# The rest is for the API itself, the bodies of requests, and the other lanes.
_MEMORY_SHARE = 2 / 3
# A design of 8 bytes a cell, and the working copy in which collinear columns are found.
_BYTES_A_CELL = 16
_LOOK_SECONDS = 0.05


class Lane:
    """Its processes together may hold `memory` bytes. With no processes, it uses threads."""

    def __init__(self, context: Context, processes: int, memory: int, solves: bool = False) -> None:
        self._context = context
        self._memory = memory
        self._processes = [
            SideProcess(context.settings, context.quick, solves) for _ in range(processes)
        ]
        # One is kept for the others, unless there are no others.
        self._turns = Turns(
            self._processes, lambda owner: max(1, processes - (owner != LOCAL_OWNER))
        )

    def warm(self) -> None:
        """Start the processes now, so that no request waits for their imports."""
        for process in self._processes:
            process.warm()

    async def run(self, owner: str, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function(context, *arguments)`, which must be a module's function."""
        with suppress(MemoryError):
            if not self._processes:
                return await asyncio.to_thread(function, self._context, *arguments)
            async with self._turns.take(owner) as process:
                # The process may have died while it was idle, so work is blamed for a second death.
                for _ in range(1 if self._context.quick else 2):
                    try:
                        return await self._watch(process, function, *arguments)
                    except BrokenExecutor:
                        self._replace(process)
        if self._context.quick:
            raise TooHeavy
        detail = (
            "The service could not hold these data in memory, or the file is damaged. Use fewer "
            "rows, columns or terms, put a factor with many levels after |, or save the file again."
        )
        raise Refusal(413, "out_of_memory", detail)

    async def _watch(self, process: SideProcess, function: Callable[..., T], *arguments: Any) -> T:
        """End work that outgrows its memory, before the kernel ends the whole container."""
        call = asyncio.wrap_future(process.submit(function, *arguments))
        held = 0
        try:
            while not (await asyncio.wait([call], timeout=_LOOK_SECONDS))[0]:
                held, sizes = process.memory(), [one.memory() for one in self._processes]
                if held > self._memory:
                    raise MemoryError
                if sum(sizes) > self._memory and sizes[self._processes.index(process)] == max(
                    sizes
                ):
                    detail = "The service is short of memory for now. Try again shortly."
                    raise Refusal(503, "service_busy", detail)
            return call.result()
        finally:
            # An idle process must not sit on memory that its allocator never gave back.
            if call.cancel() or (held and process.memory() > self._memory / 4):
                self._replace(process)

    def _replace(self, process: SideProcess) -> None:
        process.end()
        if self._context.quick:
            process.warm()

    def close(self) -> None:
        # Whatever still runs has lost its request, and Python would wait for it at exit.
        for process in self._processes:
            process.end()


class Lanes:
    def __init__(self, store: Store, settings: Settings) -> None:
        memory = settings.intake_memory_bytes or int(_MEMORY_SHARE * usable_memory())
        # What could only end in `out_of_memory` is refused before it is tried.
        limits = settings.limits.model_dump()
        if "max_cells" not in settings.limits.model_fields_set:
            limits["max_cells"] = min(limits["max_cells"], memory // _BYTES_A_CELL)
        count = settings.intake_processes
        quick = settings.model_copy(update={"limits": QuickLimits(**limits)})
        context = Context(store, settings.model_copy(update={"limits": Limits(**limits)}), False)
        self.quick = Lane(Context(store, quick, True), count, memory)
        self.heavy = Lane(context, 2 * count, memory)
        self.reports = Lane(context, 2 * count, memory)
        self.trials = Lane(context, 2 * count, memory, solves=True)

    async def run(self, owner: str, size: int, function: Callable[..., T], *arguments: Any) -> T:
        """Run work in the lane that it needs. `size` is the bytes that it is known to read."""
        if size <= _QUICK_BYTES:
            with suppress(TooHeavy):
                return await self.quick.run(owner, function, *arguments)
        return await self.heavy.run(owner, function, *arguments)

    def close(self) -> None:
        for lane in (self.quick, self.heavy, self.reports, self.trials):
            lane.close()
