"""Moves outcomes apart, so that only the rows of a basis lie on its fit."""

import jax.numpy as jnp
from jax import Array

from quantinfer.engine.solver.lanes import keep


def nudges(y: Array, rows: Array, size: Array) -> Array:
    """Return what to add to the outcomes `y` of these rows.

    A hash of the row gives numbers with no linear pattern for a design to reproduce.
    """
    state = (rows.astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        state = (state ^ (state >> 15)) * jnp.uint32(multiplier)
    moves = (1 + jnp.abs(y)) * keep(size * (state / 2**32 - 0.5))
    return moves
