"""Intervals and tests that invert the rank-score test: Koenker (1994).

With a coefficient held at b, the other terms' rank scores a give the statistic Σ w a x, the slope
of the loss in b. An end of the interval is where that slope reaches a critical value, which is the
fit with that value as a linear term. No density is needed, but to weight the other terms where
the variance of the statistic nets them out. That variance allows for clusters and fixed effects.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine import solver
from quantinfer.engine.estimators.bandwidths import bandwidths
from quantinfer.engine.estimators.partialling import Partialled, effect_sets
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits, Problem, Resampler

# A null is moved toward the estimate by this share of a coefficient's natural size, so that rows
# tied at the null count for it.
_NUDGE = 1e-6
# Every row keeps this share of the mean density, so that no term rests on a few near the fit.
_DENSITY_FLOOR = 0.1


class Inversion(NamedTuple):
    """For the reported `columns` that are no fixed effects. An unbounded end is infinite."""

    columns: list[int]
    lower: np.ndarray  # (T, k)
    upper: np.ndarray  # (T, k)
    std_errors: np.ndarray  # (T, k): the interval's width, as if it were a t interval, or NaN
    freedom: np.ndarray  # (k,)
    statistics: np.ndarray  # (T,), of the target
    verified: np.ndarray  # (T,)


def invert(
    design: Design,
    problem: Problem,
    resampler: Resampler,
    target: int,
    nulls: np.ndarray,
    alpha: float,
) -> Inversion:
    fits, quantiles = resampler.fits, resampler.quantiles
    partialled = Partialled(design, *effect_sets(design, [target]))
    columns, plain = partialled.columns, partialled.directions()
    spreads = _spreads(design, problem, fits, quantiles, partialled, plain)
    freedom = np.full(len(columns), float(design.y.size - design.n_parameters))
    if design.clusters is not None or partialled.sets:
        freedom = np.clip(partialled.effective(plain) - 1, 1, freedom)
    critical = -stdtrit(freedom, alpha / 2)

    gradients = np.zeros((len(columns), len(quantiles), problem.x.shape[1]))
    each = np.arange(len(columns))
    gradients[each, :, columns] = (critical * spreads).T
    ends = resampler.perturbed(np.vstack([np.eye(each.size), -np.eye(each.size)]), gradients)
    found = ends.coefficients[np.arange(2 * each.size), :, columns * 2]
    lower = np.where(ends.reached[: each.size], -np.inf, found[: each.size]).T
    upper = np.where(ends.reached[each.size :], np.inf, found[each.size :]).T

    nudges = _NUDGE * _natural_sizes(problem, columns)
    nudge = nudges[columns.index(target)]
    slopes, solved = _slopes_at(problem, fits, quantiles, target, nulls, nudge)
    spread = spreads[:, columns.index(target)]
    statistics = slopes / np.where(spread > 0, spread, np.nan)
    statistics[slopes == 0] = 0.0
    verified = solved & ends.verified.all(axis=0)
    widths = upper - lower
    std_errors = np.where(np.isfinite(widths) & (widths > nudges), widths / (2 * critical), np.nan)
    return Inversion(columns, lower, upper, std_errors, freedom, statistics, verified)


def _spreads(
    design: Design,
    problem: Problem,
    fits: Fits,
    quantiles: np.ndarray,
    partialled: Partialled,
    plain: np.ndarray,
) -> np.ndarray:
    """Return the (T, k) standard deviations of the statistics."""
    weights, residuals = partialled.weights, solver.residuals(problem, fits)
    # Independent rows with no fixed effects have scores of a known variance.
    known = design.clusters is None and not partialled.sets
    if not known:
        scores, factors = solver.rank_scores(problem, fits, quantiles), partialled.inflation(plain)
    spreads = np.empty((len(quantiles), len(plain)))
    widths = bandwidths(quantiles, design.y.size, "bofinger")
    for t, quantile in enumerate(quantiles):
        directions = plain
        if len(plain) > 1:
            directions = partialled.directions(_nearness(residuals[t], 2 * widths[t]))
        if known:
            sums = np.sqrt(quantile * (1 - quantile)) * directions * weights
        else:
            sums = partialled.sums(directions * (weights * scores[t])) * factors
        spreads[t] = np.sqrt(np.vecdot(sums, sums))
    return spreads


def _nearness(residuals: np.ndarray, share: float) -> np.ndarray:
    """Weigh rows in proportion to their density at the fit, by a kernel that spans this share."""
    sizes = np.abs(residuals)
    off = sizes[sizes > 0]
    if not off.size:
        return np.ones(sizes.size)
    rank = min(int(share * sizes.size), off.size - 1)
    kernel = np.exp(-0.5 * np.minimum(sizes / np.partition(off, rank)[rank], 30) ** 2)
    return kernel + _DENSITY_FLOOR * kernel.mean()


def _natural_sizes(problem: Problem, columns: list[int]) -> np.ndarray:
    gaps, x = np.abs(problem.y - np.median(problem.y)), problem.x.T[columns]
    typical = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    ranges = np.ptp(x, axis=1)
    return typical / np.where(ranges > 0, ranges, np.abs(x[:, 0]))


def _slopes_at(
    problem: Problem,
    fits: Fits,
    quantiles: np.ndarray,
    target: int,
    nulls: np.ndarray,
    nudge: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ w a x at each quantile's null, and whether the fit there is verified."""
    column, x = problem.x[:, target], problem.x.copy()
    x[:, target] = 0.0
    weighted = column if problem.weights is None else column * problem.weights
    distances = fits.coefficients[:, target] - nulls
    moved = np.where(np.abs(distances) > 2 * nudge, nulls + nudge * np.sign(distances), np.nan)
    slopes, verified = np.zeros(len(quantiles)), np.ones(len(quantiles), bool)
    for null in np.unique(moved[~np.isnan(moved)]):
        at = moved == null
        held = problem._replace(x=x, y=problem.y - null * column)
        found = solver.fit(held, quantiles[at])
        slopes[at] = solver.rank_scores(held, found, quantiles[at]) @ weighted
        verified[at] = found.verified
    return slopes, verified
