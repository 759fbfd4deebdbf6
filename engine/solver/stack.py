"""Problems that are scaled once, and then solved for many outcomes or many choices of rows."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.solver import batch, fitting, sizes
from quantinfer.engine.solver.problem import Fits
from quantinfer.engine.solver.program import Program
from quantinfer.engine.solver.scaling import Scaled, scale

# The designs of one call hold about this many numbers, so that they stay in the cache.
_BLOCK = 2**20
# What the design leaves of d is rounding below this share of its size.
_ROUNDING = 1e-14


class Variants(NamedTuple):
    """L variants of a stack's problems, each at T quantiles."""

    owners: np.ndarray  # (L,): the problem of each
    quantiles: np.ndarray  # (L, T)
    starts: np.ndarray  # (L, T, m + G), as `Stack.starts` and `Stack.solve` give them
    shifts: np.ndarray | None = None  # (L,): the outcome is y - shift * d
    factors: np.ndarray | None = None  # (L, n), on the weights


class Stack:
    """K problems of one size. `x` is (K, p, n), and `y`, `weights`, `groups` and `d` are (K, n)."""

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        groups: np.ndarray | None,
        n_groups: int,
        d: np.ndarray | None = None,
    ) -> None:
        self._n_groups, self._rows = n_groups, y.shape[1]
        codes = np.zeros((len(y), 0), np.int32) if groups is None else self._padded(groups)
        x, y, weights = map(self._padded, (x, y, weights))
        self._scaled = scale(x, y, weights, codes.astype(np.int32), sizes.padded_groups(n_groups))
        if d is not None:
            self._split(self._padded(d) / self._scaled.spread[:, None])

    def starts(self, quantiles: np.ndarray) -> np.ndarray:
        """Return a rough start for each problem at each quantile, (K, T, m + G)."""
        return fitting.cold_starts(self._scaled, quantiles)

    def solve(self, variants: Variants) -> tuple[Fits, np.ndarray]:
        """Return the fits (L, T), and their points, from which to start similar ones."""
        step = sizes.power_of_two(_BLOCK // self._scaled.x[0].size)
        step = step if step >= sizes.capacity(2) else 1
        found = [
            self._solve(
                Variants._make(each if each is None else each[k : k + step] for each in variants)
            )
            for k in range(0, len(variants.owners), step)
        ]
        fits, points = zip(*found, strict=True)
        return Fits(*map(np.concatenate, zip(*fits, strict=True))), np.concatenate(points)

    def _solve(self, variants: Variants) -> tuple[Fits, np.ndarray]:
        """Solve variants of the problems, each with its own shift of the outcome or weights of
        rows.
        """
        owners, count = variants.owners, len(variants.owners)
        # One problem alone is read where it lies.
        own = self._scaled.one(owners[0]) if count == 1 else self._taken(owners)
        y, units = own.y, np.ones((count, 1, 1))
        if variants.shifts is not None:
            # A scaled outcome has a spread of 1, unless it is constant.
            spreads = np.hypot(self._varies[owners], variants.shifts * self._lengths[owners])
            units = np.where(spreads > 0, spreads, 1.0)[:, None, None]
            y = (y - variants.shifts[:, None] * self._rest[owners]) / units[:, 0]
        starts = variants.starts / units
        factors = (
            np.zeros((count, 0)) if variants.factors is None else self._padded(variants.factors)
        )
        data = own.x, own.places, y, own.weights, own.tie_break
        linear = np.zeros((count, 1, *starts.shape[1:]))
        programs = Program(*data, variants.quantiles[:, None], linear, starts, factors[:, None])
        found = batch.solve(programs, False)
        points = whole = found.point[:, 0] * units
        if variants.shifts is not None:
            whole = points - (variants.shifts[:, None] * self._explained[owners])[:, None]
        found = found._replace(point=whole, objective=found.objective * units)
        return fitting.unscale(own, found, self._n_groups), points

    def _taken(self, owners: np.ndarray) -> Scaled:
        """Return the scaled problem of each variant."""
        return Scaled(*(field[owners] for field in self._scaled))

    def _split(self, d: np.ndarray) -> None:
        """Take out of d what the design explains, so that a shift moves the scaled fit little."""
        scaled, (count, p, _) = self._scaled, self._scaled.x.shape
        shares = scaled.weights / scaled.weights.sum(axis=1, keepdims=True)
        self._explained, size = np.zeros(scaled.constant.shape), np.sqrt(np.vecdot(shares, d**2))
        if width := scaled.constant.shape[1] - p:
            cells = scaled.places[:, 0] - p + width * np.arange(count)[:, None]
            sums, totals = (
                np.bincount(cells.ravel(), each.ravel(), count * width)
                for each in (shares * d, shares)
            )
            means = sums / np.where(totals > 0, totals, 1.0)
            self._explained[:, p:], d = means.reshape(count, width), d - means[cells]
        self._explained[:, :p] = np.matvec(scaled.x, shares * d)
        self._rest = (d - np.vecmat(self._explained[:, :p], scaled.x)) * (shares > 0)
        self._lengths = np.sqrt(np.vecdot(shares, self._rest**2))
        self._rest[self._lengths <= _ROUNDING * size] = 0.0
        self._varies = (scaled.y * shares).any(axis=1).astype(float)

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Pad values by row with zeros, to the stack's padded number of rows."""
        padded = sizes.zeros((*values.shape[:-1], sizes.padded_rows(self._rows)))
        padded[..., : self._rows] = values
        return padded
