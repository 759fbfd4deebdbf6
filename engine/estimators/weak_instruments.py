"""Tests and confidence sets that hold however weak the instruments are.

Chernozhukov and Hansen (2008): at the true effect a, the instruments have no coefficient in the
regression of y - a d. All of them are tested, since the first stage's fit of several weak ones
follows the errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, fdtri

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.estimators import Stretch
from quantinfer.engine.estimators import influence, roots, two_way
from quantinfer.engine.estimators.inputs.instrumental import reduced_form
from quantinfer.engine.estimators.samples import at_once, resamples
from quantinfer.engine.estimators.within import Within
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Lanes, Stack

# Trials reach this many natural sizes from their centre. A set that does so too has no end.
_REACH = 1e3
# The effects that are tested at each quantile, before the ends are refined.
_TRIED = 61
# An end is where the root of the statistic is this near to the root of the critical value.
_CLOSE = 1e-3
# A residual below this share of the typical one is zero.
_ZERO = 1e-9


class Scale(NamedTuple):
    """Where to look for the effect in each of K samples."""

    centres: np.ndarray
    errors: np.ndarray  # rough standard errors
    sizes: np.ndarray  # natural: the outcome's spread over that of the endogenous term

    def around(self, centres: np.ndarray, count: int) -> np.ndarray:
        """Return (K, count) effects, a fraction of a standard error apart at first."""
        units = np.minimum(self.errors, self.sizes)
        steps = np.arcsinh(_REACH * self.sizes / units)[:, None] * np.linspace(-1, 1, count)
        return centres[:, None] + units[:, None] * np.sinh(steps)


class RobustTest:
    """The Wald test that the instruments have no coefficient, as an F test."""

    def __init__(self, design: Design, origin: float) -> None:
        """`origin` is an effect near those that will be tested."""
        assert design.setting is not None
        self._design, self._origin, self._samples = design, origin, resamples(design)
        samples, self._count = self._samples, len(design.setting.names)
        self._x = np.concatenate([samples.others, samples.aids], axis=1)
        self._term = samples.x[:, samples.column]
        self._y = samples.y - origin * self._term
        data = self._x, self._y, samples.weights, samples.groups, samples.n_groups
        self._stack = Stack(*data, self._term)
        self._sums = influence.ClusterSums(reduced_form(design), True, slice(-self._count, None))
        freedom = self._sums.freedom()
        self._below = max(freedom - self._count + 1, 1.0)
        self._factor = self._below / freedom / self._count
        self.critical_value = float(fdtri(self._count, self._below, 1 - samples.options.alpha))

    def p_value(self, statistic: float) -> float:
        return float(fdtrc(self._count, self._below, statistic))

    def statistics(self, quantile: float, effects: np.ndarray) -> np.ndarray:
        """Test each effect. The statistic is NaN if it has no variance."""
        step = at_once(self._design, self._design.y.size, 4)
        blocks = (effects[first : first + step] for first in range(0, effects.size, step))
        return np.concatenate([self._statistics(quantile, block) for block in blocks])

    def _statistics(self, quantile: float, effects: np.ndarray) -> np.ndarray:
        count, shifts, level = effects.size, effects - self._origin, np.array([quantile])
        owners = np.zeros(count, np.intp)
        lanes = Lanes(owners, level[owners, None], self._stack.starts(level)[owners], shifts)
        fits, samples = self._stack.solve(lanes)[0], self._samples.chosen(owners)
        if not fits.verified.all():
            message = (
                f"At quantile {quantile:g} a fit on the instruments failed its optimality check. "
                "Remove instruments or controls that are nearly collinear."
            )
            raise InputError("unverified_fits", message, "formula")
        weights, groups, n_groups = samples.weights, samples.groups, samples.n_groups
        residuals = self._y - shifts[:, None] * self._term - fits.coefficients[:, 0] @ self._x[0]
        if groups is not None:
            residuals -= np.take_along_axis(fits.effects[:, 0], groups, axis=1)
        residuals[np.abs(residuals) <= _ZERO * np.abs(residuals).mean(axis=1, keepdims=True)] = 0
        widths = influence.kernel_widths(residuals, weights, quantile, "hall_sheather")
        curvature = weights * influence.densities(residuals, weights, widths, groups is not None)
        net = Within(samples.others, curvature, groups, n_groups).fit(samples.aids).residuals
        moved = np.matvec(
            (net * curvature[:, None]) @ net.mT, fits.coefficients[:, 0, -self._count :]
        )
        psi = influence.signs(residuals, weights, quantile, groups, n_groups)
        sums = zip(*self._sums(net * (weights * psi)[:, None]), strict=True)
        found = np.array(list(map(_squared_length, moved, map(two_way.covariance_root, sums))))
        return np.where(curvature.any(axis=1), self._factor * found, np.nan)


def confidence_sets(
    design: Design, quantiles: Sequence[float], scale: Scale, found: Sequence[np.ndarray]
) -> list[Stretch]:
    """List the stretches of effects that the test accepts. `found` are each quantile's roots."""
    test, stretches = RobustTest(design, float(scale.centres[0])), []
    for quantile, own in zip(quantiles, found, strict=True):
        centre = np.median(own, keepdims=True) if own.size else scale.centres
        ends = _accepted(test, quantile, np.union1d(scale.around(centre, _TRIED), own))
        stretches += [Stretch(quantile=quantile, lower=low, upper=high) for low, high in ends]
    return stretches


def _accepted(test: RobustTest, quantile: float, tried: np.ndarray) -> list[list[float]]:
    def excess(_: np.ndarray, effects: np.ndarray) -> np.ndarray:
        # What cannot be tested is not rejected.
        statistics = np.nan_to_num(test.statistics(quantile, effects))
        return np.sqrt(statistics) - np.sqrt(test.critical_value)

    values = excess(tried, tried)
    inside = values <= 0
    edges = np.flatnonzero(inside[1:] != inside[:-1]) + np.array([[0], [1]])
    ends = roots.refine(excess, tried[edges], values[edges], np.full(edges.shape[1], _CLOSE))
    every = [-np.inf] * int(inside[0]) + ends.tolist() + [np.inf] * int(inside[-1])
    return [every[first : first + 2] for first in range(0, len(every), 2)]


def _squared_length(vector: np.ndarray, root: np.ndarray) -> float:
    """Return v' (S'S)⁻¹ v, or NaN if S'S is singular."""
    sizes = np.linalg.norm(root, axis=0)
    if not (sizes > 0).all():
        return np.nan
    solved, _, rank, _ = np.linalg.lstsq((root / sizes).T, vector / sizes)
    return float(solved @ solved) if rank == vector.size else np.nan
