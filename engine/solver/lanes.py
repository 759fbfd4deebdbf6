"""Arrays whose last axis is the lane: one of the programs that are solved side by side.

That axis is the one that a CPU vectorises and a GPU coalesces, so even the arithmetic on a
program's few coefficients runs at full width. It has length 1 in an array that all lanes share.
`jax.vmap` would put it first.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

# A CPU vectorises a reduction across lanes only if it is short enough to be unrolled.
_FAN_IN = 16
# Selecting from this many entries is cheaper than gathering from them.
_SHORT = 4
# One lane's matrix of more numbers than this is worth a call to a library.
_LARGE = 1024

Tree = TypeVar("Tree")


def keep(values: Tree) -> Tree:
    """Compute these once, in full. XLA would otherwise repeat a lane's arithmetic on every row."""
    return lax.optimization_barrier(values)


def fresh(values: Array) -> Array:
    """Like `keep`, but never written over an input, which would stop a CPU from vectorising."""
    return keep(values[None])[0]


def moved(matrix: Array) -> Array:
    """Transpose in memory. A flat array has one layout, so XLA cannot merely relabel it."""
    return keep(matrix.T.ravel()).reshape(matrix.shape[::-1])


def places(count: int) -> Array:
    """Return 0, 1, ... as a column that all lanes share."""
    return lax.broadcasted_iota(jnp.int32, (count, 1), 0)


def total(values: Array, axis: int = -2) -> Array:
    return _fold(partial(jnp.sum, dtype=values.dtype), jnp.add, values, axis % values.ndim)


def least(values: Array) -> Array:
    return _fold(jnp.min, jnp.minimum, values, values.ndim - 2)


def dot(matrix: Array, vector: Array) -> Array:
    """Multiply each lane's (k, p) matrix by its vector."""
    if vector.shape[-1] == 1 == matrix.shape[-1] and matrix.size > _LARGE:
        return matrix[..., 0] @ vector
    return total(matrix * vector[None])


def combine(vector: Array, matrix: Array) -> Array:
    """Multiply each lane's vector by its (p, k) matrix."""
    if vector.shape[-1] == 1 == matrix.shape[-1] and matrix.size > _LARGE:
        return (vector[:, 0] @ matrix[..., 0])[:, None]
    return total(matrix * vector[:, None], 0)


def product(left: Array, right: Array) -> Array:
    """Multiply each lane's two square matrices."""
    if len(left) > _FAN_IN:
        return jnp.einsum("ijl,jkl->ikl", left, right)
    return total(left[:, :, None] * right[None], 1)


def take(values: Array, index: Array) -> Array:
    """Index the axis before the lanes, each lane by its own entries. The index is clamped."""
    *leading, size, width = values.shape
    if size <= _SHORT:
        values = jnp.expand_dims(values, range(len(leading), len(leading) + index.ndim - 1))
        picked = jnp.broadcast_to(values[..., 0, :], (*leading, *index.shape))
        for place in range(1, size):
            further = lax.broadcast(index >= place, leading)
            picked = jnp.where(further, values[..., place, :], picked)
        return picked
    if width == 1 == index.shape[-1]:
        # A lane alone fetches each row whole, so that the waits for its terms overlap.
        return values[..., 0].at[..., index].get(mode="clip", wrap_negative_indices=False)
    index = flatten(jnp.clip(index, 0, size - 1), width)
    if leading:
        kind = jnp.int32 if values.size < 2**31 else jnp.int64
        starts = jnp.arange(math.prod(leading), dtype=kind) * (size * width)
        index = starts.reshape(*leading, *[1] * index.ndim) + lax.broadcast(index, leading)
    return _gather(values, index)


def put(values: Array, index: Array, fill: float | bool) -> Array:
    """Set each lane's entries at `index`, other than those out of range."""
    size, width = values.shape
    if len(index) <= _SHORT:
        for entry in index:
            values = jnp.where(places(size) == entry[None], fill, values)
        return values
    index = flatten(jnp.where((index < 0) | (index > size), size, index), width)
    return keep(values).ravel().at[index].set(fill, mode="drop").reshape(size, width)


def flatten(index: Array, width: int) -> Array:
    """Return where each lane's index lies once the last two axes are merged."""
    if width == 1:
        return index
    shape = (*index.shape[:-1], width)
    return index * width + lax.broadcasted_iota(index.dtype, shape, index.ndim - 1)


def fan_out(entries: Array, owners: Array) -> Array:
    """Give each lane its owner's entry on the first axis. All lanes share a single entry."""
    if len(entries) == 1 or not entries.size:
        return entries[0][..., None]
    if len(owners) == 1:
        return keep(lax.dynamic_index_in_dim(entries, owners[0], keepdims=False))[..., None]
    size = entries[0].size
    picked = _gather(entries, (owners * size)[None] + places(size))
    return keep(picked).reshape(*entries.shape[1:], -1)


def in_turn(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function on one lane at a time. Every array in and out has a lane axis."""

    def apart(values: Array) -> Array:
        return moved(values.reshape(math.prod(values.shape[:-1]), values.shape[-1]))

    by_lane = jax.tree.map(apart, arguments)

    def one(lane: Array) -> Tree:
        def own(values: Array, rows: Array) -> Array:
            return rows[lane if len(rows) > 1 else 0].reshape(*values.shape[:-1], 1)

        return function(*keep(jax.tree.map(own, arguments, by_lane)))

    found = lax.map(one, jnp.arange(max(map(len, jax.tree.leaves(by_lane)))))
    return jax.tree.map(lambda values: jnp.moveaxis(values[..., 0], 0, -1), found)


def _gather(values: Array, index: Array) -> Array:
    return values.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _fold(
    reduce: Callable[..., Array], merge: Callable[..., Array], values: Array, axis: int
) -> Array:
    size = values.shape[axis]
    if size <= _FAN_IN or values.shape[-1] == 1:
        return reduce(values, axis)
    whole = size // _FAN_IN * _FAN_IN
    if whole < size:
        head, tail = jnp.split(values, [whole], axis)
        return merge(_fold(reduce, merge, head, axis), reduce(tail, axis))
    shape = (*values.shape[:axis], size // _FAN_IN, _FAN_IN, *values.shape[axis + 1 :])
    return _fold(reduce, merge, keep(reduce(values.reshape(shape), axis + 1)), axis)
