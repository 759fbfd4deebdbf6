"""Linear programs as the kernels see them: scaled, padded, and side by side on the device.

Shapes: p dense terms, n rows, G groups (0 without fixed effects), L lanes (see `lanes.py`). A point
is a vector of p + G numbers: the coefficients, then the effects.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver import lanes
from quantinfer.engine.solver.lanes import keep, take

# With up to this many terms, a fit is mostly its passes over the rows.
FEW_TERMS = 4
# Up to this many, the fitted values of several lanes are cheaper written out than from a library.
_WRITTEN_OUT = 24

Carry = TypeVar("Carry")


class Tiling(NamedTuple):
    """A pass takes the rows a tile at a time, so that its intermediate values stay in cache."""

    rows: int  # in one tile
    filled: Array  # how many tiles hold more than padding

    def over(self, n_rows: int, visit: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """Call `visit` with the number of each tile's first row."""
        if self.rows == n_rows:
            return visit(jnp.int32(0), carry)
        return lax.fori_loop(
            jnp.int32(0), self.filled, lambda tile, carry: visit(tile * self.rows, carry), carry
        )

    def cut(self, values: Array, first: Array) -> Array:
        axis = values.ndim - 2
        return lax.dynamic_slice_in_dim(
            values, first, self.rows, axis, allow_negative_indices=False
        )


class Program(NamedTuple):
    """Minimise the sum of weights * rho_quantile(y - fitted), plus linear @ point.

    Lanes may share any of the first four fields. Padding has zero weight.
    """

    x: Array  # (p, n, L), orthonormal under the weights
    y: Array  # (n, L)
    weights: Array  # (n, L)
    groups: Array  # (n, L), or (0, L) without fixed effects
    quantile: Array  # (1, L)
    linear: Array  # (p + G, L)

    @property
    def n_terms(self) -> int:
        return len(self.x)

    @property
    def n_groups(self) -> int:
        return len(self.linear) - self.n_terms

    @property
    def n_lanes(self) -> int:
        return self.linear.shape[1]

    def fitted(self, point: Array) -> Array:
        point = keep(point)
        coefficients, effects = point[: self.n_terms], point[self.n_terms :]
        if self.n_terms <= (_WRITTEN_OUT if self.n_lanes > 1 else FEW_TERMS):
            dense = reduce(add, (self.x[j] * coefficients[j : j + 1] for j in range(self.n_terms)))
        elif self.x.shape[2] == 1 < self.n_lanes:
            dense = lanes.moved(self.x[..., 0]) @ coefficients
        else:
            dense = lanes.combine(coefficients, self.x)
        return dense + self.spread(effects) if self.n_groups else dense

    def transposed(self, values: Array) -> Array:
        """Multiply one value per row by the transposed design."""
        values = keep(values)
        if self.x.shape[2] == 1 < values.shape[1]:
            dense = self.x[..., 0] @ values
        else:
            dense = lanes.dot(self.x, values)
        if not self.n_groups:
            return dense
        sums = self.group_sums(values)
        return jnp.concatenate([jnp.broadcast_to(dense, (len(dense), sums.shape[1])), sums])

    def scores(self, residuals: Array) -> Array:
        """Return weights * psi(residuals). A zero residual is in the basis and scores nothing."""
        return jnp.where(residuals == 0, 0.0, self.quantile - (residuals < 0)) * self.weights

    def gradient(self, residuals: Array) -> Array:
        return self.linear - self.transposed(self.scores(residuals))

    def spread(self, by_group: Array) -> Array:
        return take(by_group, self.groups)

    def group_sums(self, values: Array) -> Array:
        totals, index, values = self._by_group(values, 0)
        return totals.at[index].add(values, mode="promise_in_bounds").reshape(self.n_groups, -1)

    def group_minima(self, values: Array, empty: Array | float) -> Array:
        least, index, values = self._by_group(values, empty)
        return least.at[index].min(values, mode="promise_in_bounds").reshape(self.n_groups, -1)

    def _by_group(self, values: Array, empty: Array | float) -> tuple[Array, Array, Array]:
        width = max(values.shape[1], self.groups.shape[1])
        index = lanes.flatten(self.groups, width)
        blank = jnp.full(self.n_groups * width, empty, values.dtype)
        return blank, index.ravel(), jnp.broadcast_to(values, index.shape).ravel()

    def rows(self, index: Array) -> "Program":
        """Return the program on each lane's own (k, L) rows."""
        index = keep(index)
        return keep(self._with_rows(lambda values: take(values, index)))

    def sweep(
        self, tiling: Tiling, visit: Callable[["Program", Array, Carry], Carry], carry: Carry
    ) -> Carry:
        """Call `visit` with each tile and the number of its first row."""

        def step(first: Array, carry: Carry) -> Carry:
            return visit(self._with_rows(lambda values: tiling.cut(values, first)), first, carry)

        return tiling.over(len(self.y), step, carry)

    def _with_rows(self, pick: Callable[[Array], Array]) -> "Program":
        groups = pick(self.groups) if self.n_groups else self.groups
        return Program(pick(self.x), pick(self.y), pick(self.weights), groups, *self[4:])
