"""A vertex of the program, the edges that leave it, and which of them improve on it.

A vertex fits m + G rows exactly. Each group has one such row, its key, which fixes its effect.
The other m rows fill the slots. Measured from their groups' keys they form an m x m system, so
nothing here grows faster than the number of groups.

Optima are ranked further, so that there is one answer. First comes the lower mean fitted value,
which is the limit from just below the quantile. Then comes the program's tie-break.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from quantinfer.engine.solver.portable.rows import Rows, Totals
from quantinfer.engine.solver.program import FLAT, STILL


class Basis(NamedTuple):
    """A slot with no row holds its coordinate where the search began.

    Such slots are filled first. One is `idle` when no row moves along its edge, which means that
    the design is singular in that direction.
    """

    edges: Array  # (m, m): edge j lifts the fit of slot j's row by 1 and holds the other rows
    slots: Array  # (m,) rows, -1 for none
    idle: Array  # (m,)
    keys: Array  # (G,) rows, -1 for a group with no weight
    # (m, m): projects the idle edges out, so that no ranking depends on which slots they are in.
    blind: Array

    def idled(self, wanted: Array, slot: Array) -> "Basis":
        edge = self.blind @ self.edges[slot]
        blind = self.blind - jnp.where(wanted, jnp.outer(edge, edge) / (edge @ edge), 0.0)
        return self._replace(idle=self.idle.at[slot].max(wanted), blind=blind)

    def groups(self, rows: Rows) -> Array:
        """Return the group of each row."""
        return rows.places[-1] - len(self.slots)

    def follow_keys(self, rows: Rows, terms: Array, at_keys: Array) -> Array:
        """Return the point with these terms whose fit at each group's key is `at_keys`."""
        fitted = rows.take(self.keys).fitted(jnp.append(terms, jnp.zeros(len(self.keys))))
        return jnp.append(terms, jnp.where(self.keys >= 0, at_keys - fitted, 0.0))

    def centred(self, rows: Rows, index: Array) -> Array:
        """Return rows of the design, measured from their groups' keys."""
        own = rows.take(index).written_out(len(self.slots))
        if not len(self.keys):
            return own
        return own - rows.take(self.keys[self.groups(rows)[index]]).written_out(len(self.slots))

    def reduced(self, rows: Rows, form: Array) -> Array:
        """Reduce a linear form in points to one in terms, with the effects following the keys."""
        m = len(self.slots)
        by_group = jnp.where(self.keys >= 0, form[m:], 0.0)
        return form[:m] - rows.take(self.keys).transposed(by_group, m)


class Prices(NamedTuple):
    """One entry for each candidate: the slots, then with fixed effects the keys of their groups."""

    edges: Array  # (k, m)
    leaving: Array  # the row that leaves, or -1
    lengths: Array
    signs: Array  # the better way along the edge
    descents: Array  # how steeply that way falls, less the tolerance
    improving: Array


def price(rows: Rows, totals: Totals, basis: Basis, gradient: Array) -> Prices:
    """Price every edge that moves the terms."""
    m, edges, leaving, usable = len(basis.slots), basis.edges, basis.slots, ~basis.idle
    tie_break = basis.blind @ totals.tie_break
    forms = [basis.reduced(rows, gradient), basis.reduced(rows, totals.sums), tie_break]
    values = edges @ jnp.stack(forms, 1)
    # The mean square of a dense column is 1.
    sizes = (totals.sums[:m] / totals.weight + 1e-12).at[: len(rows.x)].set(1)
    squares = jnp.square(edges) @ sizes
    if len(basis.keys):
        # Lifting a key while its group's slots stay put undoes their edges and lifts the group.
        groups, filled = basis.groups(rows)[leaving], leaving >= 0
        undo = -((groups[:, None] == groups[None]) & filled[:, None] & filled[None]).astype(float)
        own = jnp.stack([gradient[m + groups], totals.sums[m + groups], jnp.zeros(m)], 1)
        values = jnp.vstack([values, undo @ values + own])
        squares = jnp.append(squares, own[:, 1] / totals.weight - undo @ squares)
        edges = jnp.vstack([edges, undo @ edges])
        usable, leaving = jnp.append(usable, filled), jnp.append(leaving, basis.keys[groups])

    (slopes, lifts, tie_breaks), lengths = values.T, jnp.sqrt(squares)
    up, down = slopes + jnp.where(leaving >= 0, rows.weights[leaving], 0.0), -slopes
    flat = FLAT * totals.weight * lengths
    rank = jnp.where(jnp.abs(lifts) > STILL * totals.weight * lengths, lifts, tie_breaks)
    # The way that the ranking prefers is taken even when it is flat; the other must fall.
    go_up = up < jnp.where(rank < 0, flat, -flat)
    go_down = down < jnp.where(rank < 0, -flat, flat)
    improving = usable & (go_up | go_down | (leaving < 0))
    descents = -jnp.minimum(up, down) - flat
    return Prices(edges, leaving, lengths, jnp.where(go_up, 1.0, -1.0), descents, improving)


def price_effects(rows: Rows, totals: Totals, basis: Basis, gradient: Array) -> tuple[Array, Array]:
    """Price the effects of groups that fill no slot, which move independently of all else.

    Returns the way to move each (0 to stay) and how steeply it falls, less the tolerance.
    """
    m = len(basis.slots)
    up, down, flat = gradient[m:] + rows.weights[basis.keys], -gradient[m:], FLAT * totals.sums[m:]
    in_slots = jnp.where(basis.slots >= 0, basis.groups(rows)[basis.slots], len(basis.keys))
    alone = (basis.keys >= 0).at[in_slots].set(False, mode="drop")
    signs = jnp.where(up < -flat, 1.0, jnp.where(down < flat, -1.0, 0.0))
    return alone * signs, -jnp.minimum(up, down) - flat
