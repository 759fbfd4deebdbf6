"""Keeps the rows near a point, and folds the rest into the linear term.

A far row keeps its side of the fit, so its loss is linear (Portnoy and Koenker, 1997). The
certificate checks that on every row afterwards.
"""

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.program import Program, take

WORD = 32


def restrict(program: Program, reach: Array, size: int) -> tuple[Program, Array]:
    """Return the program on the `size` rows nearest the origin, and which rows those are.

    `reach` is how far each row's fit moves for a typical move of the point.
    """
    distances = jnp.where(program.weights > 0, jnp.abs(program.y) / reach, jnp.inf)
    rows, present = _positions(_nearest(distances.astype(jnp.float32), size), size)
    near = program._replace(
        x=take(program.x, rows),
        y=take(program.y, rows),
        weights=jnp.where(present, take(program.weights, rows), 0.0),
        groups=take(program.groups, rows) if program.n_groups else program.groups,
    )
    linear = program.gradient(program.y) + near.transposed(near.scores(near.y))
    return near._replace(linear=linear), rows


def _nearest(distances: Array, size: int) -> Array:
    """Mark at most `size` of the smallest distances, by bisection on their bits."""
    bits = lax.bitcast_convert_type(distances, jnp.int32)

    def refine(step: Array, limit: Array) -> Array:
        trial = limit | (1 << (30 - step)).astype(jnp.int32)
        return jnp.where((bits < trial).sum(dtype=jnp.int32) <= size, trial, limit)

    limit = lax.fori_loop(0, 11, refine, jnp.int32(0))
    return (bits < limit) & (distances < jnp.inf)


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
