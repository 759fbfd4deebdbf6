"""Line searches on a convex piecewise linear function, without a sort."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# The bits of +infinity. Doubles that are not negative are ordered as their bits are.
_NEVER = 0x7FF0000000000000


class Pooling(NamedTuple):
    """How rows are pooled: all into one search, or into one search for each group."""

    total: Callable[[Array], Array]
    least: Callable[[Array], Array]
    spread: Callable[[Array], Array]


WHOLE = Pooling(jnp.sum, jnp.min, lambda value: value)


def by_group(groups: Array, count: int) -> Pooling:
    """Return the pooling that runs a separate line search in each group of rows."""
    return Pooling(
        lambda values: jax.ops.segment_sum(values, groups, count),
        lambda values: jax.ops.segment_min(values, groups, count),
        lambda values: values[groups],
    )


def smallest(values: Array, pool: Pooling) -> tuple[Array, Array]:
    """Return the index of the smallest value, and whether it is finite. No value is negative.

    The index replaces the last bits of each value, so one integer minimum finds both. That
    confuses only values within rounding.
    """
    mask = (1 << (len(values) - 1).bit_length()) - 1
    least = pool.least((_bits(values) & ~mask) | jnp.arange(len(values)))
    return least & mask, least < _NEVER


def stopping_row(
    times: Array, gains: Array, descent: Array, steps: Array, pool: Pooling = WHOLE
) -> tuple[Array, Array]:
    """Return the row that enters the basis in a line search, and whether the loss has a minimum.

    If `pool` is by group, each group is searched apart, and both results are (G,) arrays.

    The slope starts at -descent and rises by `gains[i]` at `times[i]`, which is infinite for a
    row that is never met. The bisection is geometric, because tied rows and the others are met
    at very different scales. However few its `steps`, it never passes the minimum, so any
    number of them gives a valid pivot.
    """
    met = times < jnp.inf
    first, last = pool.least(_bits(times)), -pool.least(-_bits(jnp.where(met, times, 0.0)))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """Bisect the bracket on the step's length, by whether the objective still falls there."""
        low, high = bracket
        middle = low + ((high - low) >> 1)
        falling = pool.total(jnp.where(_bits(times) <= pool.spread(middle), gains, 0.0)) < descent
        return jnp.where(falling, middle, low), jnp.where(falling, high, middle)

    low, _ = lax.fori_loop(0, steps, halve, (first - 1, last))
    row, found = smallest(jnp.where(_bits(times) > pool.spread(low), times, jnp.inf), pool)
    return row, found & (pool.total(jnp.where(met, gains, 0.0)) >= descent)


def _bits(values: Array) -> Array:
    """View float64 as int64, which orders floats that are not negative."""
    return lax.bitcast_convert_type(values, jnp.int64)
