"""Keeps the rows near a point, and folds the rest into the linear term.

A far row keeps its side of the fit, so its loss is linear (Portnoy and Koenker, 1997). The
certificate checks that on every row afterwards.
"""

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.line_search import WHOLE, Reduction, by_group
from quantinfer.engine.solver.program import FEW_TERMS, Program, take

WORD = 32
# Rows kept on each side of each fixed effect.
NEIGHBOURS = 4
_INFINITE = 0x7F800000


def restrict(program: Program, inverse: Array, size: int) -> tuple[Program, Array]:
    """Return the program on at most `size` rows near the origin, and which rows those are."""
    # A row is near if its residual is small against how far its fit may still move. That depends
    # on the curvature, which takes p * p operations a row to use.
    moves = program.x
    if program.n_terms <= FEW_TERMS and not program.n_groups:
        moves = (inverse / jnp.trace(inverse)) @ moves
    reach = jnp.sqrt(jnp.square(moves).sum(0) + (program.n_terms if program.n_groups else 1e-30))
    distances = jnp.where(program.weights > 0, jnp.abs(program.y) / reach, jnp.inf)
    bits = lax.bitcast_convert_type(distances.astype(jnp.float32), jnp.int32)
    if program.n_groups:
        # Each effect needs rows to move to on either side, however sparse its group is.
        sides = program._replace(
            groups=2 * program.groups + (program.y > 0),
            linear=jnp.zeros(program.n_terms + 2 * program.n_groups),
        )
        bits = jnp.where(
            _smallest(bits, NEIGHBOURS, by_group(sides), 2 * program.n_groups), 0, bits
        )
    rows, present = _positions(_smallest(bits, size, WHOLE, ()), size)
    near = program._replace(
        x=take(program.x, rows),
        y=take(program.y, rows),
        weights=jnp.where(present, take(program.weights, rows), 0.0),
        groups=take(program.groups, rows) if program.n_groups else program.groups,
    )
    linear = program.gradient(program.y) + near.transposed(near.scores(near.y))
    return near._replace(linear=linear), rows


def _smallest(bits: Array, most: int, pool: Reduction, shape: int | tuple[()]) -> Array:
    """Mark up to `most` of the smallest finite distances in each pool, by bisection on their bits.

    The first ten bits are the exponent and two more, so the limit is found to a fifth.
    """

    def refine(step: Array, limit: Array) -> Array:
        trial = limit | (1 << (30 - step)).astype(jnp.int32)
        fits = pool.total((bits < pool.spread(trial)).astype(jnp.float32)) <= most
        return jnp.where(fits, trial, limit)

    limit = lax.fori_loop(0, 10, refine, jnp.zeros(shape, jnp.int32))
    return bits < pool.spread(jnp.minimum(limit, _INFINITE))


def _positions(marked: Array, size: int) -> tuple[Array, Array]:
    """Return the positions of the marks, and which entries hold one.

    Marks are packed into words, so that the running count and its search are 32 times shorter.
    """
    places = jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32)
    words = jnp.where(marked.reshape(-1, WORD), places[None, :], 0).sum(1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(counts)
    ranks = jnp.arange(size, dtype=jnp.int32)
    method = "compare_all" if words.size <= 256 else "scan"
    word_of = jnp.searchsorted(ends, ranks, side="right", method=method).astype(jnp.int32)
    word, before = take(words, word_of), ranks - take(ends - counts, word_of)
    below = lax.population_count(word[:, None] & (places | (places - 1))[None, :])
    place = (below.astype(jnp.int32) <= before[:, None]).sum(1, dtype=jnp.int32)
    present = ranks < ends[-1]
    return jnp.where(present, word_of * WORD + place, 0), present
