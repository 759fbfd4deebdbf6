"""A few cheap steps that bring a point close to the optimum, so that few pivots remain.

Nothing here needs to be right for the answer to be right: it only chooses where the simplex starts.
"""

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.portable.rows import Rows, Totals, sums

# The most that one secant may shrink or grow a step. The gradient is a step function, so a
# secant over a short move can be wildly off.
_SHRINK, _GROW = 0.2, 2.0
# For normal errors, from the first decile to the ninth, the density at a quantile is about this
# over the geometric mean of the distances from it.
_DENSITY = 0.2
# Rows nearer the fit than this are tied with it, and say nothing of the density.
_TIED = 1e-6


def density(rows: Rows, point: Array) -> Array:
    """Return a rough density of the residuals at zero, which sizes the first step."""
    distances = jnp.abs(rows.residuals(point))
    weights = jnp.where(distances > _TIED, rows.weights, 0)
    logs, weight = sums([weights * jnp.log(jnp.maximum(distances, _TIED)), weights])
    return _DENSITY * jnp.exp(-logs / (weight + 1e-30))


def approach(
    rows: Rows, totals: Totals, linear: Array, start: Array, density: Array, n_steps: Array | int
) -> Array:
    """Return the point after some gradient steps, whose lengths follow the secants.

    The dense columns are orthonormal, so they share one length. Each other entry has its own.
    """
    p, width = len(rows.x), len(start)
    masses = jnp.append(jnp.full(p, totals.weight), len(rows.places) * totals.sums[p:])
    lengths = jnp.where(masses > 0, 1 / (density * masses), 0)

    def gradient(point: Array) -> Array:
        """Return the objective's gradient at a point, with that of a nearly optimal fixed effect at
        0.
        """
        whole = linear + rows.gradient(totals.quantile, rows.residuals(point) < 0, width)
        # An effect within a row of its optimum stays. Its secants would be flat, and send it far.
        return jnp.append(whole[:p], jnp.where(jnp.abs(whole[p:]) < 1, 0, whole[p:]))

    def pooled(products: Array) -> Array:
        """Sum the products over the terms, which share a step length. Each fixed effect keeps its
        own.
        """
        return jnp.append(jnp.full(p, products[:p].sum()), products[p:])

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Take one gradient step, with lengths adapted to how much the last reduced the
        gradient.
        """
        point, lengths, before = state
        after = gradient(point)
        left, was = pooled(after * before), pooled(before * before)
        lengths /= jnp.where(was > 0, jnp.clip(1 - left / was, 1 / _GROW, 1 / _SHRINK), 1)
        return point - lengths * after, lengths, after

    return lax.fori_loop(0, n_steps, step, (start, lengths, jnp.zeros_like(start)))[0]
