"""Runs the main path on a batch, in blocks of programs whose shape hardly depends on the batch.

A block's shape follows from the design's padded size, so one compilation serves a whole job, and
later jobs on like data. All of a batch's blocks are queued before the host waits for any.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax

from quantinfer.engine.solver import sizes
from quantinfer.engine.solver.portable import COMPILER_OPTIONS, multipliers
from quantinfer.engine.solver.portable.layout import Layout
from quantinfer.engine.solver.portable.main_path import Certified, Plan, solve_one
from quantinfer.engine.solver.portable.rows import FUSED_TERMS
from quantinfer.engine.solver.program import Optimum, Perturbation, Program

# The search numbers the working rows in the last bits of a float32, which leaves room for so many.
_MOST_WORKING = 2**14
# Runs for groups of unequal size may hold this many times the rows.
_MOST_PADDING = 8
# A batch is solved again with more effort if this share of it is not certified.
_RETRY_SHARE = 1 / 8
# The most programs in a block and the most bytes that they hold, on a CPU and on a GPU.
_CPU_LANES, _CPU_BYTES = 64, 2**28
_GPU_LANES, _GPU_BYTES = 2**16, 2**32
# The most multipliers that are written out on the device at once.
_MULTIPLIERS = 2**25


class Shape(NamedTuple):
    """The lengths of a block's axes."""

    problems: int
    draws: int
    levels: int


def suits(device: Any, programs: Program) -> bool:
    """Return whether the main path takes programs of this design."""
    _, p, n = programs.x.shape
    if not 0 < p == programs.tie_break.shape[1] <= FUSED_TERMS:
        return False
    run_length, n_groups = Layout.of(device, programs).run_length, programs.n_groups
    return n_groups * run_length <= _MOST_PADDING * n and 8 * n_groups <= _MOST_WORKING


def solve(
    device: Any, programs: Program, warm: bool, perturbation: Perturbation | None = None
) -> Optimum:
    """Return what the main path certifies. A `perturbation` is written into `programs.linear`."""
    layout, found = Layout.of(device, programs), Optimum.unsolved(programs)
    n_clusters = perturbation.multipliers.n_clusters if perturbation else 0
    for plan in plans(programs, warm, layout.run_length):
        shape = block_shape(device, programs, plan, layout.run_length, n_clusters)
        queued = list(_queue(device, programs, layout, plan, shape, perturbation))
        for firsts, certified, sums in jax.device_get(queued):
            at = tuple(
                slice(int(first), int(first) + n) for first, n in zip(firsts, shape, strict=True)
            )
            within = tuple(map(slice, found.verified[at].shape))
            found.put(at, Certified(*(f if f is None else f[within] for f in certified)))
            if perturbation:
                programs.linear[at], perturbation.at_origin[at] = (each[within] for each in sums)
        if found.verified.mean() > 1 - _RETRY_SHARE:
            break
    return found


def plans(programs: Program, warm: bool, run_length: int) -> list[Plan]:
    """Return a plan that suits most data, and one for many ties or long moves."""
    problems, p, n = programs.x.shape
    n_groups = programs.n_groups
    # Each step of the approach leaves about a quarter of the rows that are on the wrong side.
    steps = 2 + (run_length or n).bit_length() // 4 + (1 if warm else 4)
    if n_groups:
        most = min(run_length, sizes.power_of_two(_MOST_WORKING // n_groups))
        quick = Plan(steps + 2, n_groups * min(16, most), 4 * p + 4, 0)
        return [quick, Plan(steps + 2, n_groups * min(48, most), 3 * quick.n_pivots, 0)]
    # A draw moves the fit past about p·√n rows, and past several times that with clusters.
    screened = sizes.padded_rows(6 * p * math.isqrt(n))
    if not warm or problems > 1 or programs.factors.size or 2 * screened > n:
        screened = 0
    # The approach leaves about p rows on the wrong side, among the nearest 6 p or so.
    working = 8 * math.ceil((5 * p + 8) / 8)
    quick = Plan(steps, min(working, n), 2 * p + 2, screened)
    if programs.factors.size:
        # A light row stops no step, so more rows are met.
        quick = Plan(steps + 2, min(2 * working, n), 3 * p + 2, 0)
    return [quick, Plan(steps + 6, min(16 * working, n), 6 * p + 12, 0)]


def block_shape(
    device: Any, programs: Program, plan: Plan, run_length: int, n_clusters: int = 0
) -> Shape:
    """Fill a block first with draws, then with problems, then with quantiles."""
    (problems, draws, levels), (_, p, n) = programs.quantile.shape, programs.x.shape
    looked_at = plan.n_screened or programs.n_groups * run_length or n
    # Should XLA fuse nothing, a program holds two doubles a row, besides its working set.
    each = 16 * looked_at + (12 * p + 40) * plan.n_working + 64 * p * p
    if problems > 1:
        each += 12 * p * looked_at
    if device.platform == "cpu":
        lanes = sizes.power_of_two(min(_CPU_LANES, _CPU_BYTES // each))
    else:
        memory = min(_GPU_BYTES, device.memory_stats()["bytes_limit"] // 4)
        lanes = sizes.power_of_two(min(_GPU_LANES, memory // each))

    # One problem's draws and a stack's problems come in numbers that vary from chunk to chunk.
    # Filling a block up costs milliseconds, and compiling another takes seconds.
    if problems > 1 or draws == 1:
        n_draws = min(lanes, sizes.capacity(draws))
    else:
        at_hand = sizes.draws_per_call(programs.factors.shape[2], programs.start.size)
        n_draws = min(lanes, at_hand, sizes.power_of_two(_MULTIPLIERS // max(n_clusters, 1)))
    at_hand = sizes.problems_per_call(n, p) if problems > 1 else 1
    n_problems = sizes.power_of_two(min(lanes // n_draws, at_hand))
    n_levels = min(lanes // (n_draws * n_problems), 2 * sizes.power_of_two(levels - 1), levels**2)
    return Shape(n_problems, n_draws, n_levels)


@cache
def compiled_block(plan: Plan, shape: Shape) -> Callable[..., Certified]:
    """Return `solve_one` for a block. What a draw or a quantile does not change is done once."""
    shared = Program(*[None] * len(Program._fields))
    by_level = shared._replace(quantile=0, linear=0, start=0), None, 0
    by_draw = shared._replace(linear=0, factors=0), None, None
    batched = _mapped(partial(solve_one, plan), by_level, shape.levels)
    batched = _mapped(_mapped(batched, by_draw, shape.draws), (0, 0, None), shape.problems)
    return jax.jit(batched, compiler_options=COMPILER_OPTIONS)


def _mapped(function: Callable[..., Any], axes: Any, length: int) -> Callable[..., Any]:
    """Do as `jax.vmap`, but drop an axis of length 1, which would only lengthen compilation."""
    if length > 1:
        return jax.vmap(function, axes)

    def first(axis: int | None, part: Any) -> Any:
        """Drop the mapped axis of an argument, if it has one."""
        return part if axis is None else jax.tree.map(lambda values: values[0], part)

    def once(*arguments: Any) -> Any:
        """Call the function on the one item, and put the axis back on its results."""
        single = jax.tree.map(first, axes, arguments, is_leaf=lambda axis: axis is None)
        return jax.tree.map(lambda values: values[None], function(*single))

    return once


def _queue(
    device: Any,
    programs: Program,
    layout: Layout,
    plan: Plan,
    shape: Shape,
    perturbation: Perturbation | None,
) -> Iterator[tuple[tuple[int, int, int], Certified, Any]]:
    """Start every block, and yield where it lies, its results to come, and any cluster sums."""
    run = compiled_block(plan, shape)
    problems, draws, levels = map(range, (0, 0, 0), programs.quantile.shape, shape)
    if perturbation:
        law, width = (
            perturbation.multipliers,
            sizes.padded_rows(perturbation.multipliers.n_clusters),
        )
        parts = {t: sizes.block(perturbation.terms, (0, t), (width, shape.levels)) for t in levels}
        terms = jax.device_put(parts, device)
    for k, b in product(problems, draws):
        design, by_group = layout.designs(programs, k, shape.problems)
        factors = jax.device_put(sizes.block(programs.factors, (k, b), shape[:2]), device)
        if perturbation:
            second = multipliers.second_values(law, b, shape.draws, width, device)
        for t in levels:
            sums = multipliers.cluster_sums(second, law.values, terms[t]) if perturbation else None
            linear = sums[0] if sums else sizes.block(programs.linear, (k, b, t), shape)
            quantiles, starts = (
                sizes.block(field, (k, t), shape[::2])
                for field in (programs.quantile[:, 0], programs.start)
            )
            block = Program._make([*design, quantiles, linear, starts, factors])
            screens = None
            if plan.n_screened:
                screens = layout.screens(programs, plan.n_screened, t, shape.levels)
            yield (k, b, t), run(block, by_group, screens), sums
