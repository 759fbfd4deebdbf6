"""Solves any batch on a CPU with no kernel, by ever safer attempts until each program is verified.

Every attempt reaches the same ranked optimum, so the one that succeeds does not show in the answer.
"""

from collections.abc import Callable, Iterator
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from quantinfer.engine.solver import sizes
from quantinfer.engine.solver.portable.approach import approach, density
from quantinfer.engine.solver.portable.bound import bound_by_effects
from quantinfer.engine.solver.portable.certificate import certify
from quantinfer.engine.solver.portable.edges import price
from quantinfer.engine.solver.portable.general_simplex import Effort, descend
from quantinfer.engine.solver.portable.rows import Rows, Totals, row_hashes
from quantinfer.engine.solver.program import GAP, MARGIN, NUDGES, Optimum, Program

# The most programs side by side, and the most bytes that they may hold.
_LANES, _BYTES = 16, 2**29
# Vectors of one number a row that an attempt holds at once, with room to spare.
_VECTORS = 16


def solve(programs: Program, warm: bool) -> Optimum:
    """Solve a batch, retrying the programs that are still unverified with ever greater effort."""
    found, count = Optimum.unsolved(programs), _lanes(programs)
    shared = len(programs.x) == 1
    design = jax.device_put([field[0] for field in programs[:5]]) if shared else None
    for effort in efforts(programs, warm):
        pending = np.argwhere(~found.verified & (programs.quantile > 0))
        for first in range(0, len(pending), count):
            # The last lanes repeat a program, so that they end as soon.
            at = problem, draw, level = tuple(np.resize(pending[first:][:count], (count, 3)).T)
            data = design or [field[problem] for field in programs[:5]]
            own = programs.quantile[at], programs.linear[at], programs.start[problem, level]
            lanes = Program._make([*data, *own, programs.factors[problem, draw]])
            found.put(at, jax.device_get(_batched(shared)(lanes, effort)))
    return found


def efforts(programs: Program, warm: bool) -> Iterator[Effort]:
    """List the attempts, fastest first."""
    _, p, n = programs.x.shape
    others, pivots = programs.start.shape[-1] - p, 200 + 40 * programs.tie_break.shape[-1]
    # Each step halves the distance or better. Effects in small groups soon only wander.
    steps = max(1, (n // (others + 1)).bit_length() - 2) * (1 if warm else 2)
    yield Effort(steps, pivots, 8, 0, NUDGES[0])
    for nudge in NUDGES:
        yield Effort(0, 20 * pivots, 40, 16, nudge)


def solve_one(program: Program, effort: Effort) -> Optimum:
    """Make one attempt: approach, simplex on nudged outcomes, and certificate on the true ones."""
    rows, linear, start = Rows.of(program), program.linear, program.start
    totals = Totals.of(program, rows)
    bound = bound_by_effects(totals, linear)
    nudges = effort.nudge * (1 + jnp.abs(rows.y)) * (row_hashes(len(rows.y), float) - 0.5)
    nudged = rows._replace(y=rows.y + nudges)
    crowding = density(rows, start)
    point = approach(nudged, totals, bound.factor * linear, start, crowding, effort.approach_steps)
    walk = descend(nudged, totals, linear, bound, point, effort)

    basis, bound, idle = walk.basis, walk.bound, walk.singular.idle
    totals, linear = walk.singular.blinded(totals), bound.factor * linear
    vertex = certify(rows, totals, linear, basis, walk.residuals < 0, point, idle)
    pushed = price(rows, totals, basis, vertex.gradient + 2 * MARGIN * linear, idle)
    return Optimum(
        objective=vertex.objective,
        verified=vertex.dual_feasible & (vertex.gap <= GAP * vertex.objective),
        share=bound.share,
        n_improving_edges=pushed.improving.sum(dtype=float) * (bound.share < 1),
        passes=2 * (effort.approach_steps + walk.pivots) + 5,
        point=vertex.point,
        ray=bound.ray,
        # Irrational weights keep the singular directions from cancelling.
        slack=(idle * np.sqrt(np.arange(2.0, len(idle) + 2) * np.pi)) @ basis.edges,
    )


def _lanes(programs: Program) -> int:
    """Count the programs that are solved side by side, as memory allows."""
    problems, p, n = programs.x.shape
    copies = 2 * p if problems > 1 else 0
    each = 8 * (n * (_VECTORS + copies) + _VECTORS * programs.tie_break.shape[-1] ** 2)
    return min(_LANES, sizes.power_of_two(_BYTES // each))


@cache
def _batched(shared: bool) -> Callable[[Program, Effort], Optimum]:
    """Compile the solver for lanes of programs, which may have `shared` data."""
    data = None if shared else 0
    return jax.jit(jax.vmap(solve_one, (Program(data, data, data, data, data, 0, 0, 0, 0), None)))
