"""One attempt at a batch of programs: approach, working set, simplex, certificate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.kernel_cache import stored
from quantinfer.engine.solver import compiler, packing, working_set
from quantinfer.engine.solver.approach import Guess, Stops, approach
from quantinfer.engine.solver.certificate import Outcome, certify
from quantinfer.engine.solver.edges import Basis, Totals
from quantinfer.engine.solver.lanes import fan_out, in_turn, keep, moved, take
from quantinfer.engine.solver.program import Program, Tiling
from quantinfer.engine.solver.simplex import descend


class Shape(NamedTuple):
    """What an attempt is compiled for, besides the sizes of its arrays."""

    working_rows: int | None  # None keeps every row
    steps: int | None  # of the line search; None leaves them to the effort
    approaches: bool
    lanes: int
    tile: int
    walks_alone: bool  # the simplex takes the lanes one at a time
    one_owner: bool  # in each block of lanes


class Effort(NamedTuple):
    """What can change between attempts with no new compilation."""

    iterations: Any  # this and the next two stop the approach
    enough: Any
    setbacks: Any
    max_pivots: Any
    steps: Any  # of the line search
    group_steps: Any  # of each effect's line search, on all rows
    nudge: Any  # how far outcomes are moved apart, relative to their size


class Task(NamedTuple):
    """What each program brings besides its data, in the order of a packed row."""

    owner: Any  # which entry of the data is its own
    quantile: Any
    linear: Any
    start: Any
    inverse: Any
    effect_steps: Any

    @staticmethod
    def shapes(p: int, n_groups: int) -> "Task":
        return Task((), (1,), (p + n_groups,), (p + n_groups,), (p, p), (n_groups,))


def attempt(
    shape: Shape, program: Program, tiling: Tiling, guess: Guess, effort: Effort
) -> Outcome:
    """Try to solve one program in each lane."""
    start, iterations = guess.point, jnp.int32(0)
    if shape.approaches:
        start, iterations = approach(program, tiling, guess, Stops(*effort[:3]))
    steps, group_steps = shape.steps, 0
    if steps is None:
        steps = effort.steps.astype(int)
        group_steps = effort.group_steps.astype(int) if shape.working_rows is None else 0

    def walk(near: Program, totals: Totals) -> tuple[Basis, Array]:
        end = descend(near, totals, effort.max_pivots, steps, group_steps)
        return end.basis, end.pivots[None]

    if shape.working_rows is None:
        near, totals = working_set.everything(program, start, effort.nudge)
    else:
        near, totals, rows = working_set.restrict(
            program, tiling, guess._replace(point=start), effort.nudge, shape.working_rows
        )
    basis, pivots = in_turn(walk, near, totals) if shape.walks_alone else walk(near, totals)
    if shape.working_rows is not None:
        basis = basis._replace(
            rows=jnp.where(basis.rows < 0, -1, take(rows, basis.rows)),
            keys=jnp.where(basis.keys < 0, -1, take(rows, basis.keys)),
        )
    # A step or a pivot multiplies by the design and by its transpose; the certificate makes three.
    passes = 2 * iterations + 2 * pivots * len(near.y) / len(program.y) + 3
    passes += 1 if shape.working_rows is None else 2
    return certify(program, tiling, effort.nudge, totals, basis, start, passes)


@stored
def compiled(shape: Shape, n_groups: int, platform: str) -> Callable[..., Array]:
    """Return `attempt` for a table of tasks, which gives a table of outcomes.

    Its arguments are the data, the tasks and the settings. The data are x, y, weights and groups,
    each with one entry for all tasks or one for each owner. The settings are the number of tasks,
    the number of rows before the padding, and the effort. Those counts are not compiled in, so
    that a batch that is not full needs no other kernel, and its padding costs nothing.
    """

    def run(data: tuple[Array, ...], tasks: Array, settings: Array) -> Array:
        p = data[0].shape[1]
        blocks, tiles = jnp.ceil(settings[:2] / jnp.array([shape.lanes, shape.tile])).astype(
            "int32"
        )
        effort = Effort(*settings[2:])

        def fill(index: Array, outcomes: Array) -> Array:
            first = index * shape.lanes
            block = lax.dynamic_slice_in_dim(tasks, first, shape.lanes)
            task = keep(packing.unpack(moved(block), Task.shapes(p, n_groups)))
            owners = keep(task.owner[: 1 if shape.one_owner else None].astype(int))
            program = Program(
                *(fan_out(field, owners) for field in data), task.quantile, task.linear
            )  # type: ignore[call-arg]
            guess = Guess(task.start, task.inverse, task.effect_steps)
            found = attempt(shape, program, Tiling(shape.tile, tiles), guess, effort)
            rows = keep(jnp.concatenate([field.reshape(-1, shape.lanes) for field in keep(found)]))
            return lax.dynamic_update_slice_in_dim(outcomes, rows.T, first, 0)

        blank = jnp.zeros((len(tasks), packing.width(Outcome.shapes(p, n_groups))))
        return lax.fori_loop(jnp.int32(0), blocks, fill, blank)

    return jax.jit(run, compiler_options=compiler.cpu_options() if platform == "cpu" else None)
