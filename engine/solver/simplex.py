"""Descent from vertex to vertex: long steps, steepest edges, rank-one updates.

The method is that of Barrodale and Roberts (1973), started from any point. The outcomes must have
been nudged apart, so that a residual is zero only on a row of the basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver import line_search
from quantinfer.engine.solver.edges import (
    STILL,
    Basis,
    Prices,
    Totals,
    centred_rows,
    follow_keys,
    price,
    price_effects,
)
from quantinfer.engine.solver.lanes import dot, fresh, keep, places, take
from quantinfer.engine.solver.program import Program

# Stands for a residual that is zero by chance, to keep its row out of the basis.
_TINY = 1e-200
# Orders flat edges after all that fall, and its square puts empty slots before both.
_FLOOR = 1e-30


class Walk(NamedTuple):
    basis: Basis
    residuals: Array  # (n, L)
    pivots: Array
    moving: Array


class Move(NamedTuple):
    """The edge to take next."""

    wanted: Array
    slot: Array
    by_key: Array  # the key of the slot's group leaves, and the slot's row becomes the key
    leaving: Array
    direction: Array  # (p + G, L)
    sign: Array
    length: Array
    descent: Array


def descend(
    program: Program,
    totals: Totals,
    max_pivots: Array,
    steps: int | Array,
    group_steps: int | Array,
) -> Walk:
    """Walk from the origin until no edge improves, or one falls for ever.

    A pivot leaves a lane that has stopped as it is, so such lanes need no masking.
    """
    p, width = program.n_terms, program.n_lanes
    residuals = program.y
    keys = jnp.zeros((0, width), jnp.int32)
    if program.n_groups:
        distances = jnp.where(program.weights > 0, jnp.abs(residuals), jnp.inf)
        keys, found = line_search.smallest(distances, line_search.by_group(program))
        residuals -= program.spread(take(residuals, keys))
        keys = jnp.where(found, keys, -1)
    residuals = _off_zero(residuals)
    if program.n_groups:
        residuals = jnp.where(program.spread(keys) == places(len(residuals)), 0.0, residuals)
    edges = jnp.broadcast_to(jnp.eye(p)[..., None], (p, p, width))
    basis = Basis(edges, jnp.full((p, width), -1, jnp.int32), jnp.zeros((p, width), bool), keys)

    def step(walk: Walk) -> Walk:
        if not program.n_groups:
            return _pivot(program, totals, walk, steps)
        shifted = _shift_effects(program, totals, walk, group_steps)
        pivoted = _pivot(program, totals, shifted, steps)
        return pivoted._replace(moving=shifted.moving | pivoted.moving)

    start = Walk(basis, residuals, jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda walk: walk.moving & (walk.pivots < max_pivots), step, start)


def next_move(program: Program, totals: Totals, basis: Basis, prices: Prices) -> Move:
    """Choose the steepest improving edge, but first any of an empty slot."""
    p = program.n_terms
    steepness = jnp.maximum(prices.descents, 0.0) / (prices.lengths * totals.weight)
    order = 1 / (steepness + _FLOOR) * jnp.where(prices.rows < 0, _FLOOR**2, 1.0)
    best, wanted = line_search.smallest(jnp.where(prices.improving, order, jnp.inf))
    by_key, sign = best >= p, take(prices.signs, best)
    slot = jnp.where(by_key, best - p, best)
    lifted = jnp.zeros(0)
    if program.n_groups:
        group = take(program.groups, take(basis.rows, slot))
        lifted = jnp.where(by_key[None] & (places(program.n_groups) == group[None]), sign, 0.0)
    edge = take(prices.edges.swapaxes(0, 1), best)
    direction = follow_keys(program, basis, sign[None] * edge, lifted)
    leaving, length, descent = (
        take(values, best) for values in (prices.rows, prices.lengths, prices.descents)
    )
    return keep(Move(wanted, slot, by_key, leaving, direction, sign, length, descent))


def _pivot(program: Program, totals: Totals, walk: Walk, steps: int | Array) -> Walk:
    basis, residuals = walk.basis, walk.residuals
    p = program.n_terms
    move = next_move(
        program, totals, basis, price(program, totals, basis, program.gradient(residuals))
    )
    rates = keep(program.fitted(move.direction))
    times = _meeting_times(program, residuals, rates, STILL * move.length[None])
    gains = program.weights * jnp.abs(rates)
    entering, found = keep(line_search.stopping_row(times, gains, move.descent, steps))
    pivoting = keep(move.wanted & found)[None]
    idling = (move.wanted & ~found & (move.leaving < 0) & (move.descent <= 0))[None]

    # A lane that does not pivot moves for no time, and no row of its own enters or leaves.
    time, rate = take(times, entering)[None], take(rates, entering)[None]
    time, joins, leaves = keep(
        (
            jnp.where(pivoting, time, 0.0),
            jnp.where(pivoting, entering[None], -1),
            jnp.where(pivoting, move.leaving[None], -1),
        )
    )
    index = places(len(residuals))
    held = ((residuals == 0) & (index != leaves)) | (index == joins)
    moved = fresh(jnp.where(held, 0.0, _off_zero(residuals - time * rates)))

    in_slot = places(p) == move.slot[None]
    edge = keep(move.direction[:p] / rate)[None]
    pulls = dot(basis.edges, centred_rows(program, basis, entering))
    edges = jnp.where(in_slot[:, None], edge, basis.edges - pulls[:, None] * edge)
    promoted = pivoting & move.by_key[None] & (basis.keys == move.leaving[None])
    basis = Basis(
        fresh(jnp.where(pivoting[None], edges, basis.edges)),
        jnp.where(pivoting & in_slot, entering[None], basis.rows),
        basis.idle | (idling & in_slot),
        jnp.where(promoted, take(basis.rows, move.slot)[None], basis.keys),
    )
    moving = (pivoting | idling).any()
    return Walk(basis, moved, walk.pivots + 1, moving)


def _shift_effects(program: Program, totals: Totals, walk: Walk, steps: int | Array) -> Walk:
    """Give a better key to every group that fills no slot, all at once."""
    basis, residuals = walk.basis, walk.residuals
    gradient = program.linear[program.n_terms :] - program.group_sums(program.scores(residuals))
    signs, descents = price_effects(program, totals, basis, gradient)
    times = _meeting_times(program, residuals, keep(program.spread(keep(signs))), 0.0)
    pool = line_search.by_group(program)
    entering, found = line_search.stopping_row(times, program.weights, descents, steps, pool)
    entering, found = keep((entering, found))
    keys = keep(jnp.where(found, entering, basis.keys))
    shifts = keep(program.spread(keep(jnp.where(found, take(residuals, entering), 0.0))))
    is_key = keep(program.spread(keys) == places(len(residuals)))
    moved = jnp.where(is_key, 0.0, _off_zero(residuals - shifts))
    return Walk(
        basis._replace(keys=keys),
        fresh(jnp.where(shifts == 0, residuals, moved)),
        walk.pivots,
        found.any(),
    )


def _meeting_times(program: Program, residuals: Array, rates: Array, still: Array | float) -> Array:
    """Return when the moving fit meets each row, or infinity if it never does."""
    met = (residuals * rates > 0) & (jnp.abs(rates) > still) & (program.weights > 0)
    return keep(jnp.where(met, residuals, jnp.inf) / jnp.where(met, rates, 1.0))


def _off_zero(residuals: Array) -> Array:
    return jnp.where(residuals == 0, _TINY, residuals)
