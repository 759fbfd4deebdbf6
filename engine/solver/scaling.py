"""Brings problems to the units in which the kernels' tolerances hold, and their fits back.

Columns are made orthonormal in order, and the outcome is measured from its median in units of its
spread. Shifting or rescaling the data therefore leaves the kernels' problem as it was.
"""

from typing import NamedTuple

import numpy as np

# A column is collinear when less than this share of its variation is its own...
_COLLINEAR = 1e-10
# ...or when what is its own is no more than the rounding in its values.
_ROUNDING = 1e-14
# A coefficient takes part in a direction when it makes this share of the largest contribution.
_INVOLVED = 1e-7


class Scaled(NamedTuple):
    """K problems with p terms, n rows and G groups."""

    x: np.ndarray  # (K, p, n); a collinear column is zero
    y: np.ndarray  # (K, n)
    weights: np.ndarray  # (K, n), of mean 1 on the rows that have any
    groups: np.ndarray  # (K, n), or (K, 0)
    level: np.ndarray  # (K, p + G): the point that fits the constant 1, as nearly as any does
    transform: np.ndarray  # (K, p, p): row j gives scaled column j from the original columns
    group_means: np.ndarray  # (K, p, G)
    origin: np.ndarray  # (K, p + G): the original point that the scaled origin stands for
    spread: np.ndarray  # (K,): the unit of y
    weight_unit: np.ndarray  # (K,)
    column_sizes: np.ndarray  # (K, p)

    def directions(self, scaled: np.ndarray) -> np.ndarray:
        """Map (K, B, p + G) directions to the original columns, in scaled units of y."""
        p = self.x.shape[1]
        coefficients = scaled[..., :p] @ self.transform
        if scaled.shape[-1] == p:
            return coefficients
        effects = scaled[..., p:] - coefficients @ self.group_means
        return np.concatenate([coefficients, effects], axis=-1)

    def points(self, scaled: np.ndarray) -> np.ndarray:
        """Map (K, B, p + G) points to the original units."""
        return self.directions(scaled) * self.spread[:, None, None] + self.origin[:, None, :]

    def involved(self, scaled: np.ndarray, share: float = _INVOLVED) -> np.ndarray:
        """Mark the original coefficients that (K, B, p or p + G) directions move."""
        dense = scaled[..., : self.x.shape[1]]
        if not dense.any():
            return np.zeros(dense.shape, bool)
        parts = np.abs(dense @ self.transform) * self.column_sizes[:, None, :]
        return parts > share * np.maximum(parts.max(-1), np.abs(scaled).max(-1))[..., None]

    def group_weights(self) -> np.ndarray:
        """Return each group's total weight, (K, G)."""
        size = self.level.shape[1] - self.x.shape[1]
        if not size:
            return np.zeros((len(self.x), 0))
        pairs = zip(self.groups, self.weights, strict=True)
        return np.array([np.bincount(groups, weights, size) for groups, weights in pairs])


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
    raw_sizes = np.sqrt(np.einsum("kpn,kpn,kn->kp", x, x, shares))

    origin = np.zeros((count, p + n_groups))
    group_means = np.zeros((count, p, n_groups))
    for k in range(count if n_groups else 0):
        group_means[k] = _group_means(x[k], weights[k], groups[k], n_groups)
        x[k] -= group_means[k][:, groups[k]]
        origin[k, p:] = _group_medians(y[k, live[k]], groups[k, live[k]], n_groups)
    transform, column_sizes = _orthonormalise(x, shares, raw_sizes)

    level = np.zeros_like(origin)
    if n_groups:
        level[:, p:] = 1
        y = y - np.take_along_axis(origin[:, p:], groups, axis=1)
    else:
        level[:] = (x @ shares[:, :, None])[..., 0]
        misfit = (shares * np.abs(1 - (level[:, None, :] @ x)[:, 0])).sum(1)
        centre = np.where(misfit < 1e-13, _medians(y, live), 0.0)
        # Rounding in `level` would be magnified by a far centre, so the constant's own
        # coefficients are cleaned of it.
        constant = (level[:, None, :] @ transform)[:, 0]
        origin[:] = centre[:, None] * np.where(np.abs(constant) * column_sizes > 1e-12, constant, 0)
        y = y - centre[:, None]
    spread = _or_one(_medians(np.abs(y), live & (y != 0)))
    y = np.where(live, y / spread[:, None], 0.0)

    # Turning each column towards the outcome makes the last tie-break blind to its sign.
    leaning = (x @ (shares * np.clip(y, -1e3, 1e3))[:, :, None])[..., 0]
    signs = np.where(leaning < -1e-9, -1.0, 1.0)
    x *= signs[:, :, None]
    transform *= signs[:, :, None]
    level[:, :p] *= signs
    return Scaled(
        x, y, weights, groups, level, transform, group_means, origin, spread, weight_unit,
        column_sizes,
    )  # fmt: skip


def _orthonormalise(
    x: np.ndarray, shares: np.ndarray, raw_sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt in place. Returns the transform, and the sizes of the centred columns.

    The first column goes out of the others on its own. It is usually the constant, and that
    subtraction is nearly exact even for timestamps. Each projection is made twice, which keeps
    the columns orthogonal to rounding.
    """
    count, p, _ = x.shape
    transform = np.tile(np.eye(p), (count, 1, 1))
    sizes = np.empty((count, p))
    for j in range(p):
        column, recipe = x[:, j : j + 1], transform[:, j : j + 1]
        for turn, upto in enumerate((min(j, 1), j, j)):
            if upto:
                loadings = (column * shares[:, None, :]) @ x[:, :upto].transpose(0, 2, 1)
                column -= loadings @ x[:, :upto]
                recipe -= loadings @ transform[:, :upto]
            if turn == 0:
                sizes[:, j] = _sizes(column, shares)
        own = _sizes(column, shares)
        kept = own > np.maximum(_COLLINEAR * sizes[:, j], _ROUNDING * raw_sizes[:, j])
        sizes[:, j] = np.where(
            sizes[:, j] > _ROUNDING * raw_sizes[:, j], sizes[:, j], raw_sizes[:, j]
        )
        sizes[:, j] = _or_one(sizes[:, j])
        divisor = np.where(kept, own, sizes[:, j])[:, None, None]
        column *= kept[:, None, None] / divisor
        recipe /= divisor
    return transform, sizes


def _sizes(column: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("kn,kn,kn->k", column[:, 0], column[:, 0], shares))


def _or_one(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & np.isfinite(values), values, 1.0)


def _medians(values: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return the lower median of each row's live values, or 0 if it has none."""
    ordered = np.sort(np.where(live, values, np.inf), axis=1)
    middle = ordered[np.arange(len(values)), (live.sum(1) - 1) // 2]
    return np.where(live.any(1), middle, 0.0)


def _group_means(x: np.ndarray, weights: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    totals = _or_one(np.bincount(groups, weights, size))
    sums = [np.bincount(groups, weights * column, size) for column in x]
    return np.reshape(sums, (len(x), size)) / totals


def _group_medians(y: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    counts = np.bincount(groups, minlength=size)
    ordered = np.append(y[np.lexsort((y, groups))], 0.0)
    return np.where(counts > 0, ordered[np.cumsum(counts) - counts + (counts - 1) // 2], 0.0)
