"""One program in a fixed number of steps: approach, working set, search and certificate.

Every loop's length is known in advance and nothing is sorted or scattered. So a GPU runs thousands
of programs side by side with no word from the host, and adds in the same order every time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from quantinfer.engine.solver.portable.approach import approach, density
from quantinfer.engine.solver.portable.bound import bound_by_effects
from quantinfer.engine.solver.portable.certificate import certify, misplaced, sharpened
from quantinfer.engine.solver.portable.rows import Rows, Totals, pick
from quantinfer.engine.solver.portable.search import search
from quantinfer.engine.solver.portable.working_set import nearest
from quantinfer.engine.solver.program import Program

# Residuals are cut off here, far beyond any move and far short of overflow in float32.
_FAR = 1e15


class Plan(NamedTuple):
    """The effort spent on every program of a batch. Each plan is compiled on its own."""

    n_steps: int  # of the approach
    n_working: int  # rows
    n_pivots: int
    n_screened: int  # rows that are looked at, or 0 for all


class Screen(NamedTuple):
    """The rows that a move from the start can reach, and the linear loss of the others.

    Within `radius` of the start, the others keep their side (Portnoy and Koenker, 1997).
    """

    near: Any  # (n_screened,) rows
    radius: Any
    loss: Any  # at the start
    gradient: Any


class Certified(NamedTuple):
    """The fields of an `Optimum` that are not always the same. The last two need fixed effects."""

    objective: Any
    verified: Any
    point: Any
    share: Any
    ray: Any


def solve_one(
    plan: Plan, program: Program, by_group: Array | None, screen: Screen | None
) -> Certified:
    """Solve a program with no sparse dummies, or return it as not verified.

    With fixed effects, `by_group` lists the rows in a run for each group, filled up with -1.
    """
    start, width, rows = program.start, len(program.start), Rows.of(program)
    n_groups = width - len(rows.x)
    if by_group is not None:
        rows = rows.take(by_group).in_runs(n_groups)
        rows = rows._replace(weights=rows.weights * (by_group >= 0))
    totals = Totals.of(program, rows)
    bound = bound_by_effects(totals, program.linear)
    linear = bound.factor * program.linear

    # Measured from the start, the moves that matter are resolved in float32.
    rough, rough_totals = _rough(rows, start), Totals(*map(_single, totals))
    origin = jnp.zeros(width, np.float32)
    crowding = density(rough, origin)
    if screen is not None:
        rows, rough, linear = (
            rows.take(screen.near),
            rough.take(screen.near),
            linear + screen.gradient,
        )
    move = approach(rough, rough_totals, _single(linear), origin, crowding, plan.n_steps)

    members, filled, is_outside, below = nearest(rough, move, plan.n_working)
    outside = rows._replace(weights=rows.weights * is_outside)
    # While the rows outside keep their sides, their loss is linear.
    scores = outside.weights * (below - totals.quantile)
    folded, loss = outside.transposed(scores, width), -(scores * outside.residuals(start)).sum()
    linear += folded
    inside = rows.take(members).in_runs(n_groups)
    inside = inside._replace(weights=inside.weights * filled, source=(rows.x, None, members))

    working = _rough(inside, start + move)._replace(x=pick(rough.x, members))
    shared_weights = None if len(program.factors) else rough.weights
    short = members.astype(np.min_scalar_type(len(rows.y)))
    working = working._replace(source=(rough.x, shared_weights, short))
    gradient = linear + inside.gradient(totals.quantile, working.y < 0, width)
    found = search(working, rough_totals, _single(gradient), plan.n_pivots)

    basis = sharpened(inside, found.basis)
    vertex = certify(inside, totals, linear, basis, found.residuals < 0, start)
    moved, gap = vertex.point - start, vertex.gap + misplaced(outside, totals, below, vertex.point)
    objective = vertex.objective + loss + (folded * moved).sum()
    verified = vertex.dual_feasible & (gap == 0)
    if screen is not None:
        verified &= jnp.linalg.norm(moved) < screen.radius
        objective += screen.loss + (screen.gradient * moved).sum()
    share, ray = (bound.share, bound.ray) if n_groups else (None, None)
    return Certified(objective, verified & jnp.isfinite(objective), vertex.point, share, ray)


def _rough(rows: Rows, origin: Array) -> Rows:
    """Return the rows in float32, with their outcomes measured from the fit at `origin`."""
    residuals = jnp.clip(rows.residuals(origin), -_FAR, _FAR)
    return rows._replace(x=_single(rows.x), y=_single(residuals), weights=_single(rows.weights))


def _single(values: Array) -> Array:
    """Cast to float32."""
    return values.astype(np.float32)
