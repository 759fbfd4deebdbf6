"""The rows of one program, and products with its design. A row on the fit counts as above it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quantinfer.engine.solver.program import Program

# Products with up to this many columns are written out term by term. XLA then fuses a whole pass
# over the rows into one launch, and stores nothing for each row in between.
FUSED_TERMS = 32
# On more rows than this, a CPU is much faster with a product of matrices.
_CPU_FUSED_ROWS = 512

Product = Callable[[Array], Array]


class Rows(NamedTuple):
    """Some or all of a program's rows, with the shapes of `program.py`."""

    x: Array
    places: Array
    y: Array
    weights: Array
    # If not 0, the rows lie in this many runs of one length, a run for each group. A sum by group
    # is then a plain reduction, where a GPU would otherwise add in an order that varies.
    n_runs: int = 0
    # Rows that many programs share, and where these lie among them. They stay in the cache, so
    # single rows are looked up there. Weights that are not shared are None.
    source: tuple[Array, Array | None, Array] | None = None

    @classmethod
    def of(cls, program: Program) -> "Rows":
        """Return all of a program's rows, with the draw's factors in their weights."""
        weights = program.weights * program.factors if len(program.factors) else program.weights
        return cls(program.x, program.places, program.y, weights)

    def take(self, index: Array) -> "Rows":
        """Return the rows at `index`. Where that is -1, the row is an arbitrary one."""
        own = Rows(*jax.tree.map(lambda field: pick(field, index), self[:4]))
        if self.source is None:
            return own
        x, weights, members = self.source
        at = pick(members, index).astype(np.int32)
        return own._replace(
            x=pick(x, at), weights=own.weights if weights is None else pick(weights, at)
        )

    def weighted_row(self, width: int) -> Array:
        """Return a row that was taken by a scalar index, with all its dummies, times its weight."""
        dummies = (self.places[:, None] == np.arange(len(self.x), width)[None]).any(0)
        return self.weights * jnp.append(self.x, dummies)

    def in_runs(self, n_groups: int) -> "Rows":
        """Declare that the rows lie in a run for each group, if there are any groups."""
        if not n_groups:
            return self
        groups = lax.iota(np.int32, len(self.y)) // (len(self.y) // n_groups)
        return self._replace(places=len(self.x) + groups[None], n_runs=n_groups)

    def fitted(self, point: Array) -> Array:
        """Return each row's fitted value at a point, with its dummies and fixed effects."""
        p = len(self.x)
        dense = self._pass(
            point[:p],
            lambda terms: terms @ self.x,
            lambda terms: (terms[:, None] * self.x).sum(0),
        )
        if self.n_runs:
            return dense + point[p:].repeat(len(self.y) // self.n_runs)
        if len(self.places):
            return dense + pick(jnp.pad(point, (0, 1)), self.places).sum(0)
        return dense

    def transposed(self, values: Array, width: int) -> Array:
        """Return X'values, for the first `width` columns of the design with all its dummies."""
        p = len(self.x)
        if len(values) <= FUSED_TERMS or self.source is not None:
            # This stores the values, but compiles far sooner than a sum for each column.
            dense = (self.x * values[None]).sum(1)
        else:
            dense = self._pass(
                values, lambda v: self.x @ v, lambda v: jnp.stack(sums([x * v for x in self.x]))
            )
        if width == p:
            return dense
        if self.n_runs:
            return jnp.append(dense, values.reshape(self.n_runs, -1).sum(1))
        if len(values) <= FUSED_TERMS:
            members = (self.places[:, None] == np.arange(p, width)[None, :, None]).any(0)
            return jnp.append(dense, jnp.where(members, values[None], 0).sum(1))
        each = jnp.broadcast_to(values, self.places.shape)
        return jnp.pad(dense, (0, width - p)).at[self.places].add(each, mode="drop")

    def written_out(self, n_terms: int) -> Array:
        """Return the (n, terms) design without its groups."""
        if n_terms == len(self.x):
            return self.x.T
        dummies = (self.places[..., None] == np.arange(len(self.x), n_terms)[None, None]).any(0)
        return jnp.hstack([self.x.T, dummies])

    def residuals(self, point: Array) -> Array:
        """Return each row's outcome less its fitted value at a point."""
        return self.y - self.fitted(point)

    def gradient(self, quantile: Array, below: Array, width: int) -> Array:
        """Return the gradient of the loss, given which rows lie below the fit."""
        return self.transposed(self.weights * (below - quantile), width)

    def _pass(self, vector: Array, by_matrix: Product, by_term: Product) -> Array:
        """Multiply by the dense columns in whichever of two equivalent ways is the faster."""
        if len(self.x) > FUSED_TERMS:
            return by_matrix(vector)
        if len(self.y) <= _CPU_FUSED_ROWS:
            return by_term(vector)
        return lax.platform_dependent(vector, cpu=by_matrix, default=by_term)


class Totals(NamedTuple):
    """What stays the same when only some of the rows are looked at."""

    quantile: Array
    weight: Array
    sums: Array  # (m + G,), of the weighted columns
    tie_break: Array  # (m,)

    @classmethod
    def of(cls, program: Program, rows: Rows) -> "Totals":
        """Sum the weights and the weighted columns over all of a program's rows."""
        column_sums = rows.transposed(rows.weights, len(program.start))
        return cls(program.quantile, rows.weights.sum() + 1e-300, column_sums, program.tie_break)


def pick(values: Array, index: Any) -> Array:
    """Return `values[..., index]`, without the cost of wrapping negative indices around."""
    return jnp.take(values, index, axis=-1, mode="clip")


def greatest(scores: Array, fields: list[Array]) -> list[Array]:
    """Return the place of the first greatest score, and then each field's entry there."""

    def better(a: list[Array], b: list[Array]) -> list[Array]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return [lax.select(first, *pair) for pair in zip(a, b, strict=True)]

    vectors = [scores, lax.iota(np.int32, len(scores)), *fields]
    least = [np.array(-np.inf, scores.dtype), *(np.zeros((), each.dtype) for each in vectors[1:])]
    return lax.reduce(vectors, least, better, [0])[1:]


def product(a: Array, b: Array) -> Array:
    """Return `a @ b`. A small one is left to XLA's own code, which fuses and keeps all its bits."""
    if len(b) > FUSED_TERMS:
        return jnp.matmul(a, b, precision="highest")
    if b.ndim == 1:
        return (a * jnp.broadcast_to(b, a.shape)).sum(-1)
    return (a[..., None] * jnp.broadcast_to(b, (*a.shape, b.shape[1]))).sum(-2)


def sums(vectors: list[Array]) -> list[Array]:
    """Return the sum of each array along its last axis, all from one pass."""
    zeros = [np.zeros((), vector.dtype) for vector in vectors]
    return lax.reduce(vectors, zeros, lambda a, b: list(map(lax.add, a, b)), [vectors[0].ndim - 1])


def row_hashes(count: int, dtype: Any) -> Array:
    """Return a number in (0, 1] for each row, with no linear pattern for a design to reproduce."""
    state = jnp.arange(1, count + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        state = (state ^ (state >> 15)) * jnp.uint32(multiplier)
    return (state.astype(dtype) + 1) / 2.0**32
