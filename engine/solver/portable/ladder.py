"""Runs a batch of programs through ever safer attempts, until each is verified.

Every rung reaches the same ranked optimum, so the rung on which a program ends does not show in
its answer.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from quantinfer.engine.solver import sizes
from quantinfer.engine.solver.portable.attempt import attempt
from quantinfer.engine.solver.portable.simplex import Effort
from quantinfer.engine.solver.program import NUDGES, Optimum, Program

# A working set repays its selection when the data have this many times its rows.
_WORTHWHILE = 4
# Programs side by side on a CPU, and at most on a GPU, where they get this share of the memory.
_CPU_LANES, _CPU_BYTES = 16, 2**29
_GPU_LANES, _GPU_SHARE = 8192, 0.25
# Vectors of one number a row that an attempt holds at once, with room to spare.
_VECTORS = 16


class Rung(NamedTuple):
    screened: int
    working: int
    effort: Effort


def solve(device: Any, programs: Program, warm: bool) -> Optimum:
    shape = programs.quantile.shape
    width, m = programs.start.shape[-1], programs.tie_break.shape[-1]
    vectors = (np.zeros((*shape, size)) for size in (width, width, m))
    found = Optimum(np.zeros(shape), np.zeros(shape, bool), *np.zeros((3, *shape)), *vectors)
    # Data that every program shares cross to the device once.
    shared = jax.device_put([field[0] for field in programs[:5]]) if shape[0] == 1 else None
    for rung in rungs(programs, warm):
        # Draws share a screening only at one quantile.
        for level in np.eye(shape[2], dtype=bool) if rung.screened else np.ones((1, 1), bool):
            pending = np.argwhere(~found.verified & level)
            count = lanes(device, programs, len(pending))
            for first in range(0, len(pending), count):
                # The last lanes repeat a program, so that they end as soon.
                at = tuple(np.resize(pending[first : first + count], (count, 3)).T)
                for whole, part in zip(found, _try(programs, shared, rung, at), strict=True):
                    whole[at] = part
    return found


def rungs(programs: Program, warm: bool) -> Iterator[Rung]:
    """List the attempts, fastest first."""
    problems, p, n = programs.x.shape
    others, pivots = programs.start.shape[-1] - p, 200 + 40 * programs.tie_break.shape[-1]
    # Each step halves the distance or better. Effects in small groups soon only wander.
    steps = max(1, (n // (others + 1)).bit_length() - 2) * (1 if warm else 2)
    effort = Effort(steps, pivots, 8, 0, NUDGES[0])
    # The approach leaves about p rows on the wrong side, among the nearest 15 p or so.
    working, screened = sizes.padded_rows(16 * p), sizes.padded_rows(8 * p * math.isqrt(n))
    if not others and _WORTHWHILE * working <= n:
        if warm and problems == 1 and not programs.factors.size and 2 * screened <= n:
            yield Rung(screened, working, effort)
        yield Rung(0, working, effort)
    yield Rung(0, 0, effort)
    for nudge in NUDGES:
        yield Rung(0, 0, Effort(0, 20 * pivots, 40, 16, nudge))


def lanes(device: Any, programs: Program, pending: int) -> int:
    """Return how many programs to solve side by side: what is at hand, if memory allows."""
    problems, p, n = programs.x.shape
    each = 8 * (
        n * (_VECTORS + 2 * p * (problems > 1)) + _VECTORS * programs.tie_break.shape[-1] ** 2
    )
    if device.platform == "cpu":
        return min(_CPU_LANES, sizes.power_of_two(_CPU_BYTES // each))
    fitting = sizes.power_of_two(_GPU_SHARE * device.memory_stats()["bytes_limit"] // each)
    return min(_GPU_LANES, fitting, sizes.capacity(max(pending, 1)))


@cache
def batched(screened: int, working: int, shared: bool) -> Callable[[Program, Effort], Optimum]:
    data, own = None if shared else 0, None if screened else 0
    axes = Program(data, data, data, data, data, own, 0, own, own)
    return jax.jit(jax.vmap(partial(attempt, screened, working), (axes, None)))


def _try(programs: Program, shared: Any, rung: Rung, at: tuple[np.ndarray, ...]) -> Optimum:
    problem, draw, level = (index[0] for index in at) if rung.screened else at
    data = shared or [field[problem] for field in programs[:5]]
    quantile, start = programs.quantile[problem, draw, level], programs.start[problem, level]
    lane = Program._make(
        [*data, quantile, programs.linear[at], start, programs.factors[problem, draw]]
    )
    return jax.device_get(batched(rung.screened, rung.working, bool(shared))(lane, rung.effort))
