"""A few cheap steps that bring a point close to the optimum, so that few pivots remain.

Nothing here needs to be right for the answer to be right: it only chooses where the simplex starts.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.solver.lanes import dot, fresh, keep, least, total
from quantinfer.engine.solver.program import Program, Tiling

# The most that one secant may shrink or grow a step. The gradient is a step function, so a
# secant over a short move can be wildly off.
_SHRINK, _GROW = 0.2, 2.0
# An effect is close when about this many of its group's rows must still change sides.
_EFFECT_ROWS = 3.0
# The others do not wait for this share of the lanes.
_STRAGGLERS = 0.1


class Guess(NamedTuple):
    """A start, and the inverse curvature near it, which draws share with the original fit."""

    point: Array  # (p + G, L)
    inverse: Array  # (p, p, L)
    effect_steps: Array  # (G, L)


class Stops(NamedTuple):
    """A lane stops at the first of these."""

    iterations: Any
    enough: Any  # a gradient's length, which is about how many rows must still change sides
    setbacks: Any  # steps that gained little, as they do once the fit is among tied rows


class _State(NamedTuple):
    travelled: Array
    move: Array
    gradient: Array
    inverse: Array
    effect_steps: Array
    shortest: Array  # of the gradients so far, squared
    setbacks: Array
    far: Array
    taken: Array


def approach(program: Program, tiling: Tiling, guess: Guess, stops: Stops) -> tuple[Array, Array]:
    """Take quasi-Newton steps, and return the points reached and the number of steps.

    The coefficients follow BFGS, and each effect a secant of its own. The steps are taken in single
    precision, which is twice as fast.
    """
    p = program.n_terms
    start, inverse, effect_steps = map(_single, guess)
    if tiling.rows == len(program.y):
        program = jax.tree.map(_single, program)

    def iterate(state: _State) -> _State:
        point = start + state.travelled

        def visit(tile: Program, _: Array, gradient: Array) -> Array:
            tile = jax.tree.map(_single, tile)._replace(linear=gradient)
            return tile.gradient(tile.y - tile.fitted(point))

        gradient = program.sweep(tiling, visit, _single(program.linear))
        after, before = gradient[p:] * state.move[p:], state.gradient[p:] * state.move[p:]
        steps = state.effect_steps * _secant(after, before)
        inverse = _update(state.inverse, state.move[:p], state.gradient[:p], gradient[:p])
        move = -jnp.concatenate([dot(inverse, gradient[:p]), steps * gradient[p:]])
        move = jnp.where(state.far[None], move, 0.0)
        length = total(jnp.square(gradient[:p]))
        setbacks = state.setbacks + (length > state.shortest / 2)
        close = (length < stops.enough**2) | (setbacks >= stops.setbacks)
        if program.n_groups:
            close &= least(-jnp.abs(gradient[p:])) > -_EFFECT_ROWS
        progress = jnp.minimum(length, state.shortest), setbacks, state.far & ~close
        travelled = state.travelled + move
        return _State(travelled, move, gradient, inverse, steps, *progress, state.taken + 1)

    def going(state: _State) -> Array:
        return (state.taken < stops.iterations) & (state.far.sum() > _STRAGGLERS * program.n_lanes)

    rest, each = jnp.zeros_like(start), partial(jnp.full, program.n_lanes)
    progress = each(jnp.float32(jnp.inf)), each(jnp.int32(0)), each(True)
    state = _State(rest, rest, rest, inverse, effect_steps, *progress, jnp.int32(0))
    state = lax.while_loop(going, iterate, state)
    return guess.point + state.travelled, state.taken


def _update(inverse: Array, move: Array, before: Array, after: Array) -> Array:
    """Update the inverse curvature by BFGS, with Powell's damping where the slope barely rose."""
    expected, change = -total(move * before)[None], after - before
    rise = total(move * change)[None]
    blend = jnp.where(rise * _GROW < expected, (1 - 1 / _GROW) * expected / (expected - rise), 1.0)
    change = blend * change - (1 - blend) * before
    unit = move / jnp.maximum(rise, expected / _GROW)
    image = dot(inverse, change)
    other = image - (move + unit * total(change * image)[None]) / 2
    unit, other = keep((jnp.where(expected > 0, unit, 0.0), jnp.where(expected > 0, other, 0.0)))
    updated = inverse - unit[:, None] * other[None] - other[:, None] * unit[None]
    return fresh(updated)


def _single(values: Array) -> Array:
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return jnp.clip(values, -1e30, 1e30).astype(jnp.float32)


def _secant(after: Array, before: Array) -> Array:
    """Return the factor on the last step that would have brought its slope to zero."""
    factor = 1 / jnp.clip(1 - after / before, 1 / _GROW, 1 / _SHRINK)
    return jnp.where(before < 0, factor, 1.0)
