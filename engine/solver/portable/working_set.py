"""Chooses the rows nearest a fit without a sort, from counts and packed bits."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quantinfer.engine.solver.portable.rows import Rows, sums

# A row's grade is one byte: the leading bits of its distance as a float32, which make 4 steps an
# octave from 2⁻²⁶ of the outcome's spread, and last of all its side.
_DROPPED_BITS, _LOWEST_STEP, _HIGHEST_STEP = 21, (127 - 26) * 4, 126
_NO_WEIGHT = 255


class WorkingSet(NamedTuple):
    members: Array  # (size,) rows, in a run for each group
    filled: Array  # (size,): whether each place holds a member
    outside: Array  # (n,): marks the other rows
    below: Array  # (n,): the side of every row


def nearest(rows: Rows, point: Array, size: int) -> WorkingSet:
    """Return up to `size` rows nearest the fit. With groups, each has an equal part of them."""
    n_runs, residuals = max(rows.n_runs, 1), rows.residuals(point)
    if not rows.n_runs:
        # A move of the coefficients changes a row's fit in proportion to the row's length.
        residuals *= lax.rsqrt(jnp.square(rows.x).sum(0) + 1e-30)
    steps = (lax.bitcast_convert_type(jnp.abs(residuals), np.int32) >> _DROPPED_BITS) - _LOWEST_STEP
    grades = 2 * jnp.clip(steps, 0, _HIGHEST_STEP) + (residuals < 0)
    grades = jnp.where(rows.weights > 0, grades, _NO_WEIGHT).astype(np.uint8).reshape(n_runs, -1)
    # They must be stored, since grades that were computed again could differ by rounding.
    grades = lax.optimization_barrier(grades)

    room, length = size // n_runs, grades.shape[1]
    chosen = grades < _limit(grades, room)[:, None]
    places, filled = _positions(chosen, room)
    members = places + length * np.arange(n_runs, dtype=np.int32)[:, None]
    return WorkingSet(members.ravel(), filled.ravel(), ~chosen.ravel(), grades.ravel() & 1 == 1)


def _limit(grades: Array, room: int) -> Array:
    """Return for each run the highest grade with no more than `room` rows below it."""

    def narrow(turn: Array, limit: Array) -> Array:
        """Settle the next two bits of the limit, by counting the rows below three trial grades."""
        # Each turn settles two of the grade's eight bits.
        step = (64 >> 2 * turn).astype(np.uint8)
        trials = limit[:, None] + step * np.arange(1, 4, dtype=np.uint8)[None]
        counts = (grades[:, None] < trials[..., None]).sum(-1, dtype=np.int32)
        return limit + step * (counts <= room).sum(1, dtype=np.uint8)

    return lax.fori_loop(0, 4, narrow, jnp.zeros(len(grades), np.uint8))


def _positions(marks: Array, room: int) -> tuple[Array, Array]:
    """Return where the first `room` marks of each run lie, and whether there are so many."""
    bits = math.gcd(marks.shape[1], 32)
    words = marks.reshape(len(marks), -1, bits).astype(np.uint32)
    words = (words << lax.broadcasted_iota(np.uint32, words.shape, 2)).sum(-1, dtype=np.uint32)
    counts = lax.population_count(words).astype(np.int32)
    ends, wanted = counts.cumsum(1), np.arange(room, dtype=np.int32)[None]
    # The words that end before a wanted mark, the marks in them, and the word that holds it.
    earlier = ends[:, None] <= wanted[..., None]
    holds = ~earlier & ((ends - counts)[:, None] <= wanted[..., None])
    word, skipped, own = sums(
        [earlier.astype(np.int32), earlier * counts[:, None], holds * words[:, None]]
    )
    filled, rank = word < words.shape[1], (wanted - skipped).astype(np.uint32)
    # Bisect the word for its set bit of that rank.
    at = jnp.zeros_like(own)
    for width in (16, 8, 4, 2, 1):
        lower = lax.population_count((own >> at) & np.uint32(2**width - 1))
        at, rank = jnp.where(rank >= lower, at + width, at), rank - lower * (rank >= lower)
    return jnp.where(filled, word * bits + at.astype(np.int32), 0), filled
