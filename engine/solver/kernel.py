"""One attempt at a batch of programs: approach, working set, simplex, certificate."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from quantinfer.engine.kernel_cache import stored
from quantinfer.engine.solver import working_set
from quantinfer.engine.solver.approach import Guess, approach
from quantinfer.engine.solver.certificate import Outcome, certify
from quantinfer.engine.solver.edges import totals_of
from quantinfer.engine.solver.program import Program, take
from quantinfer.engine.solver.simplex import descend

# By default XLA's CPU back end splits a reduction into windows, or hands it to a library. Either
# stops it from fusing with what feeds it. Matrix products alone gain from the library.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
}


class Shape(NamedTuple):
    """What an attempt is compiled for, besides the sizes of its arrays."""

    working_rows: int | None  # None keeps every row
    steps: int  # of the line search
    group_steps: int


class Effort(NamedTuple):
    """What can change between attempts with no new compilation."""

    iterations: Any  # of the approach
    enough: Any  # the gradient at which the approach ends sooner
    max_pivots: Any
    nudge: Any  # how far outcomes are moved apart, relative to their size


def attempt(shape: Shape, program: Program, guess: Guess, effort: Effort) -> Outcome:
    """Try to solve one program."""
    start, iterations = approach(program, guess, effort.iterations, effort.enough)
    totals = totals_of(program)
    nudges = effort.nudge * (1 + jnp.abs(program.y)) * _scatter(program.y.size)
    near = program._replace(y=program.y + nudges - program.fitted(start))
    if shape.working_rows is not None:
        near, rows = working_set.restrict(near, guess.inverse, shape.working_rows)
    walk = descend(near, totals, effort.max_pivots, shape.steps, shape.group_steps)
    basis = walk.basis
    if shape.working_rows is not None:
        basis = basis._replace(
            rows=jnp.where(basis.rows < 0, -1, take(rows, basis.rows)),
            keys=jnp.where(basis.keys < 0, -1, take(rows, basis.keys)),
        )
    # A step or a pivot multiplies by the design and by its transpose; the certificate makes three.
    passes = 2 * iterations + 2 * walk.pivots * near.y.size / program.y.size + 3
    passes += 1 if shape.working_rows is None else 2
    return certify(program, nudges, totals, basis, start, passes.astype(float))


@stored
def compiled(shape: Shape, axes: Program, lanes: int, platform: str) -> Callable[..., Outcome]:
    """Return `attempt` for the first `count` of a batch of programs, `lanes` at a time.

    `axes` has 0 for the fields that each program has its own of, and None for shared ones.
    The count is an argument, so a batch that is not full needs no other compilation, and its
    padding costs nothing.
    """
    side_by_side = jax.vmap(partial(attempt, shape), in_axes=(axes, 0, None))

    def run(programs: Program, guesses: Guess, effort: Effort, count: Array) -> Outcome:
        def block(start: Array) -> Outcome:
            def cut(values: Array) -> Array:
                return lax.dynamic_slice_in_dim(values, start, lanes, allow_negative_indices=False)

            fields = (f if axis is None else cut(f) for f, axis in zip(programs, axes, strict=True))
            return side_by_side(Program(*fields), jax.tree.map(cut, guesses), effort)

        def fill(index: Array, outcomes: Outcome) -> Outcome:
            put = partial(lax.dynamic_update_slice_in_dim, start_index=index * lanes, axis=0)
            return jax.tree.map(put, outcomes, block(index * lanes))

        blank = Outcome.blank(
            len(programs.quantile), programs.x.shape[-2], programs.linear.shape[1]
        )
        return lax.fori_loop(0, (count + lanes - 1) // lanes, fill, blank)

    return jax.jit(run, compiler_options=cpu_options() if platform == "cpu" else None)


@cache
def cpu_options() -> dict[str, Any] | None:
    """Return the options for a CPU, or None if this release of XLA does not know them."""
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


def _scatter(size: int) -> Array:
    """Return fixed numbers in (-1/2, 1/2) with no linear pattern for a design to reproduce."""
    state = (jnp.arange(size, dtype=jnp.uint32) + 1) * jnp.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        state = (state ^ (state >> 15)) * jnp.uint32(multiplier)
    return state / 2**32 - 0.5
