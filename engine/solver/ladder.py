"""Runs a batch of programs through ever safer attempts, until each is verified.

Every rung reaches the same ranked optimum, so the rung on which a program ends does not show
in its answer.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from quantinfer.engine.solver import packing, sizes
from quantinfer.engine.solver.batch import Batch, Rung, attempt
from quantinfer.engine.solver.certificate import Outcome
from quantinfer.engine.solver.kernel import Effort
from quantinfer.engine.solver.program import FEW_TERMS
from quantinfer.engine.solver.working_set import NEIGHBOURS

# Far above rounding, so that it separates ties, and far below any difference that matters.
_NUDGE = 3e-11
# For data whose own rounding is coarser than that, and for data with finer differences.
_OTHER_NUDGES = (1e-8, 1e-13)
# A working set repays its selection when the data have this many times its rows.
_WORTHWHILE = 4
# Up to this many rows, any working set is a good part of the data, so a rough one will do.
_SHORT_ROWS = 256
# How often one rung is repeated for programs that `revise` has changed.
_REVISIONS = 30


# Takes programs that failed and the edges that they stopped at; may change their linear terms,
# and returns which it changed.
Revise = Callable[[np.ndarray, np.ndarray], np.ndarray]


def solve(batch: Batch, revise: Revise | None = None) -> Outcome:
    """Return one outcome per program, as NumPy arrays."""
    n, p, n_groups = batch.sizes
    shapes = Outcome.shapes(p, n_groups)
    at = packing.columns(shapes)
    table = np.zeros((len(batch.starts), packing.width(shapes)))
    table[:, at.point] = batch.starts
    verified = table[:, at.verified.start]
    for rung in rungs(n, p, n_groups, batch.warm):
        pending = np.flatnonzero(verified == 0)
        for _ in range(_REVISIONS):
            if not pending.size:
                break
            attempt(batch, rung, pending, table)
            pending = pending[verified[pending] == 0]
            if revise is None or not pending.size:
                break
            pending = pending[revise(pending, table[pending, at.ray])]
            table[pending, at.point] = batch.starts[pending]
        if verified.all():
            break
    outcomes = Outcome(*(field.T for field in packing.unpack(table.T, shapes)))
    return outcomes._replace(verified=verified != 0)


def rungs(n: int, p: int, n_groups: int, warm: bool) -> Iterator[Rung]:
    """List the attempts for programs of one size, fastest first."""
    # The approach leaves about p rows on the wrong side, among the nearest 10 p or so.
    near = sizes.padded_rows(12 * p + 2 * NEIGHBOURS * n_groups)
    if p <= 3 and not n_groups:
        near = 32 if n <= _SHORT_ROWS else 48
    # Each step halves the distance or better. Effects in small groups soon only wander.
    iterations = max(1, (n // n_groups).bit_length() - 2) if n_groups else n.bit_length()
    enough = p if p <= FEW_TERMS and n > _SHORT_ROWS else 2 * p
    effort = Effort(2 * iterations, enough, math.inf, 100 + 40 * p, 4, 0, _NUDGE)
    first = effort._replace(iterations=iterations, setbacks=4) if warm else effort
    direct = effort._replace(iterations=0)
    if _WORTHWHILE * near <= n:
        yield Rung(near, first)
        for again in [direct, direct] if n_groups else [effort._replace(enough=0.5 * p)]:
            yield Rung(near, again)
        for wider in (4 * near, 32 * near):
            if _WORTHWHILE * wider <= n:
                yield Rung(wider, direct._replace(steps=7), rare=True)
        yield Rung(None, direct._replace(steps=6), rare=True)
    else:
        # A pivot now costs little more than a step, and gains more.
        yield Rung(None, first._replace(iterations=min(first.iterations, 1 + p), steps=6))
    for nudge in (_NUDGE, *_OTHER_NUDGES, _NUDGE):
        yield Rung(None, Effort(0, 0, 0, 20 * effort.max_pivots, 40, 16, nudge), rare=True)
