"""The search for an effect a at which φ has no coefficient in the regression of y - a d.

That coefficient is continuous and piecewise linear in a, so a search ends on an exact root. With
tied outcomes it can be zero over a whole stretch.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.estimators.instrumental.first_stage import FirstStages, first_stages
from quantinfer.engine.estimators.instrumental.warm_starts import WarmStarts
from quantinfer.engine.estimators.samples import BLOCK, Samples
from quantinfer.engine.solver import Fits, Variants
from quantinfer.engine.stats import roots
from quantinfer.engine.stats.quantiles import effective_rows, weighted_quantiles

# Trials reach this many natural sizes from their centre.
_REACH = 1e3
# Effects tried on either side of a centre: as many as make this many numbers of design, in a range.
_NUMBERS, _FEWEST, _MOST = 2**20, 5, 20
# φ's coefficient is zero below this share of the natural size. A stretch of roots is measured to
# the second share.
_ZERO, _FINE = 1e-11, 1e-7
# The first guess takes the outcome as no more than this many spreads from its fit, and lies within
# this many natural sizes of least squares.
_OUTLIER, _FURTHEST = 20.0, 5.0


def count_of_trials(n_rows: float, n_terms: int) -> int:
    """Return how many effects a full search tries: an odd number, fewer on large data."""
    return 1 + 2 * min(max(int(_NUMBERS / max(n_rows * n_terms, 1)), _FEWEST), _MOST)


class SearchRange(NamedTuple):
    """Where to look for the effect in each of K samples."""

    centres: np.ndarray
    errors: np.ndarray  # rough standard errors
    sizes: np.ndarray  # natural: the outcome's spread over that of the endogenous term

    def offsets(self, sample: int, count: int) -> np.ndarray:
        """Return `count` offsets from a sample's centre to try, a standard error apart near it and
        ever wider beyond.
        """
        size = self.sizes[sample]
        unit = min(self.errors[sample], size)
        return unit * np.sinh(np.arcsinh(_REACH * size / unit) * np.linspace(-1, 1, count))


class EffectSearch:
    """Searches for the effect in K samples at T quantiles, and keeps one fit for each case k T + t.

    What is tried for one case never depends on the others.
    """

    def __init__(self, samples: Samples, quantiles: np.ndarray) -> None:
        self.stage = stage = first_stages(samples)
        self.scale = _scale(stage, samples.weights)
        self._column, self._quantiles = samples.column, quantiles
        self._rows = np.count_nonzero(samples.weights, axis=1)
        term, x = samples.x[:, samples.column], samples.x.copy()
        x[:, samples.column] = stage.phi
        y = samples.y - self.scale.centres[:, None] * term
        self._warm_starts = WarmStarts(x, y, samples)
        self._points = np.concatenate(self._warm_starts.starts(quantiles))
        count, p = len(self._points), x.shape[1]
        self._cases = np.arange(count).reshape(-1, quantiles.size)
        self._sizes = self.scale.sizes.repeat(quantiles.size)
        self._effects, self._rooted = np.zeros(count), np.zeros(count, bool)
        self._sound = np.ones(count, bool)
        points = np.zeros((count, p)), np.zeros((count, samples.n_groups))
        self._kept = Fits(
            *points, np.zeros(count), np.ones(count, bool), np.zeros((count, p), bool)
        )

    def near(self, guesses: np.ndarray) -> None:
        """Find the root next to each quantile's guess, or search in full where there is none."""
        zeros = _ZERO * self._sizes
        points, values = roots.bracket(self._try, np.tile(guesses, self._rows.size), zeros)
        self._rooted = roots.encloses(values, zeros)
        cases = np.flatnonzero(self._rooted)
        roots.refine(
            lambda at, a: self._try(cases[at], a), points[:, cases], values[:, cases], zeros[cases]
        )
        lost = ~self._rooted & self.stage.relevant.repeat(self._quantiles.size)
        if lost.any():
            self.everywhere(np.flatnonzero(lost)[:, None])

    def everywhere(self, cases: np.ndarray | None = None) -> list[np.ndarray]:
        """Search the whole range for roots, and keep the one nearest to two-stage least squares.

        Return each case's roots, or the ends of its stretches of roots. Each row of `cases` is of
        one sample.
        """
        rows = self._cases if cases is None else cases
        owners, p = rows[:, 0] // self._quantiles.size, self._kept.coefficients.shape[1]
        offsets = [self.scale.offsets(k, count_of_trials(self._rows[k], p)) for k in owners]
        cases, counts = rows.ravel(), list(map(len, offsets))
        lanes = rows.repeat(counts, axis=0)
        tried = self.scale.centres[owners].repeat(counts) + np.concatenate(offsets)
        order = lanes.argsort(axis=None, kind="stable")
        values = self._values(lanes, tried).ravel()[order]
        at, tried = cases.searchsorted(lanes.ravel()[order]), tried[order // rows.shape[1]]
        chosen, sizes = self.scale.centres[owners].repeat(rows.shape[1]), self._sizes[cases]
        at, ends = roots.stretches(
            lambda at, a: self._try(cases[at], a), at, tried, values, _ZERO * sizes, _FINE * sizes
        )
        nearest = chosen[at].clip(*ends)
        order = np.lexsort((np.abs(nearest - chosen[at]), at))
        rooted, firsts = np.unique(at[order], return_index=True)
        chosen[rooted], self._rooted[cases[rooted]] = nearest[order[firsts]], True
        self._try(cases, chosen)
        return [np.unique(ends[:, at == index]) for index in range(cases.size)]

    def on_grid(self, grid: np.ndarray) -> list[np.ndarray]:
        """Keep the grid point at which φ's coefficient is nearest to zero. Return the points next
        to roots.
        """
        cases, zeros, count = self._cases.ravel(), _ZERO * self._sizes[:, None], self._rows.size
        values = self._values(self._cases.repeat(grid.size, axis=0), np.tile(grid, count))
        values = values.reshape(count, grid.size, -1).mT.reshape(cases.size, -1)
        sizes = np.abs(values)
        # The first of those that are equal but for rounding.
        self._try(cases, grid[(sizes <= sizes.min(axis=1, keepdims=True) + zeros).argmax(axis=1)])
        self._rooted[:], beside = True, sizes <= zeros
        signs = np.sign(values) * ~beside
        rows, places = np.nonzero(signs[:, :-1] * signs[:, 1:] < 0)
        beside[rows, places + (sizes[rows, places + 1] < sizes[rows, places])] = True
        return [grid[row] for row in beside]

    def fits(self) -> Fits:
        """Return the kept fits (K, T), with the effect as the endogenous term's coefficient."""
        stage, column, shape = self.stage, self._column, self._cases.shape
        found = Fits(*(field.reshape(*shape, *field.shape[1:]) for field in self._kept))
        # What is left of φ's coefficient belongs to φ net of the controls, whatever its origin.
        left = found.coefficients[..., column, None]
        coefficients = found.coefficients - left * np.insert(stage.controls, column, 0, 1)[:, None]
        coefficients[..., column] = self._effects.reshape(shape)
        solved = (
            self._rooted.reshape(shape) & stage.relevant[:, None] & found.identified[..., column]
        )
        return Fits(
            coefficients,
            found.effects - left * stage.effects[:, None],
            found.objective,
            self._sound.reshape(shape),
            found.identified & solved[..., None],
        )

    def _try(self, cases: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Fit each case at an effect, keep that fit, and return φ's coefficient."""
        fits, points = self._solve(cases[:, None], effects)
        self._points[cases], self._effects[cases] = points[:, 0], effects
        for kept, field in zip(self._kept, fits, strict=True):
            kept[cases] = field[:, 0]
        return fits.coefficients[:, 0, self._column]

    def _values(self, cases: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return φ's coefficient for each row of cases at its effect, and keep no fit."""
        values, step = np.empty(cases.shape), max(1, BLOCK // self._points[cases[0]].size)
        for span in (slice(first, first + step) for first in range(0, len(cases), step)):
            fits = self._solve(cases[span], effects[span])[0]
            values[span] = fits.coefficients[..., self._column]
        return values

    def _solve(self, cases: np.ndarray, effects: np.ndarray) -> tuple[Fits, np.ndarray]:
        """Fit y - a d for each row of cases at its effect a. Return the fits, and their points for
        warm starts.
        """
        owners, levels = cases[:, 0] // self._quantiles.size, cases % self._quantiles.size
        starts, shifts = self._points[cases], effects - self.scale.centres[owners]
        fits, points = self._warm_starts.solve(
            Variants(owners, self._quantiles[levels], starts, shifts)
        )
        self._sound[cases[~fits.verified]] = False
        return fits, points


def _scale(stage: FirstStages, weights: np.ndarray) -> SearchRange:
    """Return where to search in each sample: about two-stage least squares, with
    outliers clipped.
    """
    y, term, phi = stage.net.swapaxes(0, 1)
    spreads = np.where(stage.relevant[:, None], stage.spreads, 1.0)
    shares, half = weights / weights.sum(axis=1, keepdims=True), np.array([0.5])
    y = y - weighted_quantiles(y, weights, half)
    sizes = np.abs(y)
    # Ties at the median are left as rounding, which is no measure of the spread.
    off = sizes > _FINE * np.vecdot(shares, sizes)[:, None]
    spread = weighted_quantiles(sizes, weights * off, half)
    spread[~(off & (weights > 0)).any(axis=1)] = 1.0
    y = y.clip(-_OUTLIER * spread, _OUTLIER * spread)
    plain, staged = np.vecdot(shares * y, np.stack([term, phi])) / spreads.T**2
    sizes = spread[:, 0] / spreads[:, 0]
    errors = 2 * spread[:, 0] / spreads[:, 1] / np.sqrt(effective_rows(weights))
    return SearchRange(
        staged.clip(plain - _FURTHEST * sizes, plain + _FURTHEST * sizes), errors, sizes
    )
