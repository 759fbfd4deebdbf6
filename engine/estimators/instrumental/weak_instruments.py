"""Tests and confidence sets that hold however weak the instruments are.

Chernozhukov and Hansen (2008): at the true effect a, the instruments say nothing about the quantile
of y - a d. All of them are tested, since the first stage's fit of several weak ones follows the
errors. The test is of their scores in a fit on the controls alone. The paper's test of their
coefficients agrees with it in large samples, but rejects too often in the tails of small ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc, fdtri

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.estimators import Stretch
from quantinfer.engine.estimators.instrumental.checks import reduced_form
from quantinfer.engine.estimators.instrumental.effect_search import SearchRange, count_of_trials
from quantinfer.engine.estimators.instrumental.warm_starts import WarmStarts
from quantinfer.engine.estimators.samples import at_once, density_weights, resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Variants
from quantinfer.engine.stats import influence, roots, two_way
from quantinfer.engine.stats.least_squares import Within

# An end is where the root of the statistic is this near to the root of the critical value. The
# statistic jumps, so the search stops too at this share of the space between two trials.
_CLOSE, _FINE = 5e-3, 2e-3
# A residual below this share of the typical one is zero.
_ZERO = 1e-9
# Even weights count as much as densities with this many rows beyond the quantile to a parameter.
_EVEN = 3.0


class RobustTest:
    """The Wald test that the instruments' scores have mean zero, as Hotelling's F test."""

    def __init__(self, design: Design, origin: float) -> None:
        """Prepare tests on a design. `origin` is an effect near those that will be tested."""
        assert design.setting is not None
        self._design, self._origin, self._samples = design, origin, resamples(design)
        samples, self._count = self._samples, len(design.setting.names)
        self._term = samples.x[:, samples.column]
        self._y = samples.y - origin * self._term
        # The solver needs a column, if only an empty one.
        self._x = samples.others if design.x.shape[1] > 1 else np.zeros(samples.x.shape)
        self._warm_starts = WarmStarts(self._x, self._y, samples)
        last = slice(-self._count, None)
        self._sums = influence.ClusterSums(reduced_form(design), True, last, fitted=False)
        # Scores at the null need no allowance for unequal clusters: Efron (1969).
        self._units = design.n_clusters or design.y.size
        self._below = max(self._units - self._count, 1)
        self.critical_value = float(fdtri(self._count, self._below, 1 - samples.options.alpha))

    def p_value(self, statistic: float) -> float:
        """Return the p-value of a statistic, from the F law."""
        return float(fdtrc(self._count, self._below, statistic))

    def statistics(self, quantiles: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return the F statistic of each effect at its quantile, or NaN if it has no variance."""
        step = at_once(self._design, self._design.y.size, 4)
        order, found = np.abs(effects - self._origin).argsort(kind="stable"), np.empty(effects.size)
        for at in np.split(order, range(step, order.size, step)):
            found[at] = self._statistics(quantiles[at], effects[at])
        return found

    def _statistics(self, quantiles: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Fit y - a d on the controls for a block of effects a, and test the
        instruments' scores.
        """
        shifts, owners = effects - self._origin, np.zeros(effects.size, np.intp)
        levels, places = np.unique(quantiles, return_inverse=True)
        starts = self._warm_starts.starts(levels)[0, places, None]
        fits = self._warm_starts.solve(Variants(owners, quantiles[:, None], starts, shifts))[0]
        if not fits.verified.all():
            message = (
                f"At quantile {quantiles[fits.verified.argmin()]:g} a fit for the test of the "
                "instruments failed its optimality check. Remove nearly collinear controls."
            )
            raise InputError("unverified_fits", message, "formula")
        samples = self._samples.chosen(owners)
        weights, groups, n_groups = samples.weights, samples.groups, samples.n_groups
        outcomes = self._y - shifts[:, None] * self._term
        residuals = outcomes - fits.coefficients[:, 0] @ self._x[0]
        if groups is not None:
            residuals -= np.take_along_axis(fits.effects[:, 0], groups, axis=1)
        typical = np.abs(residuals).mean(axis=1, keepdims=True)
        residuals[np.abs(residuals) <= _ZERO * typical + 1e-14 * np.abs(outcomes)] = 0
        near, psi = np.empty((2, *residuals.shape))
        for level in levels.tolist():
            at = quantiles == level
            near[at] = self._kernel_weights(residuals[at], level)
            own = None if groups is None else groups[at]
            psi[at] = influence.quantile_scores(residuals[at], weights[at], level, own, n_groups)
        net = Within(samples.others, near, groups, n_groups).fit(samples.instruments).residuals
        scores = net * (weights * psi)[:, None]
        spreads = map(two_way.covariance_root, zip(*self._sums(scores), strict=True))
        found = np.array(list(map(_squared_length, scores.sum(axis=2), spreads)))
        # This measures the scores' covariance about their mean, and not about zero.
        found *= self._below / self._count / np.maximum(self._units - found, _ZERO)
        return np.where(near.any(axis=1) & (self._units > self._count), found, np.nan)

    def _kernel_weights(self, residuals: np.ndarray, quantile: float) -> np.ndarray:
        """Return weights in proportion to the rows' densities, more even where few rows bear on
        each parameter.
        """
        found = density_weights(residuals, self._samples, quantile, "bofinger")
        weights, design = self._samples.weights, self._design
        beyond = min(quantile, 1 - quantile) * design.y.size / design.n_parameters
        return found + _EVEN / beyond * weights * found.sum(axis=1, keepdims=True) / weights.sum()


def confidence_sets(
    design: Design, quantiles: Sequence[float], scale: SearchRange, found: Sequence[np.ndarray]
) -> list[Stretch]:
    """Return, for each quantile, the stretches of effects that the weak-instrument test accepts.

    `found` are each quantile's roots. A stretch that holds the furthest trial has no end.
    """
    test = RobustTest(design, float(scale.centres[0]))
    offsets = scale.offsets(0, count_of_trials(*design.x.shape))
    centres = (own[own.size // 2] if own.size else scale.centres[0] for own in found)
    each = [np.union1d(centre + offsets, own) for centre, own in zip(centres, found, strict=True)]
    tried, levels = np.concatenate(each), np.repeat(quantiles, list(map(len, each)))

    def excess(levels: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Return √statistic − √critical value, which is negative where an effect is accepted."""
        # What cannot be tested is not rejected.
        statistics = np.nan_to_num(test.statistics(levels, effects))
        return np.sqrt(statistics) - np.sqrt(test.critical_value)

    values = excess(levels, tried)
    inside = values <= 0
    edges = np.flatnonzero((inside[1:] != inside[:-1]) & (levels[1:] == levels[:-1]))
    pairs, owners = edges + np.array([[0], [1]]), levels[edges]
    close, fine = np.full(edges.size, _CLOSE), _FINE * np.diff(tried)[edges]
    ends = roots.refine(
        lambda at, effects: excess(owners[at], effects), tried[pairs], values[pairs], close, fine
    )
    stretches = []
    for quantile in quantiles:
        first, last = inside[levels == quantile][[0, -1]].tolist()
        every = (
            ([-np.inf] if first else [])
            + ends[owners == quantile].tolist()
            + ([np.inf] if last else [])
        )
        stretches += [
            Stretch(quantile=quantile, lower=lower, upper=upper)
            for lower, upper in zip(every[::2], every[1::2], strict=True)
        ]
    return stretches


def _squared_length(vector: np.ndarray, root: np.ndarray) -> float:
    """Return v' (S'S)⁻¹ v, or NaN if S'S is singular."""
    sizes = np.linalg.norm(root, axis=0)
    if not (sizes > 0).all():
        return np.nan
    solved, _, rank, _ = np.linalg.lstsq((root / sizes).T, vector / sizes)
    return float(solved @ solved) if rank == vector.size else np.nan
