"""Rows of a program on the device. A row on the fit counts as above it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Rows(NamedTuple):
    x: Array  # (p, n)
    places: Array  # (S, n)
    y: Array
    nudges: Array  # move the outcomes apart, so that only the rows of a basis lie on its fit
    weights: Array

    def take(self, index: Array) -> "Rows":
        return Rows(*(field[..., index] for field in self))

    def fitted(self, point: Array) -> Array:
        return point[: len(self.x)] @ self.x + jnp.append(point, 0)[self.places].sum(0)

    def transposed(self, values: Array, width: int) -> Array:
        """Multiply one value a row by the transposed design."""
        sums = jnp.zeros(width).at[: len(self.x)].set(self.x @ values)
        return sums.at[self.places].add(jnp.broadcast_to(values, self.places.shape), mode="drop")

    def written_out(self, terms: int) -> Array:
        """Return the (n, terms) design without its groups."""
        dummies = (self.places[..., None] == jnp.arange(terms)[None, None]).sum(0, float)
        return dummies.at[:, : len(self.x)].set(self.x.T)

    def residuals(self, point: Array) -> Array:
        return self.y + self.nudges - self.fitted(point)

    def gradient(self, quantile: Array, below: Array, width: int) -> Array:
        return self.transposed(self.weights * (below - quantile), width)

    def reach(self) -> Array:
        """Return how far a move of length 1 in the dense columns can change each row's fit."""
        return jnp.linalg.norm(self.x, axis=0) + 1e-30


class Totals(NamedTuple):
    """What a working set does not change."""

    quantile: Array
    weight: Array
    sums: Array  # (m + G,), of the weighted columns
    tie_break: Array  # (m,)


def nudges(y: Array, size: Array) -> Array:
    """A hash of the row gives numbers with no linear pattern for a design to reproduce."""
    state = jnp.arange(1, len(y) + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        state = (state ^ (state >> 15)) * jnp.uint32(multiplier)
    return (1 + jnp.abs(y)) * size * (state.astype(float) / 2**32 - 0.5)
