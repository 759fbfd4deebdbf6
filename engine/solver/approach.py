"""A few cheap steps that bring a point close to the optimum, so that few pivots remain.

Nothing here needs to be right for the answer to be right: it only chooses where the simplex starts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.program import Program

# The most that one secant may shrink or grow a step. The gradient is a step function, so a
# secant over a short move can be wildly off.
_SHRINK, _GROW = 0.2, 2.0


class Guess(NamedTuple):
    """A start, and the inverse curvature near it, which draws share with the original fit."""

    point: Array  # (p + G,)
    inverse: Array  # (p, p)
    effect_steps: Array  # (G,)


def approach(program: Program, guess: Guess, iterations: Array) -> Array:
    """Take Newton steps with the given curvature, sized by the rule of Barzilai and Borwein."""
    p = program.n_terms

    def iterate(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, move, previous, size, effect_steps = state
        gradient = program.gradient(program.y - program.fitted(point))
        size *= _secant(gradient[:p] @ move[:p], previous[:p] @ move[:p])
        effect_steps *= _secant(gradient[p:] * move[p:], previous[p:] * move[p:])
        newton = (guess.inverse * gradient[None, :p]).sum(1)
        move = -jnp.concatenate([size * newton, effect_steps * gradient[p:]])
        return point + move, move, gradient, size, effect_steps

    rest = jnp.zeros_like(guess.point)
    start = (guess.point, rest, rest, jnp.ones(()), guess.effect_steps)
    return lax.fori_loop(0, iterations, iterate, start)[0]


def _secant(after: Array, before: Array) -> Array:
    """Return the factor on the last step that would have brought its slope to zero."""
    factor = 1 / jnp.clip(1 - after / before, 1 / _GROW, 1 / _SHRINK)
    return jnp.where(before < 0, factor, 1.0)
