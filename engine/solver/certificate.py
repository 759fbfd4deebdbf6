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
from quantinfer.engine.solver.program import Program, take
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
    point: Array  # (p + G,)
    objective: Array  # without the linear term
    verified: Array
    slack: Array  # (p,): a generic direction in which the design is singular, or zero
    ray: Array  # (p + G,): an edge that still improves, or zero
    brinks: Array  # how many edges would improve if the linear term grew by twice the margin
    passes: Array  # over the design, for benchmarks

    @staticmethod
    def blank(count: int, n_terms: int, width: int) -> "Outcome":
        """Return room for the outcomes of a batch, none of them verified."""
        fields: dict[str, Any] = {
            "point": np.zeros((count, width)),
            "objective": np.zeros(count),
            "verified": np.zeros(count, bool),
            "slack": np.zeros((count, n_terms)),
            "ray": np.zeros((count, width)),
            "brinks": np.zeros(count, np.int32),
            "passes": np.zeros(count),
        }
        return Outcome(**fields)


def certify(
    program: Program, nudges: Array, totals: Totals, basis: Basis, start: Array, passes: Array
) -> Outcome:
    """Solve for the vertex of the true outcomes, and check it by linear programming duality.

    The nudged residuals put each row on a side, also a row that ties. Those sides are a dual
    solution if no edge improves, and the gap is the loss on rows that truly lie on the other side.
    """
    p = program.n_terms
    point = _vertex(program, basis, start)
    fitted = program.fitted(point)
    residuals = program.y - fitted
    nudged = residuals + nudges - program.fitted(interpolate(program, basis, nudges))
    index = jnp.concatenate([basis.rows, basis.keys])
    index = jnp.where(index < 0, nudged.size, index)
    nudged = jnp.where(nudged == 0, 1.0, nudged).at[index].set(0.0, mode="drop")

    slack = _slack(program, totals, basis)
    basis = basis._replace(idle=basis.idle & slack.any())
    scores = program.scores(nudged)
    gradient = program.linear - program.transposed(scores)
    prices = price(program, totals, basis, gradient)
    move = next_move(program, totals, basis, prices)
    optimal = ~move.wanted
    pushed = price(program, totals, basis, gradient + 2 * MARGIN * program.linear)
    if program.n_groups:
        optimal &= ~price_effects(program, totals, basis, gradient[p:])[0].any()
        optimal &= ((basis.keys >= 0) | (totals.design[p:] == 0)).all()

    losses = program.scores(residuals) * residuals
    objective = losses.sum()
    sizes = jnp.abs(program.y) + jnp.abs(point[:p]).sum() + jnp.abs(fitted)
    noise = jnp.abs(residuals) <= ROUNDING * sizes
    gap = jnp.where(noise, 0.0, losses - scores * residuals).sum()

    filled = basis.rows >= 0
    products = (basis.edges[:, :, None] * centred_rows(program, basis, basis.rows)[None]).sum(1)
    drift = jnp.where(filled[None, :], jnp.abs(products - jnp.eye(p)), 0.0).max()

    verified = optimal & (gap <= GAP * objective) & (drift <= DRIFT)
    ray = jnp.where(move.wanted, move.direction, 0.0)
    brinks = pushed.improving.sum(dtype=jnp.int32)
    return Outcome(point, objective, verified, slack, ray, brinks, passes)


def _slack(program: Program, totals: Totals, basis: Basis) -> Array:
    """Return a generic mix of the idle edges if it truly moves no row, and otherwise zero."""
    mix = jnp.where(basis.idle, np.sqrt(np.arange(2.0, program.n_terms + 2) * np.pi), 0.0)
    slack = (basis.edges * mix[:, None]).sum(0)

    def check(state: tuple[Array, Array]) -> tuple[Array, Array]:
        direction = follow_keys(program, basis, state[1], jnp.zeros(program.n_groups))
        moved = (program.weights * jnp.abs(program.fitted(direction))).sum()
        return jnp.bool_(False), state[1] * (moved <= STILL * totals.weight * jnp.abs(slack).sum())

    # Under vmap a loop of at most one turn, unlike a condition, is skipped when no lane needs it.
    return lax.while_loop(lambda state: state[0], check, (basis.idle.any(), slack))[1]


def _vertex(program: Program, basis: Basis, start: Array) -> Array:
    """Solve the basis rows' equations, twice, since the second pass removes the first's error."""
    p = program.n_terms
    index = jnp.concatenate([basis.rows, basis.keys])
    rows = program._replace(
        x=take(program.x, index),
        y=take(program.y, index),
        groups=take(program.groups, index) if program.n_groups else program.groups,
    )
    places = jnp.where(index < 0, -1, jnp.arange(index.size))
    local = basis._replace(rows=places[:p], keys=places[p:])
    point = start
    for _ in range(2):
        point += interpolate(rows, local, rows.y - rows.fitted(point))
    return point
