"""Line searches on a convex piecewise linear function, without a sort."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver import lanes
from quantinfer.engine.solver.program import Program

# The bits of +infinity. Doubles that are not negative are ordered as their bits are.
_NEVER = 0x7FF0000000000000


class Reduction(NamedTuple):
    """How rows are pooled: all into one search, or into one search per group."""

    total: Callable[[Array], Array]
    least: Callable[[Array], Array]
    spread: Callable[[Array], Array]


WHOLE = Reduction(lanes.total, lanes.least, lambda value: value[None])


def by_group(program: Program) -> Reduction:
    return Reduction(
        program.group_sums, lambda bits: program.group_minima(bits, _NEVER), program.spread
    )


def smallest(values: Array, pool: Reduction = WHOLE) -> tuple[Array, Array]:
    """Return the index of the smallest value, and whether it is finite. No value is negative.

    The index replaces the last bits of each value, so one integer minimum finds both. That is
    many times faster than a paired reduction, and confuses only values within rounding.
    """
    mask = (1 << (len(values) - 1).bit_length()) - 1
    least = pool.least((_bits(values) & ~mask) | lanes.places(len(values)))
    return (least & mask).astype(jnp.int32), least < _NEVER


def stopping_row(
    times: Array, gains: Array, descent: Array, steps: int | Array, pool: Reduction = WHOLE
) -> tuple[Array, Array]:
    """Return the row at which to stop, and whether there is one.

    The slope starts at -descent and rises by `gains[i]` at `times[i]`, which is infinite for a
    row that is never met. The bisection is geometric, because tied rows and the others are met
    at very different scales. However few its `steps`, it never passes the minimum, so any
    number of them gives a valid pivot.
    """
    if isinstance(steps, int) and steps == 0:
        return smallest(times, pool)
    met = times < jnp.inf
    first = pool.least(_bits(times))
    last = -pool.least(-_bits(jnp.where(met, times, 0.0)))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + ((high - low) >> 1)
        falling = pool.total(jnp.where(_bits(times) <= pool.spread(middle), gains, 0.0)) < descent
        return jnp.where(falling, middle, low), jnp.where(falling, high, middle)

    low, _ = lax.fori_loop(
        0, steps, halve, (first - 1, last), unroll=isinstance(steps, int) or None
    )
    row, found = smallest(jnp.where(_bits(times) > pool.spread(low), times, jnp.inf), pool)
    return row, found & (pool.total(jnp.where(met, gains, 0.0)) >= descent)


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, jnp.int64)
