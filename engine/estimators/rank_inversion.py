"""Intervals and tests that invert the rank-score test: Koenker (1994).

With a coefficient held at b, the other terms' rank scores a give the statistic Σ w a x, the slope
of the loss in b. An end of the interval is where that slope reaches a critical value, which is the
fit with that value as a linear term. No density is needed, but to weight the other terms where
the variance of the statistic nets them out. That variance allows for clusters and fixed effects.

A contrast is a coefficient of the same model in other coordinates. Several are tested together as
in Gutenbrunner, Jurečková, Koenker and Portnoy (1993).
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine import solver
from quantinfer.engine.estimators import two_way
from quantinfer.engine.estimators.bandwidths import nearness
from quantinfer.engine.estimators.partialling import Partialled, effect_sets
from quantinfer.engine.estimators.protocol import Asked
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits, Problem, Resampler

# A null is moved toward the estimate by this share of a coefficient's natural size, so that rows
# tied at the null count for it.
_NUDGE = 1e-6


class Inversion(NamedTuple):
    """For the reported `columns` that are no fixed effects, and then for the contrasts.

    An unbounded end is infinite.
    """

    columns: list[int]
    lower: np.ndarray  # (T, k)
    upper: np.ndarray  # (T, k)
    std_errors: np.ndarray  # (T, k): the interval's width, as if it were a t interval, or NaN
    scores: np.ndarray  # (T, h), of the restrictions at their nulls
    covariance: np.ndarray  # (T, h, h), of those scores
    freedom: np.ndarray  # (T,), of that covariance
    verified: np.ndarray  # (T,)


class _Spread(NamedTuple):
    """At one quantile: the variation of each interval's statistic, and of the restrictions'."""

    each: np.ndarray
    freedom: np.ndarray
    joint: np.ndarray
    joint_freedom: float


def invert(design: Design, problem: Problem, resampler: Resampler, asked: Asked) -> Inversion:
    fits, quantiles = resampler.fits, resampler.quantiles
    partialled = Partialled(design, *effect_sets(design, asked.tested))
    columns = partialled.columns
    own = np.tile(np.eye(len(columns)), (len(quantiles), 1, 1))
    weights = np.concatenate([own, asked.contrasts[:, :, columns]], axis=1)
    found = _spreads(design, problem, resampler, partialled, weights, asked.matrix[:, :, columns])
    spreads, freedom, covariance, joint_freedom = map(np.array, zip(*found, strict=True))
    critical = -stdtrit(freedom, asked.alpha / 2)

    count = weights.shape[1]
    gradients = np.zeros((count, len(quantiles), problem.x.shape[1]))
    gradients[:, :, columns] = (weights * (critical * spreads)[:, :, None]).swapaxes(0, 1)
    ends = resampler.perturbed(np.vstack([np.eye(count), -np.eye(count)]), gradients)
    values = np.einsum("tkp,ktp->kt", np.tile(weights, (1, 2, 1)), ends.coefficients[..., columns])
    lower = np.where(ends.reached[:count], -np.inf, values[:count]).T
    upper = np.where(ends.reached[count:], np.inf, values[count:]).T

    nudges, widths = _NUDGE * _natural_sizes(problem, columns), upper - lower
    wide = np.isfinite(widths) & (widths > np.abs(weights) @ nudges)
    std_errors = np.where(wide, widths / (2 * critical), np.nan)
    scores, solved = _scores_at(problem, fits, quantiles, partialled, asked, nudges)
    verified = solved & ends.verified.all(axis=0)
    return Inversion(columns, lower, upper, std_errors, scores, covariance, joint_freedom, verified)


def _spreads(
    design: Design,
    problem: Problem,
    resampler: Resampler,
    partialled: Partialled,
    weights: np.ndarray,
    matrix: np.ndarray,
) -> Iterator[_Spread]:
    fits, quantiles, ways = resampler.fits, resampler.quantiles, partialled.by_each(design)
    residuals, most = solver.residuals(problem, fits), design.y.size - design.n_parameters
    # Independent rows with no fixed effects have scores of a known variance.
    known = design.clusters is None and not partialled.sets
    if known:
        scores = np.sqrt(quantiles * (1 - quantiles))[:, None]
    else:
        scores = solver.rank_scores(problem, fits, quantiles)

    def directions(t: int, density: np.ndarray | None) -> np.ndarray:
        net, density = (partialled, None) if density is None else partialled.at_density(density)
        joint = net.along(matrix[t], density, together=True)
        return np.vstack([net.along(weights[t], density), joint])

    count, stacked = weights.shape[1], np.concatenate([weights, matrix], axis=1)
    factors, freedom = [np.ones((1, 1))], np.full(stacked.shape[1], float(most))
    for t, rows in enumerate(stacked):
        if not known and (t == 0 or not np.array_equal(rows, stacked[t - 1])):
            factors, effective = _leverage(ways, directions(t, None), count)
            freedom = np.clip(effective - 1, 1, most)
        density = nearness(residuals[t], quantiles[t]) if design.n_parameters > 1 else None
        terms = directions(t, density) * (partialled.weights * scores[t])
        sums = [(way.sums(terms) * own).T for way, own in zip(ways, factors, strict=True)]
        root = two_way.covariance_root([each[:, count:] for each in sums])
        each = np.sqrt(two_way.variances(sums)[:count])
        yield _Spread(each, freedom[:count], root.T @ root, freedom[count])


def _leverage(
    ways: list[Partialled], directions: np.ndarray, count: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each grouping's factors, and the effective clusters. After `count`, all are one."""
    alone, joint = np.split(directions, [count])
    factors, effective = [], []
    for way in ways:
        parts = way.inflation(alone), way.inflation(joint, together=True)
        sizes = (count, parts[0].shape[1]), (len(joint), parts[0].shape[1])
        factors.append(np.vstack(list(map(np.broadcast_to, parts, sizes))))
        effective.append([*way.effective(alone), *[way.joint_effective(joint)] * len(joint)])
    return factors, np.min(effective, axis=0)


def _natural_sizes(problem: Problem, columns: list[int]) -> np.ndarray:
    gaps, x = np.abs(problem.y - np.median(problem.y)), problem.x.T[columns]
    typical = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    ranges = np.ptp(x, axis=1)
    return typical / np.where(ranges > 0, ranges, np.abs(x[:, 0]))


def _scores_at(
    problem: Problem,
    fits: Fits,
    quantiles: np.ndarray,
    partialled: Partialled,
    asked: Asked,
    nudges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each restriction's Σ w a x under the null, and whether the fit there is verified."""
    columns, matrix = partialled.columns, asked.matrix[:, :, partialled.columns]
    distances = np.einsum("thp,tp->th", matrix, fits.coefficients[:, columns]) - asked.nulls
    steps = np.abs(matrix) @ nudges
    apart = np.abs(distances) > 2 * steps
    moved = asked.nulls + apart * steps * np.sign(distances)
    scores, verified = np.zeros(moved.shape), np.ones(len(quantiles), bool)

    def null(t: int) -> bytes:
        return matrix[t].tobytes() + moved[t].tobytes()

    pending = sorted(np.flatnonzero(apart.any(axis=1)).tolist(), key=null)
    for _, alike in groupby(pending, key=null):
        first = (at := list(alike))[0]
        held = _held(problem, columns, matrix[first], moved[first], nudges)
        found = solver.fit(held, quantiles[at])
        directions = partialled.along(matrix[first], together=True) * partialled.weights
        scores[at] = solver.rank_scores(held, found, quantiles[at]) @ directions.T
        verified[at] = found.verified
    return scores, verified


def _held(
    problem: Problem, columns: list[int], matrix: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> Problem:
    """Solve the restrictions for as many coefficients, and put those into the model."""
    solved = _pivots(matrix * sizes)
    through = problem.x[:, np.take(columns, solved)] @ np.linalg.inv(matrix[:, solved])
    x = problem.x.copy()
    for j in np.flatnonzero(matrix.any(axis=0)):
        x[:, columns[j]] = 0.0 if j in solved else x[:, columns[j]] - through @ matrix[:, j]
    return problem._replace(x=x, y=problem.y - through @ values)


def _pivots(matrix: np.ndarray) -> list[int]:
    """Pick a column for each row, as a pivoted QR does. SciPy's is slow to import."""
    chosen = []
    for _ in range(len(matrix)):
        lengths = np.linalg.norm(matrix, axis=0)
        chosen.append(longest := int(lengths.argmax()))
        direction = matrix[:, longest] / lengths[longest]
        matrix = matrix - np.outer(direction, direction @ matrix)
    return chosen
