"""Keeps the rows near a point, and folds the rest into the linear term.

A far row keeps its side of the fit, so its loss is linear (Portnoy and Koenker, 1997). The
certificate checks that on every row afterwards.
"""

from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver import selection
from quantinfer.engine.solver.approach import Guess
from quantinfer.engine.solver.edges import Totals
from quantinfer.engine.solver.lanes import keep, places, total
from quantinfer.engine.solver.nudging import nudges
from quantinfer.engine.solver.program import FEW_TERMS, Program, Tiling

# Rows kept on each side of each fixed effect.
NEIGHBOURS = 4


def everything(program: Program, start: Array, nudge: Array) -> tuple[Program, Totals]:
    """Return the whole program, nudged and measured from `start`."""
    measured = _measured(program, places(len(program.y)), start, nudge)
    return measured, Totals(total(program.weights)[None], program.transposed(program.weights))


def restrict(
    program: Program, tiling: Tiling, guess: Guess, nudge: Array, size: int
) -> tuple[Program, Totals, Array]:
    """Return the same on at most `size` rows near the guess, and which rows those are."""

    def visit(tile: Program, first: Array, found: Any) -> Any:
        gradient, weight, design, grades = found
        tile = _measured(tile, first + places(tiling.rows), guess.point, nudge)
        return (
            gradient - tile.transposed(tile.scores(tile.y)),
            weight + total(tile.weights)[None],
            design + tile.transposed(tile.weights),
            lax.dynamic_update_slice_in_dim(grades, _grades(tile, guess.inverse), first, 0),
        )

    width = max(values.shape[-1] for values in (program.x, program.weights, program.groups))
    nothing = jnp.zeros((1, width)), jnp.zeros((len(program.linear), width))
    blank = jnp.full((len(program.y), program.n_lanes), selection.UNWANTED, jnp.uint8)
    gradient, *totals, grades = program.sweep(tiling, visit, (program.linear, *nothing, blank))

    rows, present = selection.nearest(grades, tiling, size)
    near = _measured(program.rows(rows), rows, guess.point, nudge)
    near = near._replace(weights=jnp.where(present, near.weights, 0.0))
    linear = gradient + near.transposed(near.scores(near.y))
    return near._replace(linear=linear), Totals(*totals), rows


def _measured(program: Program, rows: Array, start: Array, nudge: Array) -> Program:
    nudged = program.y + nudges(program.y, rows, nudge)
    return program._replace(y=keep(nudged - program.fitted(start)))


def _grades(tile: Program, inverse: Array) -> Array:
    """A row is near if its residual is small against how far its fit may still move."""
    p = tile.n_terms
    single = tile._replace(x=tile.x.astype(jnp.float32))
    # That depends on the curvature, which takes p * p operations a row to use.
    if p <= FEW_TERMS and not tile.n_groups:
        trace = reduce(add, (inverse[j, j] for j in range(p)))
        moves = keep((inverse / trace[None, None]).astype(jnp.float32))
        reach = reduce(add, (jnp.square(single.fitted(move)) for move in moves))
    else:
        reach = keep(total(jnp.square(single.x), 0))
    grades = selection.grade(tile.y, reach + (p if tile.n_groups else 1e-30), tile.weights > 0)
    if not tile.n_groups:
        return grades
    # Each effect needs rows to move to on either side, however sparse its group is.
    sides = tile._replace(
        groups=keep(2 * tile.groups + (tile.y > 0)), linear=jnp.zeros((p + 2 * tile.n_groups, 1))
    )
    limits = selection.highest_limit(
        lambda limit: sides.group_sums((grades < sides.spread(limit)).astype(jnp.float32)),
        NEIGHBOURS,
        (sides.n_groups, tile.n_lanes),
    )
    return jnp.where(grades < sides.spread(limits), 0, grades)
