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
    inverse: Array
    effect_steps: Array
    taken: Array


def approach(
    program: Program, guess: Guess, iterations: Array, enough: Array
) -> tuple[Array, Array]:
    """Take quasi-Newton steps, and return the point reached and their number.

    The coefficients follow BFGS, and each effect a secant of its own. The gradient's length is
    about the number of rows that must still change sides, and the steps end once it is under
    `enough`. They are taken in single precision, which is twice as fast.
    """
    p = program.n_terms
    program, (_, inverse, effect_steps) = jax.tree.map(_single, (program, guess))
    start = _single(guess.point)

    def iterate(state: _State) -> _State:
        residuals = program.y - program.fitted(start + state.travelled)
        gradient = program.gradient(residuals)
        after, before = gradient[p:] * state.move[p:], state.gradient[p:] * state.move[p:]
        steps = state.effect_steps * _secant(after, before)
        inverse = _update(state.inverse, state.move[:p], state.gradient[:p], gradient[:p])
        move = -jnp.concatenate([(inverse * gradient[None, :p]).sum(1), steps * gradient[p:]])
        return _State(state.travelled + move, move, gradient, inverse, steps, state.taken + 1)

    def far(state: _State) -> Array:
        length = jnp.square(state.gradient[:p]).sum()
        close = (length < enough**2) & (jnp.abs(state.gradient[p:]).max(initial=0) < _EFFECT_ROWS)
        return (state.taken < iterations) & ((state.taken == 0) | ~close)

    rest = jnp.zeros_like(start)
    state = _State(rest, rest, rest, inverse, effect_steps, jnp.int32(0))
    state = lax.while_loop(far, iterate, state)
    return guess.point + state.travelled, state.taken


def _update(inverse: Array, move: Array, before: Array, after: Array) -> Array:
    """Update the inverse curvature by BFGS, with Powell's damping where the slope barely rose."""
    expected, change = -(move * before).sum(), after - before
    rise = (move * change).sum()
    blend = jnp.where(rise * _GROW < expected, (1 - 1 / _GROW) * expected / (expected - rise), 1.0)
    change = blend * change - (1 - blend) * before
    unit = move / jnp.maximum(rise, expected / _GROW)
    image = (inverse * change[None, :]).sum(1)
    cross = jnp.outer(unit, image - (move + unit * (change * image).sum()) / 2)
    return jnp.where(expected > 0, inverse - cross - cross.T, inverse)


def _single(values: Array) -> Array:
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return jnp.clip(values, -1e30, 1e30).astype(jnp.float32)


def _secant(after: Array, before: Array) -> Array:
    """Return the factor on the last step that would have brought its slope to zero."""
    factor = 1 / jnp.clip(1 - after / before, 1 / _GROW, 1 / _SHRINK)
    return jnp.where(before < 0, factor, 1.0)
