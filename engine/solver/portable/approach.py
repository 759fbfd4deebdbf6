"""A few cheap steps that bring a point close to the optimum, so that few pivots remain.

Nothing here needs to be right for the answer to be right: it only chooses where the simplex starts.
"""

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.portable.rows import Rows, Totals

# The most that one secant may shrink or grow a step. The gradient is a step function, so a
# secant over a short move can be wildly off.
_SHRINK, _GROW = 0.2, 2.0
# The density of the residuals is judged from this share of about this many rows.
_NEAREST, _SAMPLE = 0.3, 512


def density(rows: Rows, point: Array) -> Array:
    some = rows.take(jnp.arange(0, len(rows.y), 1 + len(rows.y) // _SAMPLE))
    distances = jnp.where(some.weights > 0, jnp.abs(some.residuals(point)), jnp.nan)
    return _NEAREST / (2 * jnp.fmax(jnp.nanquantile(distances, _NEAREST), 1e-3))


def approach(
    rows: Rows, totals: Totals, linear: Array, start: Array, crowding: Array, count: Array
) -> Array:
    """Take gradient steps. Secants size one for the dense columns, and one for each other entry."""
    p, width = len(rows.x), len(start)
    masses = jnp.append(jnp.full(p, totals.weight), len(rows.places) * totals.sums[p:])
    steps = jnp.where(masses > 0, 1 / (crowding * masses), 0.0)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, steps, before = state
        after = linear + rows.gradient(totals.quantile, rows.residuals(point) < 0, width)
        left, was = (v.at[:p].set(v[:p].sum()) for v in (after * before, before * before))
        steps /= jnp.where(was > 0, jnp.clip(1 - left / was, 1 / _GROW, 1 / _SHRINK), 1.0)
        return point - steps * after, steps, after

    return lax.fori_loop(0, count, step, (start, steps, jnp.zeros(width)))[0]
