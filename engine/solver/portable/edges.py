"""A vertex of the program, the edges that leave it, and which of them improve on it.

A vertex fits m + G rows exactly. Each group has one such row, its key, which fixes its effect.
The other m rows fill the slots. Measured from their groups' keys they form an m x m system, so
nothing here grows faster than the number of groups.

Optima are ranked further, so that there is one answer. First comes the lower mean fitted value,
which is the limit from just below the quantile. Then comes the program's tie-break.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from quantinfer.engine.solver.portable.rows import Rows, Totals, greatest, pick, product
from quantinfer.engine.solver.program import FLAT, STILL

# As `FLAT` and `STILL`, for a search in float32. Its slopes are sums over the few rows that change
# sides, so their tolerance is per row, not per unit of the whole weight.
_SEARCH_FLAT, _SEARCH_STILL = 2e-5, 2e-5


class Basis(NamedTuple):
    """The rows on the fit. A slot with no row holds its coordinate where the search began."""

    edges: Array  # (m, m): edge j lifts the fit of slot j's row by 1 and holds the other rows
    slots: Array  # (m,) rows, -1 for none
    keys: Array  # (G,) rows, -1 for a group with no weight

    def groups(self, rows: Rows, index: Array) -> Array:
        """Return the groups of some rows."""
        return pick(rows.places[-1], index) - len(self.slots)

    def follow_keys(self, rows: Rows, terms: Array, at_keys: Array) -> Array:
        """Return the point with these terms whose fit at each group's key is `at_keys`."""
        if not len(self.keys):
            return terms
        keys = rows.take(self.keys)
        fitted = keys._replace(places=keys.places[:-1]).fitted(terms)
        return jnp.append(terms, jnp.where(self.keys >= 0, at_keys - fitted, 0))

    def centred(self, rows: Rows, index: Array) -> Array:
        """Return rows of the design, measured from their groups' keys."""
        own = rows.take(index).written_out(len(self.slots))
        if not len(self.keys):
            return own
        keys = pick(self.keys, self.groups(rows, index))
        return own - rows.take(keys).written_out(len(self.slots))

    def reduced(self, rows: Rows, form: Array) -> Array:
        """Reduce a linear form in points to one in terms, with the effects following the keys."""
        if not len(self.keys):
            return form
        m = len(self.slots)
        return form[:m] - rows.take(self.keys).transposed(jnp.where(self.keys >= 0, form[m:], 0), m)


class Prices(NamedTuple):
    """One entry for each candidate: the slots, then with fixed effects the keys of their groups."""

    edges: Array  # (k, m)
    leaving: Array  # the row that leaves, or -1
    lengths: Array
    signs: Array  # the better way along the edge
    descents: Array  # how steeply that way falls, less the tolerance
    improving: Array


class Move(NamedTuple):
    """The edge that a pivot follows."""

    direction: Array  # (m + G,)
    slot: Array  # that the entering row takes
    lifted: Array  # (G,): marks the group whose key leaves, if any
    leaving: Array
    length: Array
    sign: Array  # 1 if the fit rises at the row that leaves, and otherwise -1
    descent: Array
    improving: Array


def still(values: Array) -> float:
    """Return the least change in a fitted value that counts, in the precision of `values`."""
    return STILL if values.dtype == np.float64 else _SEARCH_STILL


def _flat(weight: Array) -> Array:
    """Return the slope below which an edge counts as flat, in the precision of `weight`."""
    return FLAT * weight if weight.dtype == np.float64 else jnp.full_like(weight, _SEARCH_FLAT)


def price(
    rows: Rows, totals: Totals, basis: Basis, gradient: Array, idle: Array | None = None
) -> Prices:
    """Price every edge that moves the terms, except those of `idle` slots.

    In the `gradient`, the rows of the basis count as above the fit.
    """
    m, p, edges, leaving = len(basis.slots), len(rows.x), basis.edges, basis.slots
    usable = jnp.ones(m, bool) if idle is None else ~idle
    forms = basis.reduced(rows, gradient), basis.reduced(rows, totals.sums), totals.tie_break
    slopes, lifts, tie_breaks = (product(edges, form) for form in forms)
    # The mean square of a dense column is 1.
    sizes = jnp.append(jnp.ones(p, edges.dtype), totals.sums[p:m] / totals.weight + 1e-12)
    squares = product(jnp.square(edges), sizes)
    if len(basis.keys):
        # Lifting a key while its group's slots stay put undoes their edges and lifts the group.
        groups, filled = basis.groups(rows, leaving), leaving >= 0
        together = (groups[:, None] == groups[None]) & filled[:, None] & filled[None]
        undo, masses = -together.astype(edges.dtype), pick(totals.sums, m + groups)
        slopes = jnp.append(slopes, product(undo, slopes) + pick(gradient, m + groups))
        lifts = jnp.append(lifts, product(undo, lifts) + masses)
        tie_breaks = jnp.append(tie_breaks, product(undo, tie_breaks))
        squares = jnp.append(squares, masses / totals.weight - product(undo, squares))
        edges = jnp.vstack([edges, product(undo, edges)])
        usable, leaving = jnp.append(usable, filled), jnp.append(leaving, pick(basis.keys, groups))

    lengths = jnp.sqrt(squares)
    up, down = slopes + jnp.where(leaving >= 0, rows.take(leaving).weights, 0), -slopes
    flat = _flat(totals.weight) * lengths
    rank = jnp.where(jnp.abs(lifts) > still(lifts) * totals.weight * lengths, lifts, tie_breaks)
    # The way that the ranking prefers is taken even when it is flat; the other must fall.
    go_up = up < jnp.where(rank < 0, flat, -flat)
    go_down = down < jnp.where(rank < 0, -flat, flat)
    improving = usable & (go_up | go_down | (leaving < 0))
    signs = 2 * go_up.astype(edges.dtype) - 1
    return Prices(edges, leaving, lengths, signs, -jnp.minimum(up, down) - flat, improving)


def price_effects(rows: Rows, totals: Totals, basis: Basis, gradient: Array) -> tuple[Array, Array]:
    """Price the effects of groups that fill no slot, which move independently of all else.

    Returns the way to move each (0 to stay) and how steeply it falls, less the tolerance.
    """
    m = len(basis.slots)
    up, down = gradient[m:] + rows.take(basis.keys).weights, -gradient[m:]
    flat = _flat(totals.sums[m:])
    in_slots = jnp.where(basis.slots >= 0, basis.groups(rows, basis.slots), -1)
    alone = (basis.keys >= 0) & (np.arange(len(basis.keys))[:, None] != in_slots[None]).all(1)
    signs = jnp.where(up < -flat, 1, jnp.where(down < flat, -1, 0))
    return (alone * signs).astype(up.dtype), -jnp.minimum(up, down) - flat


def steepest(rows: Rows, totals: Totals, basis: Basis, prices: Prices) -> Move:
    """Choose the steepest of the edges that improve, but first any of an empty slot."""
    steepness = jnp.maximum(prices.descents, 0) / (prices.lengths * totals.weight) + 1e-15
    steepness = jnp.where(prices.leaving < 0, 1e20 * steepness, steepness)
    scores = jnp.where(prices.improving, steepness, 0)
    best, leaving, length, sign, descent, improving = greatest(scores, list(prices[1:]))
    edge = pick(prices.edges.T, best)
    m = len(basis.slots)
    lifted, slot = (best >= m) & (basis.keys == leaving), jnp.where(best >= m, best - m, best)
    direction = sign * basis.follow_keys(rows, edge, lifted.astype(edge.dtype))
    return Move(direction, slot, lifted, leaving, length, sign, descent, improving)


def exchanged(rows: Rows, basis: Basis, move: Move, entering: Array, rate: Array) -> Basis:
    """Return the basis with a row entered, whose fit changes at `rate` along the move."""
    m = len(basis.slots)
    unit, here = move.direction[:m] / rate, np.arange(m) == move.slot
    pulls = product(basis.edges, basis.centred(rows, entering[None])[0])
    return Basis(
        jnp.where(here[:, None], unit[None], basis.edges - jnp.outer(pulls, unit)),
        jnp.where(here, entering, basis.slots),
        jnp.where(move.lifted, pick(basis.slots, move.slot), basis.keys),
    )
