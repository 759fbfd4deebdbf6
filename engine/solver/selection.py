"""Finds each lane's nearest rows without a sort.

Distances are graded in one byte by their logarithm. A bisection finds the grade under which enough
rows lie, and counting bits finds where they are.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.lanes import fresh, keep, places, take, total
from quantinfer.engine.solver.program import Tiling

# The grade of a row that is never chosen.
UNWANTED = 255
# There are four grades an octave, so they reach from 2 ** -48 to 2 ** 16.
_GRADE_OF_ONE = 192
_WORD = 32
# Up to this many words, comparing with them all beats a binary search.
_FEW_WORDS = 32
# This many grades stay in cache without tiles.
_ONE_TILE = 2**16


def grade(residuals: Array, squared_reach: Array, wanted: Array) -> Array:
    """Grade |residual| / reach from 1 up. A float's bits are nearly its logarithm."""
    logarithms = _bits(jnp.abs(residuals)) - (_bits(squared_reach) >> 1) - (127 << 22)
    grades = jnp.clip((logarithms >> 21) + _GRADE_OF_ONE, 1, UNWANTED - 1)
    return jnp.where(wanted, grades, UNWANTED).astype(jnp.uint8)


def highest_limit(count: Callable[[Array], Array], most: int, shape: tuple[int, ...]) -> Array:
    """Bisect for the highest grade that has no more than `most` rows under it."""

    def refine(step: Array, limit: Array) -> Array:
        trial = limit | (128 >> step).astype(jnp.uint8)
        return jnp.where(count(trial) <= most, trial, limit)

    return lax.fori_loop(0, 8, refine, jnp.zeros(shape, jnp.uint8))


def nearest(grades: Array, tiling: Tiling, size: int) -> tuple[Array, Array]:
    """Return (size, L) rows of the lowest grades, and which of those entries hold a row."""
    n, width = grades.shape
    if grades.size <= _ONE_TILE:
        tiling = tiling._replace(rows=n)

    def count(limit: Array) -> Array:
        def visit(first: Array, under: Array) -> Array:
            return under + total((tiling.cut(grades, first) < limit[None]).astype(jnp.float32))

        return tiling.over(n, visit, jnp.zeros(width, jnp.float32))

    limit = highest_limit(count, size, (width,))

    def pack(first: Array, words: Array) -> Array:
        marked = tiling.cut(grades, first).reshape(-1, _WORD, width) < limit[None, None]
        bits = jnp.uint32(1) << places(_WORD).astype(jnp.uint32)
        packed = keep(total(fresh(jnp.where(marked, bits[None], 0))))
        return lax.dynamic_update_slice_in_dim(words, packed, first // _WORD, 0)

    words = tiling.over(n, pack, jnp.zeros((n // _WORD, width), jnp.uint32))
    return keep(_positions(words, size))


def _positions(words: Array, size: int) -> tuple[Array, Array]:
    """Return the positions of the first `size` bits that are set, and which entries hold one."""
    counts = lax.population_count(words).astype(jnp.int32)
    ranks = places(size)
    if len(words) <= _FEW_WORDS:
        earlier = places(len(words))[None] <= places(len(words))[:, None]
        ends = keep(total(jnp.where(earlier, counts[None], 0)))
        word_of = keep(total((ends[None] <= ranks[:, None]).astype(jnp.int32)))
    else:
        ends = jnp.cumsum(counts, 0)
        search = partial(jnp.searchsorted, v=ranks[:, 0], side="right")
        word_of = keep(jax.vmap(search, 1, 1)(ends).astype(jnp.int32))
    word, before = take(words, word_of), ranks - take(ends - counts, word_of)
    place = jnp.zeros_like(word)
    for step in (16, 8, 4, 2, 1):
        below = lax.population_count(word << (_WORD - place - step)).astype(jnp.int32)
        place += jnp.where(below <= before, jnp.uint32(step), 0)
    present = ranks < ends[-1:]
    return jnp.where(present, word_of * _WORD + place.astype(jnp.int32), 0), present


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
