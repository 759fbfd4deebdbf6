"""Draws two-valued multipliers on the device, and forms the cluster sums there.

They are the very numbers that NumPy's PCG64DXSM gives on the host. Its state moves by
s → a·s + increment, modulo 2¹²⁸. So k steps add (1 + a + ... + aᵏ⁻¹) times the first step to it,
and every multiplier is computed on its own, from two tables of such sums.
"""

import math
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quantinfer.engine.solver.portable import COMPILER_OPTIONS
from quantinfer.engine.solver.problem import TwoValued

_A, _MODULUS = 0xDA942042E4DD58B5, 2**128


class Wide(NamedTuple):
    """Integers modulo 2¹²⁸, as two uint64."""

    high: Any
    low: Any

    @classmethod
    def of(cls, values: list[int]) -> "Wide":
        """Split Python integers into their high and low words."""
        words = np.frombuffer(b"".join(value.to_bytes(16, "little") for value in values), "<u8")
        return cls(words[1::2].copy(), words[::2].copy())

    def plus(self, other: "Wide") -> "Wide":
        """Add, modulo 2¹²⁸."""
        low = self.low + other.low
        return Wide(self.high + other.high + (low < self.low), low)

    def times(self, other: "Wide") -> "Wide":
        """Multiply, modulo 2¹²⁸."""
        half = np.uint64(2**32 - 1)
        a, b, c, d = self.low >> 32, self.low & half, other.low >> 32, other.low & half
        middle = a * d + ((b * d) >> 32)
        carried = a * c + (middle >> 32) + ((b * c + (middle & half)) >> 32)
        return Wide(carried + self.high * other.low + self.low * other.high, self.low * other.low)


def second_values(law: TwoValued, first: int, count: int, width: int, device: Any) -> Array:
    """Mark where `count` draws from the `first` take the second value, in `width` columns.

    Columns beyond the clusters hold arbitrary marks.
    """
    state, increment = law.generator_state()
    state += _geometric_sum(first * law.n_clusters) * ((_A - 1) * state + increment)
    # A uniform is the leading 53 bits of an output, over 2⁵³.
    limit = np.uint64(math.ceil(law.chance * 2**53))
    jumps = _jumps(law.n_clusters, count, device), _jumps(1, width, device)
    return draw(Wide.of([state % _MODULUS]), Wide.of([increment]), limit, *jumps)


@partial(jax.jit, compiler_options=COMPILER_OPTIONS)
def draw(state: Wide, increment: Wide, limit: Array, to_draws: Wide, to_clusters: Wide) -> Array:
    """Flag, by draw and cluster, the uniforms below `limit` in NumPy's PCG64DXSM stream.

    The generator jumps ahead to each place, so that all are computed at once.
    """

    def step(state: Wide) -> Wide:
        """Return what one step of the generator adds to a state."""
        return state.times(Wide.of([_A - 1])).plus(increment)

    starts = state.plus(to_draws.times(step(state)))
    starts, steps = (Wide(*(word[:, None] for word in each)) for each in (starts, step(starts)))
    high, low = starts.plus(steps.times(Wide(*(word[None] for word in to_clusters))))
    # The output function: "double xorshift multiply".
    high = (high ^ (high >> 32)) * np.uint64(_A)
    return (((high ^ (high >> 48)) * (low | 1)) >> 11) < limit


@partial(jax.jit, compiler_options=COMPILER_OPTIONS)
def cluster_sums(second: Array, values: Array, terms: Array) -> tuple[Array, Array]:
    """Multiply (B, C) multipliers by (C, T, m + G + 1) terms, and split the last column off."""
    sums = jnp.tensordot(jnp.where(second, values[1], values[0]), terms, 1)[None]
    return sums[..., :-1], sums[..., -1]


def _geometric_sum(n_terms: int) -> int:
    """Return 1 + A + ... + A^(n_terms - 1) modulo 2¹²⁸, by which the generator jumps ahead."""
    return (pow(_A, n_terms, (_A - 1) * _MODULUS) - 1) // (_A - 1)


@lru_cache(maxsize=8)
def _jumps(stride: int, count: int, device: Any) -> Wide:
    """Return the geometric sums of 0, `stride`, 2·`stride`, ... terms."""
    power, one = pow(_A, stride, _MODULUS), _geometric_sum(stride)
    sums = accumulate(
        range(count - 1), lambda total, _: (total * power + one) % _MODULUS, initial=0
    )
    return jax.device_put(Wide.of(list(sums)), device)
