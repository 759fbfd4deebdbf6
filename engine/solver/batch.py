"""A batch of programs on the host, and its passage through a kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from quantinfer.engine.solver import packing, sizes
from quantinfer.engine.solver.certificate import Outcome
from quantinfer.engine.solver.kernel import Effort, Shape, Task, compiled
from quantinfer.engine.solver.scaling import Scaled

# With this many blocks of lanes to an owner, sharing its data repays the lanes left idle.
_BLOCKS_EACH = 1.5
# The most such blocks in one call.
_SHARED_BLOCKS = 64


class Indexed(NamedTuple):
    """Program b has `values[which[b]]`. Without `which`, all share `values[0]`."""

    values: np.ndarray
    which: np.ndarray | None = None


@dataclass
class Batch:
    """Those of the first four fields that are not shared have the same, ascending `which`."""

    x: Indexed
    y: Indexed
    weights: Indexed
    groups: Indexed
    n_rows: int  # past these, all is padding
    quantiles: np.ndarray  # (B,)
    linear: np.ndarray  # (B, p + G)
    starts: np.ndarray  # (B, p + G)
    curvatures: np.ndarray  # (B,): each program's entry in the next two
    inverse: np.ndarray  # (., p, p)
    effect_steps: np.ndarray  # (., G)
    warm: bool

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The padded rows, the terms and the padded groups."""
        _, p, n = self.x.values.shape
        return n, p, self.linear.shape[1] - p


class Origin(NamedTuple):
    """The original fits of K problems at T quantiles, from which their resampled fits start."""

    scaled: Scaled
    n_rows: int
    quantiles: np.ndarray
    points: np.ndarray  # (K * T, p + G)
    inverse: np.ndarray  # (K * T, p, p)
    effect_steps: np.ndarray  # (K * T, G)

    @staticmethod
    def joined(origins: Sequence["Origin"]) -> "Origin":
        """Join origins of one padded size and the same quantiles."""
        scaleds, lengths, quantiles, *fields = zip(*origins, strict=True)
        scaled = Scaled(*map(np.concatenate, zip(*scaleds, strict=True)))
        return Origin(scaled, max(lengths), quantiles[0], *map(np.concatenate, fields))

    def batch(self, weights: Indexed, linear: np.ndarray) -> Batch:
        """Return one program for each problem, draw and quantile, in that order."""
        scaled, n_problems, n_quantiles = self.scaled, len(self.scaled.x), len(self.quantiles)
        owners = np.arange(len(linear)) // (len(linear) // n_problems)
        levels = np.tile(np.arange(n_quantiles), len(linear) // n_quantiles)
        fits, which = owners * n_quantiles + levels, owners if n_problems > 1 else None
        x, y, groups = (Indexed(values, which) for values in (scaled.x, scaled.y, scaled.groups))
        own = self.quantiles[levels], linear, self.points.take(fits, 0), fits
        return Batch(
            x, y, weights, groups, self.n_rows, *own, self.inverse, self.effect_steps, True
        )


class Rung(NamedTuple):
    working_rows: int | None
    effort: Effort
    rare: bool = False  # few programs come this far


def attempt(batch: Batch, rung: Rung, pending: np.ndarray, table: np.ndarray) -> None:
    """Try the pending programs from where they last stopped, and record what comes of it.

    `table` has a packed outcome for every program of the batch.
    """
    device, (n, p, n_groups) = sizes.current_device(), batch.sizes
    data = (batch.x, batch.y, batch.weights, batch.groups)
    shapes = Task.shapes(p, n_groups)
    task, at = packing.columns(shapes), packing.columns(Outcome.shapes(p, n_groups))
    own = packing.width(shapes) + sum(f.values[0].size for f in data if f.which is not None)
    load = sizes.Load(n, p, n_groups, rung.working_rows, own, pending.size, rung.rare)
    lanes, capacity, tile, walks_alone = sizes.batching(device, load)
    steps = None if rung.rare else rung.effort.steps
    which = next((field.which for field in data if field.which is not None), None)
    blocks = None if which is None or not 1 < lanes < capacity else _by_owner(pending, which, lanes)
    shape = Shape(
        rung.working_rows, steps, not rung.rare, lanes, tile, walks_alone, blocks is not None
    )
    everyone, most_owners = blocks is None and pending.size == len(table), capacity
    if blocks is not None:
        # A block brings one program's data, so a call has room for more of them.
        pending, most_owners = blocks, min(capacity, _SHARED_BLOCKS)
        capacity = most_owners * lanes
    kernel = compiled(shape, n_groups, device.platform)
    shared = [field.values if field.which is None else None for field in data]
    if pending.size > capacity:
        shared = jax.device_put(shared, device)

    tasks = sizes.aligned((capacity, packing.width(shapes)))
    for first in range(0, pending.size, capacity):
        count = min(capacity, pending.size - first)
        chosen: Any = slice(first, first + count)
        if not everyone:
            chosen = pending[chosen]
        rows, fields, curvatures = tasks[:count], shared, batch.curvatures[chosen]
        rows[:, task.owner] = 0
        rows[:, task.quantile] = batch.quantiles[chosen, None]
        rows[:, task.linear], rows[:, task.start] = batch.linear[chosen], table[chosen, at.point]
        rows[:, task.inverse] = batch.inverse.take(curvatures, 0).reshape(count, p * p)
        rows[:, task.effect_steps] = batch.effect_steps.take(curvatures, 0)
        if which is not None:
            distinct, rows[:, task.owner.start] = np.unique(which[chosen], return_inverse=True)
            fields = [
                _gathered(field.values, distinct, most_owners) if whole is None else whole
                for field, whole in zip(data, shared, strict=True)
            ]
        # The last lanes repeat a task, since one of stray numbers might not end as soon.
        tasks[count : count + -count % lanes] = rows[-1]
        earlier = table[chosen, at.passes.start].copy()
        settings = np.array([count, batch.n_rows, *rung.effort], float)
        table[chosen] = found = np.asarray(kernel(tuple(fields), tasks, settings))[:count]
        table[chosen, at.passes.start] = found[:, at.passes.start] + earlier
        if not np.isfinite(found).all():
            lost = pending[first : first + count][~np.isfinite(found[:, at.point]).all(1)]
            table[lost, at.point], table[lost, at.verified] = batch.starts[lost], False


def _by_owner(pending: np.ndarray, which: np.ndarray, lanes: int) -> np.ndarray | None:
    """Repeat programs so that each block of lanes has one owner, whose data its lanes then share.

    Returns None if the owners have too few programs each for that.
    """
    firsts = np.flatnonzero(np.diff(which[pending], prepend=-1))
    if pending.size < _BLOCKS_EACH * lanes * firsts.size:
        return None
    counts = np.diff(firsts, append=pending.size)
    times = np.ones(pending.size, int)
    times[firsts] += -counts % lanes
    return pending.repeat(times)


def _gathered(values: np.ndarray, index: np.ndarray, capacity: int) -> np.ndarray:
    room = sizes.aligned((capacity, *values.shape[1:]), values.dtype)
    values.take(index, 0, room[: index.size], "clip")
    return room
