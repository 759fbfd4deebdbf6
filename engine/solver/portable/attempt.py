"""One attempt at one program: screening, approach, working set, simplex, certificate."""

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.portable.approach import approach, density
from quantinfer.engine.solver.portable.certificate import certify
from quantinfer.engine.solver.portable.rows import Rows, Totals, nudges
from quantinfer.engine.solver.portable.simplex import Effort, bound_by_effects, descend
from quantinfer.engine.solver.program import GAP, Optimum, Program


def attempt(screened: int, working: int, program: Program, effort: Effort) -> Optimum:
    """Look at the `screened` rows nearest the start, and walk on the `working` nearest the end.

    Either is 0 for all rows, and must be if there are dummies or groups. Under `jax.vmap`, draws
    with one start and the same weights share the screening.
    """
    x, places, y, weights, tie_break, quantile, linear, start, factors = program
    weights = weights * factors if len(factors) else weights
    rows = Rows(x, places, y, nudges(y, effort.nudge), weights)
    totals = Totals(
        quantile, weights.sum() + 1e-300, rows.transposed(weights, len(start)), tie_break
    )
    bound, crowding = bound_by_effects(totals, linear), density(rows, start)
    if screened:
        # A move of length d changes a row's fit by at most d * reach, so far rows keep their side.
        index, radius, folded = _nearest(rows, quantile, start, screened)
        far = rows._replace(weights=weights.at[index].set(0))
        far_loss = far.weights @ ((y - far.fitted(start)) * (quantile - (far.residuals(start) < 0)))
        rows, linear = rows.take(index), linear + folded
    point = approach(rows, totals, bound.factor * linear, start, crowding, effort.approach_steps)

    if working:
        index, _, more = _nearest(rows, quantile, point, working)
        walk = descend(rows.take(index), totals, linear + more, bound, point, effort, False)
        slots = jnp.where(walk.basis.slots < 0, -1, index[walk.basis.slots])
        basis = walk.basis._replace(slots=slots)
        below = (rows.residuals(point) < 0).at[index].set(walk.residuals < 0)
    else:
        walk = descend(rows, totals, linear, bound, point, effort, not screened)
        basis, below = walk.basis, walk.residuals < 0
    # A row left out on the wrong side is never put down to the nudges.
    found = certify(rows, totals, linear, walk.bound, basis, below, point, 0 if working else GAP)
    passes = (2 * effort.approach_steps + 5) * len(rows.y) + 2 * walk.pivots * len(walk.residuals)
    found = found._replace(passes=passes / len(y))
    if not screened:
        return found
    move = found.point - start
    return found._replace(
        verified=found.verified & (jnp.linalg.norm(move) < radius),
        objective=found.objective + far_loss + folded @ move,
    )


def _nearest(rows: Rows, quantile: Array, point: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the nearest rows, a distance within which no other lies, and the others' gradient.

    A row that keeps its side has a linear loss (Portnoy and Koenker, 1997).
    """
    residuals = rows.residuals(point)
    distances = (jnp.abs(residuals) - jnp.abs(rows.nudges)) / rows.reach()
    distances = jnp.where(rows.weights > 0, distances, jnp.inf)
    _, index = lax.top_k(-distances.astype(jnp.float32), count)
    others = rows._replace(weights=rows.weights.at[index].set(0))
    radius = distances.at[index].set(jnp.inf).min()
    return index, radius, others.gradient(quantile, residuals < 0, len(point))
