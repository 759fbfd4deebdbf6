"""The check of optimality, from the basis and all rows of the data. It trusts nothing else."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quantinfer.engine.solver.edges import (
    STILL,
    Basis,
    Totals,
    centred_rows,
    follow_keys,
    interpolate,
    price,
    price_effects,
)
from quantinfer.engine.solver.lanes import combine, fresh, keep, places, product, put, total
from quantinfer.engine.solver.nudging import nudges
from quantinfer.engine.solver.program import Program, Tiling
from quantinfer.engine.solver.simplex import next_move

# The duality gap that is allowed, relative to the objective.
GAP = 1e-10
# Rounding in one residual, relative to the numbers that it is the difference of.
ROUNDING = 2e-14
# How far the edges may have drifted from the inverse of the basis.
DRIFT = 1e-8
# A linear term that would open a ray is scaled to this much short of doing so.
MARGIN = 1e-7


class Outcome(NamedTuple):
    """The program is on the last axis in a kernel, and on the first on the host."""

    point: Any
    objective: Any  # without the linear term
    verified: Any
    slack: Any  # a generic direction in which the design is singular, or zero
    ray: Any  # an edge that still improves, or zero
    brinks: Any  # how many edges would improve if the linear term grew by twice the margin
    passes: Any  # over the design, for benchmarks

    @staticmethod
    def shapes(p: int, n_groups: int) -> "Outcome":
        return Outcome((p + n_groups,), (), (), (p,), (p + n_groups,), (), ())


def certify(
    program: Program,
    tiling: Tiling,
    nudge: Array,
    totals: Totals,
    basis: Basis,
    start: Array,
    passes: Array,
) -> Outcome:
    """Solve for the vertex of the true outcomes, and check it by linear programming duality.

    The nudged residuals put each row on a side, also a row that ties. Those sides are a dual
    solution if no edge improves, and the gap is the loss on rows that truly lie on the other side.
    """
    p = program.n_terms
    index = keep(jnp.concatenate([basis.rows, basis.keys]))
    held = program.rows(index)
    local = jnp.where(index < 0, -1, places(len(index)))
    basis = basis._replace(rows=local[:p], keys=local[p:])
    # The second pass removes the first's error.
    point = start
    for _ in range(2):
        point = keep(point + interpolate(held, basis, held.y - held.fitted(point)))
    shift = interpolate(held, basis, nudges(held.y, index, nudge))
    size = keep(total(jnp.abs(point[:p]))[None])

    def visit(tile: Program, first: Array, sums: Any) -> Any:
        gradient, objective, gap = sums
        fitted = keep(tile.fitted(point))
        residuals = tile.y - fitted
        nudged = residuals + nudges(tile.y, first + places(tiling.rows), nudge) - tile.fitted(shift)
        scores = keep(put(tile.scores(jnp.where(nudged == 0, 1.0, nudged)), index - first, 0.0))
        losses = tile.scores(residuals) * residuals
        noise = jnp.abs(residuals) <= ROUNDING * (jnp.abs(tile.y) + size + jnp.abs(fitted))
        gap += total(fresh(jnp.where(noise, 0.0, losses - scores * residuals)))
        return gradient - tile.transposed(scores), objective + total(losses), gap

    nothing = jnp.zeros(program.n_lanes)
    gradient, objective, gap = program.sweep(tiling, visit, (program.linear, nothing, nothing))

    slack = _slack(program, tiling, totals, basis, held)
    basis = basis._replace(idle=basis.idle & slack.any(0)[None])
    move = next_move(held, totals, basis, price(held, totals, basis, gradient))
    optimal = ~move.wanted
    pushed = price(held, totals, basis, gradient + 2 * MARGIN * program.linear)
    if program.n_groups:
        optimal &= ~price_effects(held, totals, basis, gradient[p:])[0].any(0)
        optimal &= ((basis.keys >= 0) | (totals.design[p:] == 0)).all(0)

    products = product(basis.edges, centred_rows(held, basis, basis.rows))
    errors = jnp.abs(products - jnp.eye(p)[..., None])
    drift = total(total(jnp.where(basis.rows[None] >= 0, errors, 0.0)))

    verified = optimal & (gap <= GAP * objective) & (drift <= DRIFT)
    ray = jnp.where(move.wanted[None], move.direction, 0.0)
    brinks = total(pushed.improving.astype(float))
    return Outcome(point, objective, verified, slack, ray, brinks, nothing + passes)


def _slack(program: Program, tiling: Tiling, totals: Totals, basis: Basis, held: Program) -> Array:
    """Return a generic mix of the idle edges if it truly moves no row, and otherwise zero."""
    p = program.n_terms

    def check() -> Array:
        mix = jnp.where(basis.idle, np.sqrt(np.arange(2.0, p + 2) * np.pi)[:, None], 0.0)
        slack = combine(mix, basis.edges)
        direction = follow_keys(held, basis, slack, jnp.zeros(basis.keys.shape))

        def visit(tile: Program, _: Array, moved: Array) -> Array:
            return moved + total(tile.weights * jnp.abs(tile.fitted(direction)))

        moved = program.sweep(tiling, visit, jnp.zeros(program.n_lanes))
        return slack * (moved[None] <= STILL * totals.weight * total(jnp.abs(slack))[None])

    return lax.cond(basis.idle.any(), check, lambda: jnp.zeros(basis.idle.shape))
