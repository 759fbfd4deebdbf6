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
# Chunks become shorter than a step if less than this share of one fits in their time.
_SLOW = 1 / 2


class Chunker:
    """A chunk starts as a step, which by the cost model takes a CPU a second.

    It then follows the measured speed of each kind of device, in whole steps or halves of halves.
    """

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
        self._steps = {False: 1.0, True: 1.0}
        self._was_slow = {False: False, True: False}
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

    @property
    def left(self) -> int:
        """The units that are still to be handed out."""
        return self._left

    def take(self, gpu: bool, workers: float, stretch: float = 1) -> tuple[int, int]:
        """Return the next range for a worker, where all the job's are worth `workers` like it.

        Ranges shrink at the end, so that workers end together. All are `stretch` times as long.
        """
        length = round(stretch * self._length(gpu))
        fair = max(self._left / workers, min(stretch * self._step, length) * SMALLEST_SHARE)
        start, end = self._gaps.popleft()
        stop = min(end, start + min(length, math.ceil(fair), self._most))
        if stop < end:
            self._gaps.appendleft((stop, end))
        self._left -= stop - start
        return start, stop

    def record(self, gpu: bool, units: int, seconds: float) -> None:
        """Learn from a chunk. One slow chunk may have been compiling, so it takes two to shrink."""
        if units < min(self._step, self._length(gpu)):
            return
        fitting = units / self._step * self._seconds / max(seconds, 1e-6)
        slow = fitting < _SLOW
        if not slow:
            self._steps[gpu] = max(1, min(int(fitting), _GROWTH * self._steps[gpu], _MOST_STEPS))
        elif self._was_slow[gpu]:
            self._steps[gpu] = 2.0 ** math.ceil(math.log2(fitting))
        self._was_slow[gpu] = slow

    def _length(self, gpu: bool) -> int:
        """Return the units in the next chunk, for a GPU or for a core."""
        return math.ceil(self._step * self._steps[gpu])
