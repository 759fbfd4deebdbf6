"""Cutting the units that a job has left into chunks."""

import math
import sys
from collections import deque
from collections.abc import Iterable

# A job is split for the sake of idle workers only down to this share of a step.
SMALLEST_SHARE = 1 / 8
# Growth is gradual, so that one chunk that happened to be easy cannot make a very long one.
_GROWTH = 4
# However quick the chunks before it were, the cost model keeps some say.
_MOST_STEPS = 256


class Chunker:
    """A chunk is a step, which takes a CPU about a second, or several steps on a faster device."""

    def __init__(
        self,
        total: int,
        step: int,
        done: Iterable[tuple[int, int]],
        seconds: float,
        most: int = sys.maxsize,
    ) -> None:
        """`done` holds finished ranges, in order.

        A chunk should take `seconds`, and has at `most` the units that fit in memory.
        """
        self._step = min(max(1, round(step * seconds)), most)
        self._most = most
        self._seconds = seconds
        self._steps = {False: 1, True: 1}
        self._gaps: deque[tuple[int, int]] = deque()
        reached = 0
        for start, stop in [*done, (total, total)]:
            if reached < start:
                self._gaps.append((reached, start))
            reached = stop
        self._left = sum(stop - start for start, stop in self._gaps)

    def __bool__(self) -> bool:
        """Whether any units are still to be handed out."""
        return bool(self._gaps)

    def take(self, gpu: bool, workers: int) -> tuple[int, int]:
        """The next range for a worker. Ranges shrink at the end, so that workers end together."""
        fair = max(self._left / workers, self._step * SMALLEST_SHARE)
        start, end = self._gaps.popleft()
        stop = min(end, start + min(self._step * self._steps[gpu], math.ceil(fair), self._most))
        if stop < end:
            self._gaps.appendleft((stop, end))
        self._left -= stop - start
        return start, stop

    def record(self, gpu: bool, units: int, seconds: float) -> None:
        """Learn from a chunk. A slow one may have been compiling, so a step stays the least."""
        if units >= self._step:
            fitting = units / self._step * self._seconds / max(seconds, 1e-6)
            self._steps[gpu] = max(1, min(int(fitting), _GROWTH * self._steps[gpu], _MOST_STEPS))
