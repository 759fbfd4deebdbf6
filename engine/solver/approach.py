"""A few cheap steps that bring a point close to the optimum, so that few pivots remain.

Nothing here needs to be right for the answer to be right: it only chooses where the simplex starts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.program import Program

# The most that one secant may shrink or grow a step. The gradient is a step function, so a
# secant over a short move can be wildly off.
_SHRINK, _GROW = 0.2, 2.0
# An effect is close when about this many of its group's rows must still change sides.
_EFFECT_ROWS = 3.0


class Guess(NamedTuple):
    """A start, and the inverse curvature near it, which draws share with the original fit."""

    point: Array  # (p + G,)
    inverse: Array  # (p, p)
    effect_steps: Array  # (G,)


class _State(NamedTuple):
    travelled: Array
    move: Array
    gradient: Array
    size: Array
    effect_steps: Array
    count: Array


def approach(program: Program, guess: Guess, iterations: Array, enough: Array) -> Array:
    """Take Newton steps with the given curvature, sized by the rule of Barzilai and Borwein.

    The gradient's length is about the number of rows that must still change sides, and the steps
    end once it is under `enough`. They are taken in single precision, which is twice as fast.
    """
    p = program.n_terms
    program, (_, inverse, effect_steps) = jax.tree.map(_single, (program, guess))
    start = _single(guess.point)

    def iterate(state: _State) -> _State:
        residuals = program.y - program.fitted(start + state.travelled)
        gradient = program.gradient(residuals)
        after, before = gradient * state.move, state.gradient * state.move
        size = state.size * _secant(after[:p].sum(), before[:p].sum())
        steps = state.effect_steps * _secant(after[p:], before[p:])
        newton = (inverse * gradient[None, :p]).sum(1)
        move = -jnp.concatenate([size * newton, steps * gradient[p:]])
        return _State(state.travelled + move, move, gradient, size, steps, state.count + 1)

    def far(state: _State) -> Array:
        length = jnp.square(state.gradient[:p]).sum()
        close = (length < enough**2) & (jnp.abs(state.gradient[p:]).max(initial=0) < _EFFECT_ROWS)
        return (state.count < iterations) & ((state.count == 0) | ~close)

    rest = jnp.zeros_like(start)
    state = _State(rest, rest, rest, jnp.float32(1), effect_steps, jnp.int32(0))
    return guess.point + lax.while_loop(far, iterate, state).travelled


def _single(values: Array) -> Array:
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return jnp.clip(values, -1e30, 1e30).astype(jnp.float32)


def _secant(after: Array, before: Array) -> Array:
    """Return the factor on the last step that would have brought its slope to zero."""
    factor = 1 / jnp.clip(1 - after / before, 1 / _GROW, 1 / _SHRINK)
    return jnp.where(before < 0, factor, 1.0)
