"""Instrumental quantile regression: Chernozhukov and Hansen (2006).

For a trial effect a, regress y - a d on the controls and on φ, the first stage's fit of d. The
estimate is the a at which φ's coefficient is zero. That coefficient is continuous and piecewise
linear in a, so a search ends on an exact root.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails, Root
from quantinfer.engine import solver
from quantinfer.engine.estimators import influence, roots
from quantinfer.engine.estimators.first_stage import first_stages
from quantinfer.engine.estimators.inputs.instrumental import first_stage_of
from quantinfer.engine.estimators.notices import warn_at
from quantinfer.engine.estimators.samples import Samples, effective_rows, quantiles_of, resamples
from quantinfer.engine.estimators.stepwise import Stepwise, Whole
from quantinfer.engine.estimators.weak_instruments import Scale, confidence_sets
from quantinfer.engine.estimators.within import Within
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits, Lanes, Stack

# The search tries this many effects, ever further apart on either side of a first guess.
_TRIED = 41
# φ's coefficient is zero below this share of the effect's natural size.
_ZERO = 1e-11
# The first guess takes the outcome as no more than this many spreads from its fit, and lies within
# this many natural sizes of least squares.
_OUTLIER, _FURTHEST = 20.0, 5.0
# Roots within this many standard errors of each other are one root, roughened by noise.
_ALIKE = 2.0


class Search(NamedTuple):
    scale: Scale
    roots: list[np.ndarray]  # all that were found for the first sample, by quantile


class Instrumental(Stepwise[Search]):
    unidentified = (
        "finds no effect that fits the instruments",
        "Use stronger instruments or quantiles nearer the median",
    )

    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: Whole[Search] | None
    ) -> tuple[Fits, Search]:
        guesses = None if whole is None else whole.fits.coefficients[:, samples.column]
        trials = _Trials(samples, quantiles, guesses)
        if samples.options.grid is not None:
            found = trials.on_grid(np.unique(samples.options.grid))
        elif guesses is None:
            found = trials.everywhere(np.arange(len(samples.y)))
        else:
            found = trials.near(guesses)
        return trials.fits(), Search(trials.scale, found)

    def influence(self, design: Design, start: Whole[Search], index: int, rule: str) -> np.ndarray:
        """J⁻¹ P ψ, with J = Σ f P R', P = (φ, x) and R = (d, x), solved by blocks."""
        samples, quantile = resamples(design), start.quantiles[index]
        weights, groups, n_groups = samples.weights, samples.groups, samples.n_groups
        residuals = self.residuals(design, Fits(*(f[index : index + 1] for f in start.fits)))
        widths = influence.kernel_widths(residuals, weights, quantile, rule)
        curvature = weights * influence.densities(residuals, weights, widths, groups is not None)
        scores = weights * influence.signs(residuals, weights, quantile, groups, n_groups)
        within = Within(samples.others, curvature, groups, n_groups)
        pair = within.fit(np.stack([samples.x[:, samples.column], first_stages(samples).phi], 1))
        term, phi = pair.residuals[0]
        own = phi * scores[0] / (curvature[0] @ (phi * term) or np.nan)
        others = within.directions()[0] * scores - pair.coefficients[0, 0, :, None] * own
        return np.insert(others, samples.column, own, axis=0)[: design.n_reported]

    def notices(self, start: Whole[Search]) -> list[Notice]:
        assert start.design.setting is not None
        quantiles, (scale, found) = start.quantiles.tolist(), start.steps
        gridded = start.design.setting.options.grid is not None
        none = (
            f"no effect {'within the grid ' * gridded}makes the instruments' coefficient zero. "
            + (
                "The nearest is shown: widen `grid`. "
                if gridded
                else "The estimates are left out. "
            )
            + "The instruments may not move the rows near that quantile; `weak_instrument_set` in "
            "the details says what the data allow."
        )
        several = (
            "effects that lie far apart all make the instruments' coefficient zero. The estimate "
            "is one of them, and its interval leaves the others out. See `roots` and "
            "`weak_instrument_set` in the details."
        )
        apart = [each.size > 1 and np.ptp(each) > _ALIKE * scale.errors[0] for each in found]
        notices = warn_at("no_root", none, quantiles, np.array([not each.size for each in found]))
        return notices + warn_at("several_roots", several, quantiles, np.array(apart))

    def details(self, start: Whole[Search]) -> EstimatorDetails:
        design, quantiles, (scale, found) = start.design, start.quantiles.tolist(), start.steps
        return EstimatorDetails(
            first_stage=first_stage_of(design),
            roots=[
                Root(quantile=quantile, estimate=root)
                for quantile, own in zip(quantiles, found, strict=True)
                for root in own.tolist()
            ],
            weak_instrument_set=confidence_sets(design, quantiles, scale, found),
        )

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        each = solver.seconds_per_fit(int(n_rows), n_terms, n_groups, warm=False)
        return (9 if guided else 9 + _TRIED) * (each + 1e-9 * (5000 + 2 * n_rows * n_terms))


ESTIMATOR = Instrumental()


class _Trials:
    """Tries effects in K samples at T quantiles, and keeps one fit for each: (k, t) is k T + t."""

    def __init__(self, samples: Samples, quantiles: np.ndarray, guesses: np.ndarray | None) -> None:
        self._stage = stage = first_stages(samples)
        self._column, self._quantiles = samples.column, quantiles
        self.scale = _scale(stage.net, stage.spreads, stage.relevant, samples.weights)
        self._origins = self.scale.centres
        if guesses is not None:
            self._origins = np.full(len(samples.y), guesses.mean())
        term, x = samples.x[:, samples.column], samples.x.copy()
        x[:, samples.column] = stage.phi
        y = samples.y - self._origins[:, None] * term
        self._stack = Stack(x, y, samples.weights, samples.groups, samples.n_groups, term)
        self._points = np.concatenate(self._stack.starts(quantiles))
        count, p = len(self._points), x.shape[1]
        self._zeros = _ZERO * self.scale.sizes.repeat(quantiles.size)
        self._effects, self._rooted = np.zeros(count), np.zeros(count, bool)
        self._sound = np.ones(count, bool)
        points = np.zeros((count, p)), np.zeros((count, samples.n_groups))
        self._kept = Fits(
            *points, np.zeros(count), np.ones(count, bool), np.zeros((count, p), bool)
        )

    def near(self, guesses: np.ndarray) -> list[np.ndarray]:
        """Find the root next to the guess at each quantile, or else search the sample in full."""
        count = len(self._origins)
        points, values = roots.bracket(self._try, np.tile(guesses, count), self._zeros)
        self._rooted = roots.encloses(values, self._zeros)
        at = np.flatnonzero(self._rooted)
        self._refine(at, points[:, at], values[:, at])
        lost = ~self._rooted.reshape(count, -1).all(axis=1) & self._stage.relevant
        return self.everywhere(np.flatnonzero(lost)) if lost.any() else []

    def everywhere(self, owners: np.ndarray) -> list[np.ndarray]:
        """Find every root that the trials enclose, and keep the one nearest to the first guess."""
        tried = self.scale.around(self.scale.centres, _TRIED)[owners]
        cases, effects, values = self._scan(owners, tried)
        pairs = np.stack([values[:, :-1], values[:, 1:]])
        rows, places = np.nonzero(roots.encloses(pairs, self._zeros[cases, None]))
        ends = np.stack([effects[rows, places], effects[rows, places + 1]])
        found, at = self._refine(cases[rows], ends, pairs[:, rows, places]), cases[rows]
        distances = np.abs(found - self.scale.centres[at // self._quantiles.size])
        order = np.lexsort((distances, at))
        rooted, firsts = np.unique(at[order], return_index=True)
        chosen = effects[np.arange(cases.size), np.abs(values).argmin(axis=1)]
        chosen[cases.searchsorted(rooted)] = found[order[firsts]]
        self._rooted[cases] = np.isin(cases, rooted)
        self._try(cases, chosen)
        return [found[at == index] for index in range(self._quantiles.size)]

    def on_grid(self, grid: np.ndarray) -> list[np.ndarray]:
        """Keep the point of the grid at which φ's coefficient is nearest to zero."""
        count = len(self._origins)
        cases, _, values = self._scan(np.arange(count), np.tile(grid, (count, 1)))
        # The first of those that are equal but for rounding.
        sizes = np.abs(values)
        self._try(cases, grid[(sizes <= (sizes.min(axis=1) + self._zeros)[:, None]).argmax(axis=1)])
        self._rooted[:], found = True, []
        for index in range(self._quantiles.size):
            pairs = np.stack([values[index, :-1], values[index, 1:]])
            places = np.flatnonzero(roots.encloses(pairs, self._zeros[index]))
            found.append(np.unique(grid[places + np.abs(pairs[:, places]).argmin(axis=0)]))
        return found

    def fits(self) -> Fits:
        """Return the kept fits, with the effect in φ's place."""
        stage, column, shape = self._stage, self._column, (len(self._origins), self._quantiles.size)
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

    def _refine(self, cases: np.ndarray, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        return roots.refine(lambda at, a: self._try(cases[at], a), ends, values, self._zeros[cases])

    def _try(self, cases: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Fit each case at an effect, keep that fit, and return φ's coefficient."""
        owners, levels = np.divmod(cases, self._quantiles.size)
        starts, shifts = self._points[cases, None], effects - self._origins[owners]
        fits, points = self._stack.solve(
            Lanes(owners, self._quantiles[levels, None], starts, shifts)
        )
        self._points[cases], self._effects[cases] = points[:, 0], effects
        np.logical_and.at(self._sound, cases, fits.verified[:, 0])
        for kept, field in zip(self._kept, fits, strict=True):
            kept[cases] = field[:, 0]
        return fits.coefficients[:, 0, self._column]

    def _scan(self, owners: np.ndarray, tried: np.ndarray) -> tuple[np.ndarray, ...]:
        """Try m effects in each of some samples. Return their cases, and two (cases, m) arrays."""
        count, width = self._quantiles.size, tried.shape[1]
        cases = owners[:, None] * count + np.arange(count)
        each, levels = owners.repeat(width), np.tile(self._quantiles, (tried.size, 1))
        starts, shifts = (
            self._points[cases].repeat(width, axis=0),
            tried.ravel() - self._origins[each],
        )
        fits = self._stack.solve(Lanes(each, levels, starts, shifts))[0]
        self._sound[cases] &= fits.verified.reshape(-1, width, count).all(axis=1)
        values = fits.coefficients[..., self._column].reshape(-1, width, count).mT
        return cases.ravel(), tried.repeat(count, axis=0), values.reshape(-1, width)


def _scale(
    net: np.ndarray, spreads: np.ndarray, relevant: np.ndarray, weights: np.ndarray
) -> Scale:
    """Guess by two-stage least squares, with outlying outcomes pulled in."""
    (y, term, phi), half = net.swapaxes(0, 1), np.array([0.5])
    spreads = np.where(relevant[:, None], spreads, 1.0)
    shares = weights / weights.sum(axis=1, keepdims=True)
    y = y - quantiles_of(y, weights, half)
    spread = quantiles_of(np.abs(y), weights * (y != 0), half)
    spread[spread == 0] = 1.0
    y = y.clip(-_OUTLIER * spread, _OUTLIER * spread)
    plain, staged = np.vecdot(shares * y, np.stack([term, phi])) / spreads.T**2
    sizes = spread[:, 0] / spreads[:, 0]
    errors = 2 * spread[:, 0] / spreads[:, 1] / np.sqrt(effective_rows(weights))
    return Scale(staged.clip(plain - _FURTHEST * sizes, plain + _FURTHEST * sizes), errors, sizes)
