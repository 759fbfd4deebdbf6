"""Long work inside one step of a job, which the service shares out among its workers.

A step marks such work by calling `in_pieces`. In a user's own process that is a plain call. A
worker runs the step under a `Division`, and stops it at the first call that would take too long.
Each piece is then computed by a worker that runs the step again up to that call. At last the step
is run once more, and the call returns those pieces.

So a step must reach the same long calls in the same order each time, as a pure function does, and
a task must not change what lies outside it.
"""

import time
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from quantinfer.api_schemas.errors import InputError

Value = TypeVar("Value")

# Every piece repeats the way to its call, so a piece is at least this many times as long as that.
_WORTHWHILE = 4


class LongCall(NamedTuple):
    """A call of `in_pieces` whose work is longer than a step may be."""

    number: int  # among the step's long calls
    task: str
    total: int
    seconds: float


class Divided(BaseException):
    """Stops a step whose `call` is to be shared out, in pieces of at least `least_seconds`."""

    def __init__(self, call: LongCall, least_seconds: float) -> None:
        super().__init__(call, least_seconds)
        self.call, self.least_seconds = call, least_seconds


class PieceDone(BaseException):
    """Stops a step that was run only for one piece."""

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.value = value


class _Refused(NamedTuple):
    """A piece that raised an error. It is raised in the step's last run, which may catch it."""

    error: InputError


@dataclass
class Division:
    """One run of a step, in which no call of `in_pieces` should take over `longest` seconds.

    `known` holds the pieces of the calls that were shared out. `wanted` is the one piece to
    compute, if the step is run for that.
    """

    longest: float
    known: Mapping[LongCall, list[Any]] = field(default_factory=dict)
    wanted: tuple[LongCall, slice] | None = None
    _n_calls: int = 0
    _began: float = 0.0

    def run(self, step: Callable[[], Value]) -> Value:
        """Return what the step returns, or raise `Divided` or `PieceDone`."""
        self._began, token = time.perf_counter(), _division.set(self)
        try:
            value = step()
        finally:
            _division.reset(token)
        if self._n_calls <= self._last_planned():
            raise RuntimeError("A step that was run again did not reach the same long calls.")
        return value

    def pieces(
        self, task: Callable[[slice], Value], total: int, seconds: float, most: int
    ) -> list[Value]:
        """Answer a call of `in_pieces`: from known pieces, by computing it whole, or by raising.

        `PieceDone` carries the one piece that this run was for, and `Divided` asks for the call to
        be shared out.
        """
        call = LongCall(self._n_calls, task.__qualname__, total, seconds)
        self._n_calls += 1
        if call in self.known:
            for piece in self.known[call]:
                if isinstance(piece, _Refused):
                    raise piece.error
            return self.known[call]
        if self.wanted and self.wanted[0] == call:
            try:
                raise PieceDone(_undivided(task, self.wanted[1]))
            except InputError as error:
                raise PieceDone(_Refused(error)) from None
        if call.number in self._planned():
            raise RuntimeError(f"A step that was run again reached another long call: {call}.")
        least_seconds = _WORTHWHILE * (time.perf_counter() - self._began)
        if call.number > self._last_planned() and seconds > least_seconds:
            raise Divided(call, max(least_seconds, seconds / most))
        return [_undivided(task, slice(0, total))]

    def _planned(self) -> list[int]:
        """List the numbers of the calls whose pieces are known or wanted."""
        calls = [*self.known, self.wanted[0]] if self.wanted else self.known
        return [call.number for call in calls]

    def _last_planned(self) -> int:
        """Return the number of the last such call, or -1."""
        return max(self._planned(), default=-1)


_division: ContextVar[Division | None] = ContextVar("division", default=None)


def in_pieces(
    task: Callable[[slice], Value], total: int, seconds: float, most: int | None = None
) -> list[Value]:
    """Return `task(span)` for consecutive spans that together cover `total` independent items.

    `seconds` is about how long all of them take, and `most` limits the number of spans. The values
    must be picklable, and what is made of them must not depend on where the spans are cut.
    """
    division = _division.get()
    if division is None or total < 2 or seconds <= division.longest:
        return [task(slice(0, total))]
    return division.pieces(task, total, seconds, most or total)


def _undivided(task: Callable[[slice], Value], span: slice) -> Value:
    """Run a task on a span, with no further division inside it."""
    token = _division.set(None)
    try:
        return task(span)
    finally:
        _division.reset(token)
