"""A vertex of the program, the edges that leave it, and which of them improve on it.

A vertex fits p + G rows exactly. Each group has one such row, its key, which fixes its effect.
The other p rows fill the slots. Measured from their groups' keys they form a p x p system, so
nothing here grows faster than the number of groups.

Optima are ranked further, so that there is one answer. First comes the lower mean fitted value,
which is the limit from just below the quantile. Then comes a fixed direction that no edge of
real data is orthogonal to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from quantinfer.engine.solver.lanes import combine, dot, keep, product, put, take, total
from quantinfer.engine.solver.program import Program

# A slope is flat below this, per unit of weight and of the edge's length: about a thousand
# roundings. It makes n * quantile count as an integer when it is one up to rounding.
FLAT = 2e-13
# A fitted value stays put when it moves by less than this, per unit of the edge's length.
STILL = 1e-9


class Basis(NamedTuple):
    """A slot with no row holds its coordinate where the search began.

    Such slots are filled first. One stays `idle` when no row moves along its edge, which means
    that the design is singular in that direction.
    """

    edges: Array  # (p, p, L): edge j lifts the fit of slot j's row by 1 and holds the other rows
    rows: Array  # (p, L), -1 for none
    idle: Array  # (p, L)
    keys: Array  # (G, L), -1 for a group with no weight


class Totals(NamedTuple):
    """Sums over all rows, which a working set does not change."""

    weight: Array  # (1, L)
    design: Array  # (p + G, L): the weighted column sums


class Prices(NamedTuple):
    """One entry per candidate edge: the slots, then with fixed effects the keys of their groups."""

    edges: Array  # (k, p, L)
    rows: Array  # (k, L), the row that leaves
    lengths: Array  # (k, L)
    signs: Array  # (k, L), the better way along the edge
    descents: Array  # (k, L), how steeply that way falls, less the tolerance
    improving: Array  # (k, L)


def price(program: Program, totals: Totals, basis: Basis, gradient: Array) -> Prices:
    """Price every edge that moves the coefficients."""
    p = program.n_terms
    edges, rows = basis.edges, basis.rows
    forms = _past_keys(program, basis, (gradient, totals.design))
    slopes, lifts = (dot(edges, form) for form in forms)
    lengths = jnp.sqrt(total(jnp.square(edges)))
    leans = dot(edges, jnp.asarray(np.cos(np.arange(1, p + 1) ** 0.7) + 1.5)[:, None])
    usable = ~basis.idle
    if program.n_groups:
        # Lifting a key while its group's slots stay put undoes their edges and lifts the group.
        groups = take(program.groups, rows)
        shared = (groups[:, None] == groups[None]) & (rows >= 0)[None] & (rows >= 0)[:, None]
        undo = -shared.astype(edges.dtype)
        group_weights = take(totals.design[p:], groups)
        key_edges = product(undo, edges)
        key_lengths = jnp.sqrt(total(jnp.square(key_edges)) + group_weights / totals.weight)
        edges = jnp.concatenate([edges, key_edges])
        slopes = jnp.concatenate([slopes, dot(undo, slopes) + take(gradient[p:], groups)])
        lifts = jnp.concatenate([lifts, dot(undo, lifts) + group_weights])
        leans = jnp.concatenate([leans, dot(undo, leans)])
        lengths = jnp.concatenate([lengths, key_lengths])
        usable = jnp.concatenate([usable, rows >= 0])
        rows = jnp.concatenate([rows, take(basis.keys, groups)])

    weights = jnp.where(rows >= 0, take(program.weights, rows), 0.0)
    up = slopes + (1 - program.quantile) * weights
    down = program.quantile * weights - slopes
    flat = FLAT * totals.weight * lengths
    rank = jnp.where(jnp.abs(lifts) > STILL * totals.weight * lengths, lifts, leans)
    # The way that the ranking prefers is taken even when it is flat; the other must fall.
    go_up = up < jnp.where(rank < 0, flat, -flat)
    go_down = down < jnp.where(rank < 0, -flat, flat)
    improving = usable & (go_up | go_down | (rows < 0))
    descents = -jnp.minimum(up, down) - flat
    return Prices(edges, rows, lengths, *keep((jnp.where(go_up, 1.0, -1.0), descents, improving)))


def price_effects(
    program: Program, totals: Totals, basis: Basis, gradient: Array
) -> tuple[Array, Array]:
    """Price the effects of groups that fill no slot, which move independently of all else.

    Returns the way to move each (0 to stay) and how steeply it falls, less the tolerance.
    """
    weights = take(program.weights, basis.keys)
    up = gradient + (1 - program.quantile) * weights
    down = program.quantile * weights - gradient
    flat = FLAT * totals.design[program.n_terms :]
    in_slots = jnp.where(basis.rows >= 0, take(program.groups, basis.rows), -1)
    alone = put(basis.keys >= 0, in_slots, False)
    signs = jnp.where(alone & (up < -flat), 1.0, jnp.where(alone & (down < flat), -1.0, 0.0))
    return signs, jnp.where(alone, -jnp.minimum(up, down) - flat, -jnp.inf)


def follow_keys(program: Program, basis: Basis, coefficients: Array, at_keys: Array) -> Array:
    """Return the point with these coefficients whose fit at each group's key is `at_keys`."""
    if not program.n_groups:
        return coefficients
    effects = at_keys - combine(coefficients, take(program.x, basis.keys))
    return jnp.concatenate([coefficients, jnp.where(basis.keys >= 0, effects, 0.0)])


def interpolate(program: Program, basis: Basis, values: Array) -> Array:
    """Return the point that fits `values`, given for the slots' rows and then the keys."""
    p = program.n_terms
    at_slots, at_keys = values[:p], values[p:]
    if program.n_groups:
        at_slots -= take(at_keys, take(program.groups, basis.rows))
    coefficients = combine(jnp.where(basis.rows >= 0, at_slots, 0.0), basis.edges)
    return follow_keys(program, basis, coefficients, at_keys)


def centred_rows(program: Program, basis: Basis, rows: Array) -> Array:
    """Return rows of the design, terms first, measured from their groups' keys."""
    picked = take(program.x, rows)
    if not program.n_groups:
        return picked
    return picked - take(program.x, take(basis.keys, take(program.groups, rows)))


def _past_keys(program: Program, basis: Basis, forms: Sequence[Array]) -> Sequence[Array]:
    """Reduce linear forms in points to ones in coefficients, with effects following the keys."""
    p = program.n_terms
    if not program.n_groups:
        return forms
    at_keys = keep(take(program.x, basis.keys))
    return [form[:p] - dot(at_keys, jnp.where(basis.keys >= 0, form[p:], 0.0)) for form in forms]
