"""Brings problems to the units in which the kernels' tolerances hold, and their fits back.

Columns are made orthonormal in order, and the outcome is measured from its median in units of its
spread. Shifting or rescaling the data therefore leaves the kernels' problem as it was.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from quantinfer.engine.solver.program import Program

# A column is collinear when less than this share of its variation is its own...
_COLLINEAR = 1e-10
# ...or when what is its own is no more than the rounding in its values.
_ROUNDING = 1e-14
# A coefficient takes part in a direction when it makes this share of the largest contribution.
_INVOLVED = 1e-7
# Above this least eigenvalue of the correlations, Cholesky whitens to about 1e-12 in one pass.
_WELL_CONDITIONED = 1e-4
_STRETCH = 4096
# Up to this many values, sorting them is the quickest way to their median.
_SORTED_WHOLE = 1024
# Outcomes further from the median than this many spreads are outliers.
OUTLIER = 20.0


class Scaled(NamedTuple):
    """K problems, with the shapes of `program.py`."""

    x: np.ndarray  # (K, p, n); a collinear column is zero
    y: np.ndarray  # (K, n)
    weights: np.ndarray  # (K, n), of mean 1 on the rows that have any
    places: np.ndarray  # (K, S, n)
    tie_break: np.ndarray  # (K, m)
    constant: np.ndarray  # (K, m + G): the point that fits the constant 1, as nearly as any does
    slopes: np.ndarray  # (K, p): least squares, with outlying outcomes pulled in
    columns: np.ndarray  # (K, m): the original column that each scaled one comes from
    transform: np.ndarray  # (K, m, m): row j gives scaled column j from the original columns
    group_means: np.ndarray  # (K, p, G), that were taken out of the scaled columns
    origin: np.ndarray  # (K, m + G): the original point that the scaled origin stands for
    spread: np.ndarray  # (K,): the unit of y
    weight_unit: np.ndarray  # (K,)
    column_sizes: np.ndarray  # (K, m), of the original columns

    @property
    def n_terms(self) -> int:
        return self.tie_break.shape[1]

    def one(self, k: int) -> "Scaled":
        """Return problem k, as a stack of one."""
        return Scaled(*(field[k : k + 1] for field in self))

    def programs(
        self,
        quantiles: np.ndarray,
        starts: np.ndarray,
        linear: np.ndarray | None = None,
        factors: np.ndarray | None = None,
    ) -> Program:
        """Return a batch with one draw, or one for each of the linear terms or the factors."""
        if linear is None:
            draws = 1 if factors is None else factors.shape[1]
            linear = np.zeros((len(starts), draws, *starts.shape[1:]))
        if factors is None:
            factors = np.zeros((*linear.shape[:2], 0))
        levels = np.empty(linear.shape[:3])
        levels[:] = np.asarray(quantiles)[..., None, :]
        data = self.x, self.places, self.y, self.weights, self.tie_break
        return Program(*data, levels, linear, starts, factors)

    def coefficients(self, scaled: np.ndarray) -> np.ndarray:
        """Map the terms of (K, B, m or m + G) points to the original units."""
        values = scaled[..., : self.n_terms] @ (self.transform * self.spread[:, None, None])
        values += self.origin[:, None, : self.n_terms]
        return values

    def effects(self, scaled: np.ndarray) -> np.ndarray:
        """Map the effects of (K, B, m + G) points to the original units."""
        m = self.n_terms
        values = scaled[..., m:] - scaled[..., : self.x.shape[1]] @ self.group_means
        return values * self.spread[:, None, None] + self.origin[:, None, m:]

    def involved(self, scaled: np.ndarray, share: float = _INVOLVED) -> np.ndarray:
        """Mark the original coefficients that (K, B, m or m + G) directions move."""
        dense = scaled[..., : self.n_terms]
        if not dense.any():
            return np.zeros(dense.shape, bool)
        parts = np.abs(dense @ self.transform) * self.column_sizes[:, None, :]
        return parts > share * np.maximum(parts.max(-1), np.abs(scaled).max(-1))[..., None]


def scale(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, groups: np.ndarray, n_groups: int
) -> Scaled:
    """Scale padded problems. `x` is (K, p, n) and is overwritten."""
    count, p, _ = x.shape
    live = weights > 0
    n_live = np.maximum(live.sum(1), 1)
    weight_unit = _or_one(weights.sum(1) / n_live)
    weights = weights / weight_unit[:, None]
    shares = weights / n_live[:, None]
    raw_sizes = None
    if n_groups:
        pairs = zip(stretches(x), stretches(shares), strict=True)
        raw_sizes = np.sqrt(sum(np.matvec(np.square(part), mass) for part, mass in pairs))
    has_intercept = ((x[:, 0] == 1) | ~live).all(1)

    origin = np.zeros((count, p + n_groups))
    group_means = np.zeros((count, p, n_groups))
    for k in range(count if n_groups else 0):
        group_means[k] = _group_means(x[k], weights[k], groups[k], n_groups)
        x[k] -= group_means[k][:, groups[k]]
        origin[k, p:] = group_medians(y[k, live[k]], groups[k, live[k]], n_groups)
    transform, column_sizes = _orthonormalise(x, shares, raw_sizes)

    constant = np.zeros_like(origin)
    if n_groups:
        constant[:, p:] = 1
        y = y - np.take_along_axis(origin[:, p:], groups, axis=1)
    else:
        constant[:] = (x @ shares[:, :, None])[..., 0]
        origin[:, 0] = np.where(has_intercept, _medians(y, live), 0.0)
        y = y - origin[:, :1]
    spread = _or_one(_medians(np.abs(y), live & (y != 0)))
    y = np.where(live, y / spread[:, None], 0.0)

    slopes = (x @ (shares * np.clip(y, -OUTLIER, OUTLIER))[:, :, None])[..., 0]
    signs = turned(slopes)
    for j in np.flatnonzero((signs < 0).any(0)):
        x[:, j] *= signs[:, j, None]
    transform *= signs[:, :, None]
    constant[:, :p] *= signs
    return Scaled(
        x=x,
        y=y,
        weights=weights,
        places=(groups + p)[:, None] if n_groups else np.zeros((count, 0, y.shape[1]), np.int32),
        tie_break=plain_tie_break(p)[None].repeat(count, 0),
        columns=np.arange(p)[None].repeat(count, 0),
        constant=constant,
        slopes=slopes * signs,
        transform=transform,
        group_means=transform @ group_means,
        origin=origin,
        spread=spread,
        weight_unit=weight_unit,
        column_sizes=column_sizes,
    )


def plain_tie_break(count: int) -> np.ndarray:
    """Return a direction in orthonormal columns that no edge of real data is orthogonal to."""
    return np.cos(np.arange(1, count + 1) ** 0.7) + 1.5


def turned(slopes: np.ndarray) -> np.ndarray:
    """Return the signs that turn columns towards the outcome, for a tie-break blind to coding."""
    return np.where(slopes < -1e-9, -1.0, 1.0)


def _orthonormalise(
    x: np.ndarray, shares: np.ndarray, raw_sizes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Make the columns orthonormal, in order and in place.

    Returns the transform, and the columns' sizes once the first is taken out of them. The first
    is usually the constant, and taking it out on its own is nearly exact even for timestamps.
    `raw_sizes` are needed only if group means have been taken out of the columns.
    """
    count, p, _ = x.shape
    transform = np.eye(p)[None].repeat(count, 0)
    if p > 1:
        first = x[:, 0] * shares
        products = (x @ first[:, :, None])[..., 0]
        loadings = products[:, 1:] / _or_one(products[:, :1])
        transform[:, 1:, 0] = -loadings
        for part in stretches(x):
            part[:, 1:] -= loadings[:, :, None] * part[:, :1]
    gram = sum(
        (part * mass) @ part.transpose(0, 2, 1)
        for part, mass in zip(stretches(x), stretches(shares[:, None]), strict=True)
    )
    sizes = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    if raw_sizes is None:
        # What was taken out of a column is orthogonal to what is left.
        raw_sizes = sizes.copy()
        raw_sizes[:, 1:] = np.hypot(sizes[:, 1:], transform[:, 1:, 0] * sizes[:, :1])
    varies = sizes > _ROUNDING * raw_sizes
    sizes = _or_one(np.where(varies, sizes, raw_sizes))
    correlations = gram / (sizes[:, :, None] * sizes[:, None, :])
    if varies.all() and np.linalg.eigvalsh(correlations)[:, 0].min() > _WELL_CONDITIONED:
        whitening = np.linalg.inv(np.linalg.cholesky(correlations)) * _lower(p) / sizes[:, None, :]
        for part in stretches(x):
            part[:] = whitening @ part
        return whitening @ transform, sizes

    # Gram-Schmidt. Making each projection twice keeps the columns orthogonal to rounding.
    for j in range(p):
        column, recipe = x[:, j : j + 1], transform[:, j : j + 1]
        for _ in range(2 if j else 0):
            loadings = (column * shares[:, None, :]) @ x[:, :j].transpose(0, 2, 1)
            column -= loadings @ x[:, :j]
            recipe -= loadings @ transform[:, :j]
        own = _sizes(column, shares)
        kept = own > np.maximum(_COLLINEAR * sizes[:, j], _ROUNDING * raw_sizes[:, j])
        divisor = np.where(kept, own, sizes[:, j])[:, None, None]
        column *= kept[:, None, None] / divisor
        recipe /= divisor
    return transform, sizes


@lru_cache(maxsize=8)
def _lower(count: int) -> np.ndarray:
    """Return the mask of a square's lower triangle."""
    return np.tri(count, dtype=bool)


def stretches(values: np.ndarray) -> Iterator[np.ndarray]:
    """Cut the rows into views short enough that work on them stays in the cache."""
    for first in range(0, values.shape[-1], _STRETCH):
        yield values[..., first : first + _STRETCH]


def _sizes(column: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return a column's weighted root mean square in each problem."""
    return np.sqrt(np.einsum("kn,kn,kn->k", column[:, 0], column[:, 0], shares))


def _or_one(values: np.ndarray) -> np.ndarray:
    """Replace divisors that are not positive and finite by 1."""
    return np.where((values > 0) & np.isfinite(values), values, 1.0)


def _medians(values: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return the lower median of each row's live values, or 0 if it has none."""
    n_live, middle = np.count_nonzero(live, axis=1), (values.shape[1] - 1) // 2
    if values.shape[1] <= _SORTED_WHOLE:
        ordered = np.where(live, values, np.inf)
        ordered.sort(axis=1)
        return np.where(n_live > 0, ordered[np.arange(len(live)), (n_live - 1) // 2], 0.0)
    # Sending the right number of the other values below puts every median at the same place.
    below = (~live).cumsum(1, dtype=np.int32) <= (middle - (n_live - 1) // 2)[:, None]
    filled = np.where(live, values, np.where(below, -np.inf, np.inf))
    filled.partition(middle, axis=1)
    return np.where(n_live > 0, filled[:, middle], 0.0)


def median(values: np.ndarray) -> float:
    """Return `np.median` of finite values, in a fraction of its time."""
    middle = values.size // 2
    parted = np.partition(values, middle)
    return float(
        parted[middle] if values.size % 2 else (parted[:middle].max() + parted[middle]) / 2
    )


def _group_means(x: np.ndarray, weights: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Return the weighted mean of each column of x (p, n) in each group, (p, size)."""
    totals = _or_one(np.bincount(groups, weights, size))
    sums = [np.bincount(groups, weights * column, size) for column in x]
    return np.reshape(sums, (len(x), size)) / totals


def group_medians(y: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Return the lower median of y in each group, or 0 in an empty one."""
    counts = np.bincount(groups, minlength=size)
    ordered = np.append(y[np.lexsort((y, groups))], 0.0)
    return np.where(counts > 0, ordered[np.cumsum(counts) - counts + (counts - 1) // 2], 0.0)
