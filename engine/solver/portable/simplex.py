"""Descent from vertex to vertex: long steps, steepest edges, rank-one updates.

The method is that of Barrodale and Roberts (1973), started from any point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.portable import line_search
from quantinfer.engine.solver.portable.edges import Basis, price, price_effects
from quantinfer.engine.solver.portable.rows import Rows, Totals
from quantinfer.engine.solver.program import LEVEL, MARGIN, STILL

# Stands for a residual that is zero by chance, to keep its row on one side.
_TINY = 1e-200


class Bound(NamedTuple):
    """The share of the linear term at which the program is just bounded; see ../added_row.py."""

    factor: Array  # that the program is solved with
    share: Array
    ray: Array

    def lowered(self, wanted: Array, share: Array, ray: Array) -> "Bound":
        # Along a level ray every point is optimal, so the draw need not run at all.
        share = jnp.where(share > 1 - LEVEL, 1.0, share)
        lower = Bound(share * (1 - MARGIN), share, ray * (share < 1))
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), lower, self)


class Walk(NamedTuple):
    basis: Basis
    residuals: Array  # nudged; infinite on the basis, which no move can then meet
    bound: Bound
    pivots: Array
    moving: Array


class Effort(NamedTuple):
    """What can change between attempts with no new compilation."""

    approach_steps: Any
    max_pivots: Any
    steps: Any  # of the line search
    group_steps: Any  # of each effect's line search
    nudge: Any


def bound_by_effects(totals: Totals, linear: Array) -> Bound:
    """The ray of one fixed effect needs no search. It wins a tie with any found later."""
    rises = jnp.where(linear > 0, totals.quantile, 1 - totals.quantile) * totals.sums
    strain = jnp.where(rises > 0, jnp.abs(linear) / rises, 0.0).at[: len(totals.tie_break)].set(0)
    ray = -jnp.sign(linear) * (jnp.arange(len(linear)) == strain.argmax())
    whole = Bound(jnp.ones(()), jnp.ones(()), jnp.zeros_like(linear))
    return whole.lowered(strain.max() > 1 - LEVEL, 1 / strain.max(), ray)


def descend(
    rows: Rows,
    totals: Totals,
    linear: Array,
    bound: Bound,
    start: Array,
    effort: Effort,
    complete: bool,
) -> Walk:
    """Walk until no edge improves, or no row stops one.

    If the rows are `complete`, such an edge shows the design singular or the program unbounded.
    """
    m, width = len(totals.tie_break), len(start)
    basis = Basis(
        jnp.eye(m), jnp.full(m, -1, int), jnp.zeros(m, bool), jnp.zeros(0, int), jnp.eye(m)
    )
    residuals = jnp.where(rows.weights > 0, rows.residuals(start), jnp.inf)
    if width > m:
        groups = basis.groups(rows)
        pool = line_search.by_group(groups, width - m)
        keys, found = line_search.smallest(jnp.abs(residuals), pool)
        basis = basis._replace(keys=jnp.where(found, keys, -1))
        residuals -= jnp.where(found, residuals[keys], 0.0)[groups]
        residuals = _put(residuals, basis.keys, jnp.inf)

    def gradient(walk: Walk) -> Array:
        own = rows.gradient(totals.quantile, walk.residuals < 0, width)
        return own + walk.bound.factor * linear

    def step(walk: Walk) -> Walk:
        walk = walk._replace(moving=jnp.bool_(False), pivots=walk.pivots + 1)
        if width > m:
            walk = _shift_effects(rows, totals, walk, gradient(walk), effort.group_steps)
        return _pivot(rows, totals, walk, gradient(walk), linear, effort.steps, complete)

    first = Walk(basis, residuals, bound, jnp.zeros(()), jnp.bool_(True))
    return lax.while_loop(lambda walk: walk.moving & (walk.pivots < effort.max_pivots), step, first)


def _pivot(
    rows: Rows,
    totals: Totals,
    walk: Walk,
    gradient: Array,
    linear: Array,
    steps: Array,
    complete: bool,
) -> Walk:
    basis, residuals, bound = walk.basis, walk.residuals, walk.bound
    m = len(basis.slots)
    prices = price(rows, totals, basis, gradient)
    # The steepest edge, but first any of an empty slot.
    steepness = jnp.maximum(prices.descents, 0.0) / (prices.lengths * totals.weight) + 1e-30
    steepness *= jnp.where(prices.leaving < 0, 1e60, 1.0)
    best = jnp.where(prices.improving, steepness, 0.0).argmax()
    edge, leaving, length, sign, descent, wanted = (field[best] for field in prices)
    slot, lifted = best % m, (best >= m) & (basis.keys == leaving)
    direction = sign * basis.follow_keys(rows, edge, lifted.astype(float))
    rates = rows.fitted(direction)
    gains = rows.weights * jnp.abs(rates)
    times = _meeting_times(residuals, rates, STILL * length)
    entering, found = line_search.stopping_row(times, gains, descent, steps)

    time = times[entering]
    moved = _put(residuals - time * rates, leaving, -sign * (time + _TINY))
    unit = direction[:m] / rates[entering]
    pulls = basis.edges @ basis.centred(rows, entering[None])[0]
    exchanged = Basis(
        (basis.edges - jnp.outer(pulls, unit)).at[slot].set(unit),
        basis.slots.at[slot].set(entering),
        basis.idle,
        jnp.where(lifted, basis.slots[slot], basis.keys),
        basis.blind,
    )
    moving = wanted & found
    basis, residuals = jax.tree.map(
        lambda new, old: jnp.where(moving, new, old),
        (exchanged, moved.at[entering].set(jnp.inf)),
        (basis, residuals),
    )
    if complete:
        rise, fall = gains @ jnp.abs((rates > 0) - totals.quantile), -linear @ direction
        still = jnp.maximum(gains.sum(), jnp.abs(fall)) <= STILL * length * totals.weight
        idle = wanted & ~found & still & (leaving < 0)
        falls = wanted & ~found & ~still & (rise > 0)
        falls &= bound.factor * fall > rise * (1 - MARGIN / 2)
        basis = basis.idled(idle, slot)
        bound, moving = bound.lowered(falls, rise / fall, direction), moving | idle | falls
    return Walk(basis, residuals, bound, walk.pivots, walk.moving | moving)


def _shift_effects(rows: Rows, totals: Totals, walk: Walk, gradient: Array, steps: Array) -> Walk:
    """Give a better key to every group that fills no slot, all at once."""
    basis, residuals, groups = walk.basis, walk.residuals, walk.basis.groups(rows)
    signs, descents = price_effects(rows, totals, basis, gradient)
    times = _meeting_times(residuals, signs[groups], 0.0)
    pool = line_search.by_group(groups, len(signs))
    entering, found = line_search.stopping_row(times, rows.weights, descents, steps, pool)
    shifts, leaving = jnp.where(found, residuals[entering], 0.0), jnp.where(found, basis.keys, -1)
    moved = _put(residuals - shifts[groups], leaving, -shifts - signs * _TINY)
    basis = basis._replace(keys=jnp.where(found, entering, basis.keys))
    return Walk(basis, _put(moved, basis.keys, jnp.inf), walk.bound, walk.pivots, found.any())


def _meeting_times(residuals: Array, rates: Array, still: Array | float) -> Array:
    """Return when the moving fit meets each row, or infinity if it never does."""
    met = ((residuals < 0) == (rates < 0)) & (jnp.abs(rates) > still)
    return jnp.where(met, jnp.abs(residuals / rates), jnp.inf)


def _put(values: Array, index: Array, new: Array | float) -> Array:
    """Set the entries at `index`, other than where it is -1."""
    return values.at[index].set(new, mode="drop", wrap_negative_indices=False)
