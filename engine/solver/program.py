"""One linear program as the kernels see it: scaled, padded, and on the device.

Shapes: p dense terms, n rows, G groups (0 without fixed effects). A point is a vector of p + G
numbers: the coefficients, then the effects.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Up to this many terms, products with the design are cheaper written out than as a library call.
FEW_TERMS = 4


class Program(NamedTuple):
    """Minimise the sum of weights * rho_quantile(y - fitted), plus linear @ point.

    Rows lie on the last axis, which is the one that a CPU vectorises. Padding has zero weight.
    """

    x: Array  # (p, n), orthonormal under the weights
    y: Array  # (n,)
    weights: Array  # (n,)
    groups: Array  # (n,), or (0,) without fixed effects
    quantile: Array  # ()
    linear: Array  # (p + G,)

    @property
    def n_terms(self) -> int:
        return self.x.shape[0]

    @property
    def n_groups(self) -> int:
        return self.linear.shape[0] - self.n_terms

    def fitted(self, point: Array) -> Array:
        dense = point[: self.n_terms] @ self.x
        return dense + self.spread(point[self.n_terms :]) if self.n_groups else dense

    def transposed(self, values: Array) -> Array:
        """Multiply one value per row by the transposed design."""
        dense = self.x @ values if self.n_terms > FEW_TERMS else (self.x * values[None, :]).sum(1)
        return jnp.concatenate([dense, self.group_sums(values)]) if self.n_groups else dense

    def scores(self, residuals: Array) -> Array:
        """Return weights * psi(residuals). A zero residual is in the basis and scores nothing."""
        sides = jnp.where(residuals > 0, self.quantile, self.quantile - 1)
        return jnp.where(residuals == 0, 0.0, self.weights * sides)

    def gradient(self, residuals: Array) -> Array:
        return self.linear - self.transposed(self.scores(residuals))

    def spread(self, by_group: Array) -> Array:
        return take(by_group, self.groups)

    def group_sums(self, values: Array) -> Array:
        totals = jnp.zeros(self.n_groups, values.dtype)
        return totals.at[self.groups].add(values, mode="promise_in_bounds")

    def group_minima(self, values: Array, empty: Array | float) -> Array:
        least = jnp.full(self.n_groups, empty, values.dtype)
        return least.at[self.groups].min(values, mode="promise_in_bounds")


def take(values: Array, index: Array) -> Array:
    """Index the last axis. An index out of range is clamped, which is the cheapest gather."""
    return values.at[..., index].get(mode="clip", wrap_negative_indices=False)
