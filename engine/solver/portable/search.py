"""Guesses the optimal basis in float32, with a fixed number of pivots on a working set.

Nothing here needs to be right for the answer to be right. A search that meets a ray or a singular
design, or runs out of pivots or rows, ends on a basis that the certificate refuses.

Each row's side is kept in the sign of its residual, and changes only when a step passes the row.
So tied rows need no care: rounding moves them apart, and the certificate gets their sides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quantinfer.engine.solver.portable import edges
from quantinfer.engine.solver.portable.edges import Basis
from quantinfer.engine.solver.portable.rows import Rows, Totals, pick, row_hashes

# A step ends at one of this many rows that it meets first.
_MET = 4
# A residual below the first of these becomes up to the second, so that no two rows stay tied.
_ZERO, _NUDGE = 1e-13, 1e-8


class Search(NamedTuple):
    basis: Basis
    residuals: Array  # infinite on the basis and on rows of no weight, which no move can then meet
    gradient: Array


def search(rows: Rows, totals: Totals, gradient: Array, n_pivots: int) -> Search:
    """Walk from the origin, where the residuals are `rows.y` and the gradient is as given."""
    m = len(rows.x)
    basis = Basis(jnp.eye(m, dtype=np.float32), jnp.full(m, -1, np.int32), jnp.zeros(0, np.int32))
    residuals = jnp.where(rows.weights > 0, _signed(rows.y, rows.y < 0), np.inf)
    state = Search(basis, residuals, gradient)
    if rows.n_runs:
        state = _first_keys(rows, state)

    def step(_: int, state: Search) -> Search:
        """Shift the fixed effects, if there are any, and then make one pivot."""
        return _pivot(rows, totals, _shift_effects(rows, totals, state) if rows.n_runs else state)

    return lax.fori_loop(0, n_pivots, step, state)


def _pivot(rows: Rows, totals: Totals, state: Search) -> Search:
    """Follow the steepest edge past the rows that leave it falling, and enter the next."""
    basis, residuals, gradient = state
    move = edges.steepest(rows, totals, basis, edges.price(rows, totals, basis, gradient))
    rates = rows.fitted(move.direction)
    rates = jnp.where(jnp.abs(rates) > edges.still(rates) * move.length, rates, 0)
    met, exists = _first_met(rates / residuals)

    # The step passes rows for as long as the objective still falls beyond them. XLA fuses this work
    # on scalars into half the launches that it makes for a vector of the rows.
    index, falls = lax.iota(np.int32, len(rates)), move.descent
    sinks = (move.leaving >= 0) & (move.sign > 0)
    changes = rows.take(move.leaving).weighted_row(len(gradient)) * sinks
    reached, passed, entering = exists[0], jnp.zeros(len(rates), bool), met[0]
    for row, another in zip(met, [*exists[1:], jnp.bool_(False)], strict=True):
        own, rate = rows.take(row), pick(rates, row)
        falls -= own.weights * jnp.abs(rate)
        passes = reached & another & (falls > 0)
        # The fit rises past a row, which is then below it, or falls to one, which then is not.
        change = jnp.where(rate > 0, passes.astype(np.float32), -reached.astype(np.float32))
        changes += change * own.weighted_row(len(gradient))
        passed |= (index == row) & passes
        entering, reached = jnp.where(reached, row, entering), passes
    rate = pick(rates, entering)
    time = pick(residuals, entering) / rate

    leaves = index == move.leaving
    below = jnp.where(leaves, sinks, (residuals < 0) != passed)
    moved = _signed(jnp.where(leaves, time, residuals - time * rates), below)
    after = Search(
        edges.exchanged(rows, basis, move, entering, rate),
        jnp.where(index == entering, np.inf, moved),
        gradient + changes,
    )
    moving = move.improving & exists[0]
    return jax.tree.map(lambda new, old: jnp.where(moving, new, old), after, state)


def _first_keys(rows: Rows, state: Search) -> Search:
    """Move each group's effect to the group's nearest row."""
    keys, found = _nearest_in_groups(rows, jnp.abs(state.residuals))
    falls = found & (pick(state.residuals, keys) < 0)
    unkeyed = state._replace(basis=state.basis._replace(keys=jnp.full_like(keys, -1)))
    return _rekeyed(rows, unkeyed, keys, found, rises=~falls)


def _shift_effects(rows: Rows, totals: Totals, state: Search) -> Search:
    """Move every effect that can improve on its own to the next row of its group."""
    signs, _ = edges.price_effects(rows, totals, state.basis, state.gradient)
    distances = state.residuals * _by_row(rows, signs)
    keys, found = _nearest_in_groups(rows, jnp.where(distances > 0, distances, np.inf))
    return _rekeyed(rows, state, keys, found, rises=signs > 0)


def _rekeyed(rows: Rows, state: Search, keys: Array, wanted: Array, rises: Array) -> Search:
    """Move the `wanted` effects to new keys, with no row between those and the old ones."""
    basis, residuals, gradient = state
    leaving, entering = jnp.where(wanted, basis.keys, -1), jnp.where(wanted, keys, -1)
    shifts = _by_row(rows, jnp.where(wanted, pick(residuals, keys), 0))
    index = lax.iota(np.int32, len(residuals))
    leaves = index == _by_row(rows, leaving)
    below = jnp.where(leaves, _by_row(rows, rises), residuals < 0)
    moved = _signed(jnp.where(leaves, shifts, residuals - shifts), below)
    # A rising effect leaves its old key below the fit, and a falling one takes its new key from it.
    crossing = jnp.where(rises, leaving, entering)
    changed = rows.take(crossing).in_runs(rows.n_runs)
    changes = jnp.where(crossing >= 0, jnp.where(rises, changed.weights, -changed.weights), 0)
    return Search(
        basis._replace(keys=jnp.where(wanted, keys, basis.keys)),
        jnp.where(index == _by_row(rows, entering), np.inf, moved),
        gradient + changed.transposed(changes, len(gradient)),
    )


def _by_row(rows: Rows, by_group: Array) -> Array:
    """Repeat a value of each group over its run of rows."""
    return by_group.repeat(len(rows.y) // rows.n_runs)


def _nearest_in_groups(rows: Rows, distances: Array) -> tuple[Array, Array]:
    """Return the row of each group at the least distance, and whether that is finite."""
    by_group = distances.reshape(rows.n_runs, -1)
    firsts = by_group.shape[1] * np.arange(rows.n_runs, dtype=np.int32)
    return lax.argmin(by_group, 1, np.int32) + firsts, by_group.min(1) < np.inf


def _signed(residuals: Array, below: Array) -> Array:
    """Return the residuals on the given sides of the fit, and none of them zero."""
    sizes = jnp.abs(residuals)
    sizes = jnp.where(sizes < _ZERO, _NUDGE * row_hashes(len(sizes), np.float32), sizes)
    return jnp.where(below, -sizes, sizes)


def _first_met(urgencies: Array) -> tuple[list[Array], list[Array]]:
    """Return the rows of the `_MET` greatest urgencies in order, and whether each is positive.

    An urgency is the inverse of the time at which the moving fit meets a row. Positive floats are
    ordered as their bits are, so with the row's number written over the last bits, one reduction
    that merges short ordered lists of integers finds them all.
    """
    mask = (1 << (len(urgencies) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(jnp.where(urgencies > 0, urgencies, 0), np.int32)
    tagged = (bits & ~mask) | lax.iota(np.int32, len(bits))
    lists = [tagged] + [jnp.zeros_like(tagged)] * (_MET - 1)
    first = lax.reduce(lists, [np.int32(0)] * _MET, _merged, [0])
    return [each & mask for each in first], [each > mask for each in first]


def _merged(a: list[Array], b: list[Array]) -> list[Array]:
    """Return the greatest entries of two descending lists, in order."""
    merged = []
    for k in range(len(a)):
        # The entry of rank k has i entries of one list above it, and the others from the other.
        entry = lax.max(a[k], b[k])
        for i in range(k):
            entry = lax.max(entry, lax.min(a[i], b[k - 1 - i]))
        merged.append(entry)
    return merged
