"""The check of optimality, by linear programming duality, in float64 and on the true outcomes.

A search proposes a basis and a side for every row, also for a row that ties. Those sides are a dual
solution if no edge improves, and the gap is the loss on rows that truly lie on the other side.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quantinfer.engine.solver.portable.edges import Basis, price, price_effects
from quantinfer.engine.solver.portable.rows import Rows, Totals, pick, product
from quantinfer.engine.solver.program import DRIFT, ROUNDING

# Each pass of iterative refinement removes the error of the one before.
_PASSES = 3


class Vertex(NamedTuple):
    """The vertex is optimal if the proposed sides are `dual_feasible` and leave no `gap`."""

    point: Array
    objective: Array
    gap: Array
    dual_feasible: Array
    gradient: Array


def certify(
    rows: Rows,
    totals: Totals,
    linear: Array,
    basis: Basis,
    below: Array,
    start: Array,
    idle: Array | None = None,
) -> Vertex:
    """Solve for the vertex of a basis, and check it against the sides that were proposed."""
    m, filled = len(basis.slots), basis.slots >= 0
    held, at_keys = rows.take(basis.slots), pick(rows.y, basis.keys)

    def refine(_: int, terms: Array) -> Array:
        """Take one step of iterative refinement, towards zero residuals on the basis."""
        misses = held.residuals(basis.follow_keys(rows, terms, at_keys))
        return terms + product(jnp.where(filled, misses, 0), basis.edges)

    terms = lax.fori_loop(0, _PASSES, refine, jnp.where(filled, 0, start[:m]))
    point = basis.follow_keys(rows, terms, at_keys)

    gradient = rows.gradient(totals.quantile, below, len(point)) + linear
    feasible = ~price(rows, totals, basis, gradient, idle).improving.any()
    if len(basis.keys):
        feasible &= ~price_effects(rows, totals, basis, gradient)[0].any()
        feasible &= ((basis.keys >= 0) | (totals.sums[m:] == 0)).all()
        feasible &= ~(pick(below, basis.keys) & (basis.keys >= 0)).any()
    # The prices hold if the edges invert the basis, and its rows count as above the fit.
    errors = jnp.abs(product(basis.centred(rows, basis.slots), basis.edges.T) - np.eye(m))
    feasible &= jnp.where(filled[:, None], errors, 0).sum() <= DRIFT * m
    feasible &= ~(pick(below, basis.slots) & filled).any()
    residuals = rows.residuals(point)
    objective = (rows.weights * residuals * (totals.quantile - (residuals < 0))).sum()
    return Vertex(point, objective, misplaced(rows, totals, below, point), feasible, gradient)


def misplaced(rows: Rows, totals: Totals, below: Array, point: Array) -> Array:
    """Return the weighted distance by which rows lie on the wrong side, beyond rounding."""
    residuals = rows.residuals(point)
    size = 2 * jnp.abs(rows.y) + jnp.abs(point[: len(totals.tie_break)]).sum()
    beyond = jnp.where(below, 1.0, -1.0) * residuals - ROUNDING * size
    return (rows.weights * jnp.maximum(beyond, 0)).sum()


def sharpened(rows: Rows, basis: Basis) -> Basis:
    """Return a full basis with its float32 edges made exact in float64, by Newton and Schulz."""
    held = basis.centred(rows, basis.slots)

    def refine(edges: Array) -> Array:
        return 2 * edges - product(product(edges, held.T), edges)

    # Each step doubles the digits that are right.
    return basis._replace(edges=refine(refine(basis.edges.astype(float))))
