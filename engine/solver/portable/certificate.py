"""The check of optimality, by linear programming duality on the true outcomes.

The walk proposes a basis and a side for every row, also for a row that ties. Those sides are a dual
solution if no edge improves, and the gap is the loss on rows that truly lie on the other side.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from quantinfer.engine.solver.portable.edges import Basis, price, price_effects
from quantinfer.engine.solver.portable.rows import Rows, Totals
from quantinfer.engine.solver.portable.simplex import Bound
from quantinfer.engine.solver.program import DRIFT, MARGIN, ROUNDING, Optimum


def certify(
    rows: Rows,
    totals: Totals,
    linear: Array,
    bound: Bound,
    basis: Basis,
    below: Array,
    start: Array,
    allowed_gap: float,
) -> Optimum:
    """Solve for the vertex and check it. The gap is relative to the objective."""
    m, filled = len(basis.slots), basis.slots >= 0
    held, terms = rows.take(basis.slots), jnp.where(filled, 0.0, start[:m])
    # Each pass removes the error of the one before.
    for _ in range(3):
        misses = held.y - held.fitted(basis.follow_keys(rows, terms, rows.y[basis.keys]))
        terms += jnp.where(filled, misses, 0.0) @ basis.edges
    point = basis.follow_keys(rows, terms, rows.y[basis.keys])

    # The prices take the rows of the basis to count as above the fit.
    basic = jnp.append(basis.slots, basis.keys)
    below = below.at[basic].set(False, mode="drop", wrap_negative_indices=False)
    fitted = rows.fitted(point)
    residuals = rows.y - fitted
    objective = rows.weights @ (residuals * (totals.quantile - (residuals < 0)))
    size = jnp.abs(rows.y) + jnp.abs(fitted) + jnp.abs(terms).sum()
    wrong = ((residuals < 0) != below) & (jnp.abs(residuals) > ROUNDING * size)
    gap = rows.weights @ jnp.where(wrong, jnp.abs(residuals), 0.0)

    gradient = rows.gradient(totals.quantile, below, len(point)) + bound.factor * linear
    optimal = ~price(rows, totals, basis, gradient).improving.any()
    if len(basis.keys):
        optimal &= ~price_effects(rows, totals, basis, gradient)[0].any()
        optimal &= ((basis.keys >= 0) | (totals.sums[m:] == 0)).all()
    errors = jnp.abs(basis.centred(rows, basis.slots) @ basis.edges.T - jnp.eye(m))
    drift = jnp.where(filled, errors.sum(1), 0.0).max()

    verified = optimal & (gap <= allowed_gap * objective) & (drift <= DRIFT)
    pushed = price(rows, totals, basis, gradient + 2 * MARGIN * bound.factor * linear)
    slack = (basis.idle * np.sqrt(np.arange(2.0, m + 2) * np.pi)) @ basis.edges
    n_improving_edges = pushed.improving.sum(dtype=float) * (bound.share < 1)
    return Optimum(
        objective, verified, bound.share, n_improving_edges, 0.0, point, bound.ray, slack
    )
