"""Descent from vertex to vertex in float64, on all rows and for as long as it takes.

The method is that of Barrodale and Roberts (1973), started from any point: long steps, steepest
edges and rank-one updates. Unlike `search.py`, it finds rays and singular directions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quantinfer.engine.solver.portable import edges, line_search
from quantinfer.engine.solver.portable.bound import Bound
from quantinfer.engine.solver.portable.edges import Basis
from quantinfer.engine.solver.portable.rows import Rows, Totals
from quantinfer.engine.solver.program import MARGIN, STILL

# Stands for a residual that is zero by chance, to keep its row on one side.
_TINY = 1e-200


class Singular(NamedTuple):
    """The directions in which no row moves. Each is the edge of an empty slot."""

    idle: Array  # (m,): marks those slots
    # (m, m): projects their edges out, so that no ranking depends on which slots they are in.
    projector: Array

    def widened(self, wanted: Array, basis: Basis, slot: Array) -> "Singular":
        """Add a slot's edge, if that is `wanted`."""
        edge = self.projector @ basis.edges[slot]
        removed = jnp.where(wanted, jnp.outer(edge, edge) / (edge @ edge), 0.0)
        return Singular(self.idle.at[slot].max(wanted), self.projector - removed)

    def blinded(self, totals: Totals) -> Totals:
        """Project the tie-break off the directions in which no row moves."""
        return totals._replace(tie_break=self.projector @ totals.tie_break)


class Walk(NamedTuple):
    basis: Basis
    residuals: Array  # infinite on the basis, which no move can then meet
    singular: Singular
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


def descend(
    rows: Rows, totals: Totals, linear: Array, bound: Bound, start: Array, effort: Effort
) -> Walk:
    """Walk until no edge improves. Only the rows of a basis may lie on its fit, so nudge them."""
    m, width = len(totals.tie_break), len(start)
    basis = Basis(jnp.eye(m), jnp.full(m, -1, int), jnp.zeros(0, int))
    residuals = jnp.where(rows.weights > 0, rows.residuals(start), jnp.inf)
    if width > m:
        groups = rows.places[-1] - m
        pool = line_search.by_group(groups, width - m)
        keys, found = line_search.smallest(jnp.abs(residuals), pool)
        basis = basis._replace(keys=jnp.where(found, keys, -1))
        residuals -= jnp.where(found, residuals[keys], 0.0)[groups]
        residuals = _put(residuals, basis.keys, jnp.inf)

    def gradient(walk: Walk) -> Array:
        """Return the objective's gradient at the walk's vertex."""
        own = rows.gradient(totals.quantile, walk.residuals < 0, width)
        return own + walk.bound.factor * linear

    def step(walk: Walk) -> Walk:
        """Shift the fixed effects, if there are any, and then make one pivot."""
        walk = walk._replace(moving=jnp.bool_(False), pivots=walk.pivots + 1)
        if width > m:
            walk = _shift_effects(rows, totals, walk, gradient(walk), effort.group_steps)
        return _pivot(rows, totals, walk, gradient(walk), linear, effort.steps)

    regular = Singular(jnp.zeros(m, bool), jnp.eye(m))
    first = Walk(basis, residuals, regular, bound, jnp.zeros(()), jnp.bool_(True))
    return lax.while_loop(lambda walk: walk.moving & (walk.pivots < effort.max_pivots), step, first)


def _pivot(
    rows: Rows, totals: Totals, walk: Walk, gradient: Array, linear: Array, steps: Array
) -> Walk:
    """Follow the steepest edge to its lowest point, or record why it has none."""
    basis, residuals, singular, bound = walk[:4]
    prices = edges.price(rows, singular.blinded(totals), basis, gradient, singular.idle)
    move = edges.steepest(rows, totals, basis, prices)
    rates = rows.fitted(move.direction)
    gains = rows.weights * jnp.abs(rates)
    times = _meeting_times(residuals, rates, STILL * move.length)
    entering, found = line_search.stopping_row(times, gains, move.descent, steps)

    time, moving = times[entering], move.improving & found
    moved = _put(residuals - time * rates, move.leaving, -move.sign * (time + _TINY))
    exchanged = edges.exchanged(rows, basis, move, entering, rates[entering])
    basis, residuals = jax.tree.map(
        lambda new, old: jnp.where(moving, new, old),
        (exchanged, moved.at[entering].set(np.inf)),
        (basis, residuals),
    )

    # An edge that no row stops shows the design singular, or the program unbounded.
    endless = move.improving & ~found
    rise, fall = gains @ jnp.abs((rates > 0) - totals.quantile), -linear @ move.direction
    still = jnp.maximum(gains.sum(), jnp.abs(fall)) <= STILL * move.length * totals.weight
    idle = endless & still & (move.leaving < 0)
    falls = endless & ~still & (rise > 0) & (bound.factor * fall > rise * (1 - MARGIN / 2))
    singular = singular.widened(idle, basis, move.slot)
    bound = bound.lowered(falls, rise / fall, move.direction)
    return Walk(basis, residuals, singular, bound, walk.pivots, walk.moving | moving | idle | falls)


def _shift_effects(rows: Rows, totals: Totals, walk: Walk, gradient: Array, steps: Array) -> Walk:
    """Give a better key to every group that fills no slot, all at once."""
    basis, residuals, groups = walk.basis, walk.residuals, rows.places[-1] - len(walk.basis.slots)
    signs, descents = edges.price_effects(rows, totals, basis, gradient)
    times = _meeting_times(residuals, signs[groups], 0.0)
    pool = line_search.by_group(groups, len(signs))
    entering, found = line_search.stopping_row(times, rows.weights, descents, steps, pool)
    shifts, leaving = jnp.where(found, residuals[entering], 0.0), jnp.where(found, basis.keys, -1)
    moved = _put(residuals - shifts[groups], leaving, -shifts - signs * _TINY)
    basis = basis._replace(keys=jnp.where(found, entering, basis.keys))
    residuals = _put(moved, basis.keys, jnp.inf)
    return walk._replace(basis=basis, residuals=residuals, moving=found.any())


def _meeting_times(residuals: Array, rates: Array, still: Array | float) -> Array:
    """Return when the moving fit meets each row, or infinity if it never does."""
    met = ((residuals < 0) == (rates < 0)) & (jnp.abs(rates) > still)
    return jnp.where(met, jnp.abs(residuals / rates), jnp.inf)


def _put(values: Array, index: Array, new: Array | float) -> Array:
    """Set the entries at `index`, other than where it is -1."""
    return values.at[index].set(new, mode="drop", wrap_negative_indices=False)
