"""Runs a batch of programs through ever safer attempts, until each is verified.

Every rung reaches the same ranked optimum, so the rung on which a program ends does not show
in its answer.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from quantinfer.engine.solver import sizes
from quantinfer.engine.solver.approach import Guess
from quantinfer.engine.solver.certificate import Outcome
from quantinfer.engine.solver.kernel import Effort, Shape, compiled
from quantinfer.engine.solver.program import Program
from quantinfer.engine.solver.working_set import NEIGHBOURS

# Far above rounding, so that it separates ties, and far below any difference that matters.
_NUDGE = 3e-11
# For data whose own rounding is coarser than that, and for data with finer differences.
_OTHER_NUDGES = (1e-8, 1e-13)
# A working set repays its selection when the data have this many times its rows, and this many.
_WORTHWHILE, _WORTHWHILE_ROWS = 5, 320
# With this many rows, idle lanes beside a few programs cost more than another compilation.
_LONG_ROWS, _FEW = 2**16, 4
# How often one rung is repeated for programs that `revise` has changed.
_REVISIONS = 30


class Indexed(NamedTuple):
    """Program b has `values[which[b]]`. Without `which`, all share `values[0]`."""

    values: np.ndarray
    which: np.ndarray | None = None


@dataclass
class Batch:
    x: Indexed
    y: Indexed
    weights: Indexed
    groups: Indexed
    quantiles: np.ndarray  # (B,)
    linear: np.ndarray  # (B, p + G)
    starts: np.ndarray  # (B, p + G)
    inverse: Indexed
    effect_steps: Indexed
    warm: bool


class Rung(NamedTuple):
    shape: Shape
    effort: Effort
    rare: bool = False  # few programs come this far


# Takes programs that failed and the edges that they stopped at; may change their linear terms,
# and returns which it changed.
Revise = Callable[[np.ndarray, np.ndarray], np.ndarray]


def solve(batch: Batch, revise: Revise | None = None) -> Outcome:
    """Return one outcome per program, as NumPy arrays."""
    count, width = batch.linear.shape
    _, p, n = batch.x.values.shape
    outcomes: Any = Outcome.blank(count, p, width)
    outcomes.point[:] = batch.starts
    for rung in rungs(n, p, width - p, batch.warm):
        pending = np.flatnonzero(~outcomes.verified)
        for _ in range(_REVISIONS):
            if not pending.size:
                break
            _attempt(batch, rung, pending, outcomes)
            pending = pending[~outcomes.verified[pending]]
            if revise is None or not pending.size:
                break
            pending = pending[revise(pending, outcomes.ray[pending])]
            outcomes.point[pending] = batch.starts[pending]
        if outcomes.verified.all():
            break
    return outcomes


def rungs(n: int, p: int, n_groups: int, warm: bool) -> Iterator[Rung]:
    """List the attempts for programs of one size, fastest first."""
    # The approach leaves about p rows on the wrong side, among the nearest 10 p or so.
    near = 32 if p <= 3 and not n_groups else sizes.padded_rows(12 * p + 2 * NEIGHBOURS * n_groups)
    # Each step halves the distance or better. Effects in small groups soon only wander.
    iterations = max(1, (n // n_groups).bit_length() - 2) if n_groups else n.bit_length()
    effort = Effort(iterations * (1 if warm else 2), 1.5 * p, 100 + 40 * p, _NUDGE)
    direct = effort._replace(iterations=0)
    if max(_WORTHWHILE * near, _WORTHWHILE_ROWS) <= n:
        yield Rung(Shape(near, 4, 0), effort)
        for again in [direct, direct] if n_groups else [effort._replace(enough=0.5 * p)]:
            yield Rung(Shape(near, 4, 0), again)
        for wider in (4 * near, 32 * near):
            if _WORTHWHILE * wider <= n:
                yield Rung(Shape(wider, 7, 0), direct, rare=True)
        yield Rung(Shape(None, 6, 0), direct, rare=True)
    else:
        # A pivot now costs little more than a step, and gains more.
        yield Rung(Shape(None, 6, 0), effort._replace(iterations=min(effort.iterations, 1 + p)))
    for nudge in (_NUDGE, *_OTHER_NUDGES, _NUDGE):
        patient = direct._replace(max_pivots=20 * effort.max_pivots, nudge=nudge)
        yield Rung(Shape(None, 40, 16), patient, rare=True)


def _attempt(batch: Batch, rung: Rung, pending: np.ndarray, outcomes: Any) -> None:
    """Try the pending programs from where they last stopped, and record what comes of it."""
    device = sizes.current_device()
    data = (batch.x, batch.y, batch.weights, batch.groups)
    axes: Any = Program(*(None if field.which is None else 0 for field in data), 0, 0)  # type: ignore[arg-type,call-arg]
    own = sum(field.values[0].size for field in data if field.which is not None)
    own += batch.inverse.values[0].size + 5 * batch.linear.shape[1]
    # Lanes wait for the slowest, and on a CPU sums by group gain nothing from being side by side.
    n = batch.y.values.shape[1]
    alone = rung.rare or bool(batch.groups.values.size) or (n > _LONG_ROWS and pending.size < _FEW)
    lanes, capacity = sizes.batching(device, n, own, alone)
    kernel = compiled(rung.shape, axes, lanes, device.platform)
    shared = [field.values[0] if field.which is None else None for field in data]
    if pending.size > capacity:
        shared = jax.device_put(shared, device)

    for first in range(0, pending.size, capacity):
        chosen = pending[first : first + capacity]
        # The last lanes repeat a program, since one of zeros might not end as soon.
        padded = chosen[np.minimum(np.arange(-(-chosen.size // lanes) * lanes), chosen.size - 1)]

        def pick(values: np.ndarray, index: np.ndarray | None = None, at: Any = padded) -> Any:
            room = np.empty((capacity, *values.shape[1:]), values.dtype)
            values.take(at if index is None else index[at], 0, room[: at.size], "clip")
            return room

        fields = [
            pick(*f) if whole is None else whole for f, whole in zip(data, shared, strict=True)
        ]
        programs = Program(*fields, pick(batch.quantiles), pick(batch.linear))  # type: ignore[call-arg]
        guesses = Guess(pick(outcomes.point), pick(*batch.inverse), pick(*batch.effect_steps))
        found = kernel(programs, guesses, rung.effort, chosen.size)
        earlier = outcomes.passes[chosen]
        for kept, new in zip(outcomes, found, strict=True):
            kept[chosen] = np.asarray(new)[: chosen.size]
        outcomes.passes[chosen] += earlier

    lost = pending[~np.isfinite(outcomes.point[pending]).all(1)]
    outcomes.point[lost] = batch.starts[lost]
    outcomes.verified[lost] = False
