"""Intervals and tests that invert the rank-score test: Koenker (1994).

With a coefficient held at b, the other terms' rank scores a give the statistic Σ w a x, the slope
of the loss in b. An end of the interval is where that slope reaches a critical value, which is the
fit with that value as a linear term. No density is needed, but to weight the other terms where
the variance of the statistic nets them out. That variance allows for clusters and fixed effects.

A contrast is a coefficient of the same model in other coordinates. Several are tested together as
in Gutenbrunner, Jurečková, Koenker and Portnoy (1993).
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine import solver
from quantinfer.engine.estimators.protocol import InversionRequest
from quantinfer.engine.formula import Design
from quantinfer.engine.pieces import in_pieces
from quantinfer.engine.solver import PerturbedFits, Problem, Resampler, median
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.densities import kernel_weights
from quantinfer.engine.stats.partialling import Partialled, effect_sets

# A null is moved toward the estimate by this share of a coefficient's natural size, so that rows
# tied at the null count for it.
_NUDGE = 1e-6
# Quantiles are taken together while their regressors come to no more than this many numbers.
_AT_ONCE = 2**16


class Inversion(NamedTuple):
    """Rank intervals and tests at T quantiles.

    The k intervals are for the reported `columns` that are asked for and are no fixed effects, and
    then for the contrasts. An unbounded end is infinite.
    """

    columns: list[int]
    lower: np.ndarray  # (T, k)
    upper: np.ndarray  # (T, k)
    std_errors: np.ndarray  # (T, k): the interval's width, as if it were a t interval, or NaN
    scores: np.ndarray  # (T, h), of the restrictions at their nulls
    covariance: np.ndarray  # (T, h, h), of those scores
    df: np.ndarray  # (T,), of that covariance
    verified: np.ndarray  # (T,)


class Question(NamedTuple):
    """A fitted design, with the intervals and tests that are wanted of it."""

    design: Design
    problem: Problem
    resampler: Resampler
    asked: InversionRequest


class _Spreads(NamedTuple):
    """By quantile: the variation of each interval's statistic, and of the restrictions'."""

    each: np.ndarray
    df: np.ndarray
    joint: np.ndarray
    joint_df: np.ndarray


class _Plan(NamedTuple):
    """What is known of a question before any further fit."""

    question: Question
    partialled: Partialled
    inverted: list[int]  # the columns that get an interval
    weights: np.ndarray  # (T, k, columns), of each interval's coefficient or contrast
    matrix: np.ndarray  # (T, h, columns)
    spreads: _Spreads
    critical: np.ndarray  # (T, k)
    nudges: np.ndarray  # (columns,)


def invert(questions: Sequence[Question]) -> list[Inversion]:
    """Return rank intervals and tests for several fitted designs at the same quantiles.

    Their fits share calls of the solver.
    """
    plans = list(map(_plan, questions))
    if len(plans) == 1:
        ends = [_ends(plans[0])]
    else:
        ends = Resampler.perturbed_many(
            [each.resampler for each in questions],
            list(map(_signs, plans)),
            list(map(_gradients, plans)),
        )
    return list(map(_inversion, plans, ends, _scores_at_nulls(plans)))


def _signs(plan: _Plan) -> np.ndarray:
    """Return the multipliers (2k, k) that pick the lower end of each interval, then the upper."""
    count = plan.weights.shape[1]
    return np.vstack([np.eye(count), -np.eye(count)])


def _ends(plan: _Plan) -> PerturbedFits:
    """Return the fits at the ends of one question's intervals. With many terms they take long."""
    design, _, resampler, _ = plan.question
    signs, gradients = _signs(plan), _gradients(plan)
    n_rows, n_terms = design.y.size, len(design.terms)
    each = solver.seconds_per_fit(n_rows, n_terms, design.n_groups, warm=False)
    seconds = each * len(signs) * len(resampler.quantiles)
    pieces = in_pieces(
        lambda span: resampler.perturbed(signs[span], gradients), len(signs), seconds
    )
    return PerturbedFits(*map(np.concatenate, zip(*pieces, strict=True)))


def _plan(question: Question) -> _Plan:
    """Work out the standard deviation and critical value of each interval's rank statistic."""
    design, problem, resampler, asked = question
    partialled = Partialled(design, *effect_sets(design, asked.tested))
    columns = partialled.columns
    inverted = [j for j in columns if asked.controls or j in asked.tested]
    own = 1.0 * np.equal.outer(inverted, columns)[None].repeat(len(resampler.quantiles), 0)
    weights = np.concatenate([own, asked.contrasts[:, :, columns]], axis=1)
    matrix = asked.matrix[:, :, columns]
    spreads = _spreads(question, partialled, weights, matrix)
    critical = -stdtrit(spreads.df, asked.alpha / 2)
    nudges = _NUDGE * _natural_sizes(problem, columns)
    return _Plan(question, partialled, inverted, weights, matrix, spreads, critical, nudges)


def _gradients(plan: _Plan) -> np.ndarray:
    """Return the linear terms (k, T, p) that move each coefficient or contrast to an end of its
    interval.
    """
    linear = (plan.weights * (plan.critical * plan.spreads.each)[:, :, None]).swapaxes(0, 1)
    gradients = np.zeros((*linear.shape[:2], plan.question.problem.x.shape[1]))
    gradients[:, :, plan.partialled.columns] = linear
    return gradients


def _inversion(
    plan: _Plan, ends: PerturbedFits, tested: tuple[np.ndarray, np.ndarray]
) -> Inversion:
    """Read the intervals off the fits at their `ends`, and join them with the tests' scores."""
    columns, weights, count = plan.partialled.columns, plan.weights, plan.weights.shape[1]
    both = np.concatenate([weights, weights], axis=1)
    values = np.einsum("tkp,ktp->kt", both, ends.coefficients[..., columns])
    lower = np.where(ends.reached[:count], -np.inf, values[:count]).T
    upper = np.where(ends.reached[count:], np.inf, values[count:]).T
    widths, (scores, solved) = upper - lower, tested
    wide = np.isfinite(widths) & (widths > np.abs(weights) @ plan.nudges)
    std_errors = np.where(wide, widths / (2 * plan.critical), np.nan)
    joint, verified = plan.spreads[2:], solved & ends.verified.all(axis=0)
    return Inversion(plan.inverted, lower, upper, std_errors, scores, *joint, verified)


def _spreads(
    question: Question, partialled: Partialled, weights: np.ndarray, matrix: np.ndarray
) -> _Spreads:
    """Return the standard deviation of each interval's rank statistic, and the restrictions'
    covariance.

    Both come from the clusters' summed scores, net of the other terms and with CR2 factors, and
    both have their degrees of freedom.
    """
    design, problem, resampler, _ = question
    fits, quantiles, ways = resampler.fits, resampler.quantiles, partialled.by_each(design)
    residuals, most = solver.residuals(problem, fits), design.y.size - design.n_parameters
    # Independent rows with no fixed effects have scores of a known variance.
    known = design.clusters is None and not partialled.sets
    if known:
        scores = np.sqrt(quantiles * (1 - quantiles))[:, None]
    else:
        scores = solver.rank_scores(problem, fits, quantiles)

    def directions(at: int | slice, density: np.ndarray | None) -> np.ndarray:
        """Return the net regressors along the intervals' contrasts and the restrictions, at a
        density.
        """
        net, density = (partialled, None) if density is None else partialled.at_density(density)
        both = net.each_along([(weights[at], False), (matrix[at], True)], density)
        return np.concatenate(both, axis=-2)

    count, stacked = weights.shape[1], np.concatenate([weights, matrix], axis=1)
    factors, df = [np.ones((1, 1))], np.full(stacked.shape[:2], float(most))
    each, joint = np.empty(weights.shape[:2]), np.empty((*matrix.shape[:2], matrix.shape[1]))
    step = max(1, _AT_ONCE // (stacked.shape[1] * design.y.size))
    for first, last in _runs(stacked):
        if not known:
            factors, effective = _leverage(ways, directions(first, None), count)
            df[first:last] = np.clip(effective - 1, 1, most)
        for start in range(first, last, step):
            at = slice(start, min(start + step, last))
            density = (
                kernel_weights(residuals[at], quantiles[at]) if design.n_parameters > 1 else None
            )
            terms = directions(at, density) * (partialled.weights * scores[at])[:, None]
            sums = [(way.sums(terms) * own).mT for way, own in zip(ways, factors, strict=True)]
            each[at] = np.sqrt(two_way.variances(sums)[:, :count])
            for t, own in enumerate(zip(*sums, strict=True), start):
                root = two_way.covariance_root([way[:, count:] for way in own])
                joint[t] = root.T @ root
    return _Spreads(each, df[:, :count], joint, df[:, count])


def _runs(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """Return the bounds of each run of quantiles at which (T, k, p) values are the same."""
    changes = (values[1:] != values[:-1]).any(axis=(1, 2)).nonzero()[0] + 1
    return pairwise([0, *changes.tolist(), len(values)])


def _leverage(
    ways: list[Partialled], directions: np.ndarray, count: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each grouping's CR2 factors, and the effective number of clusters, for (k, n)
    directions.

    The first `count` directions are taken one by one, and the rest together.
    """
    alone, joint = np.split(directions, [count])
    factors, effective = [], []
    for way in ways:
        parts = way.cr2_factors(alone), way.cr2_factors(joint, together=True)
        sizes = (count, parts[0].shape[1]), (len(joint), parts[0].shape[1])
        factors.append(np.vstack(list(map(np.broadcast_to, parts, sizes))))
        effective.append([*way.effective(alone), *[way.joint_effective(joint)] * len(joint)])
    return factors, np.min(effective, axis=0)


def _natural_sizes(problem: Problem, columns: list[int]) -> np.ndarray:
    """Return the size of a typical coefficient of each column: the outcome's spread over the
    column's range.
    """
    gaps, x = np.abs(problem.y - median(problem.y)), problem.x.T[columns]
    typical = median(gaps[gaps > 0]) if gaps.any() else 1.0
    ranges = np.ptp(x, axis=1)
    return typical / np.where(ranges > 0, ranges, np.abs(x[:, 0]))


def _scores_at_nulls(plans: Sequence[_Plan]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each restriction's Σ w a x under the null, and whether the fit there is verified."""
    quantiles = plans[0].question.resampler.quantiles
    found = [(np.zeros(plan.matrix.shape[:2]), np.ones(len(quantiles), bool)) for plan in plans]
    nulls = [(k, at, values) for k, plan in enumerate(plans) for at, values in _nulls(plan)]
    wanted = ((_held(plans[k], at[0], values), quantiles[at]) for k, at, values in nulls)
    for (k, at, _), (held, fits) in zip(nulls, solver.fit_each(wanted), strict=True):
        partialled, (scores, verified) = plans[k].partialled, found[k]
        directions = partialled.along(plans[k].matrix[at[0]], together=True) * partialled.weights
        scores[at] = solver.rank_scores(held, fits, quantiles[at]) @ directions.T
        verified[at] = fits.verified
    return found


def _nulls(plan: _Plan) -> Iterator[tuple[list[int], np.ndarray]]:
    """Yield each set of quantiles that share a null, with that null nudged toward the estimate.

    A quantile whose estimate equals its null needs no fit, and is left out.
    """
    (_, _, resampler, asked), matrix = plan.question, plan.matrix
    estimates = resampler.fits.coefficients[:, plan.partialled.columns]
    distances = np.einsum("thp,tp->th", matrix, estimates) - asked.nulls
    steps = np.abs(matrix) @ plan.nudges
    apart = np.abs(distances) > 2 * steps
    moved = asked.nulls + apart * steps * np.sign(distances)

    def null(t: int) -> bytes:
        """Return a key that is equal for quantiles with the same null hypothesis."""
        return matrix[t].tobytes() + moved[t].tobytes()

    pending = sorted(np.flatnonzero(apart.any(axis=1)).tolist(), key=null)
    for _, alike in groupby(pending, key=null):
        at = list(alike)
        yield at, moved[at[0]]


def _held(plan: _Plan, t: int, values: np.ndarray) -> Problem:
    """Return the problem with the restrictions at quantile `t` imposed, at these `values`.

    They are solved for as many coefficients, which are substituted into the model.
    """
    problem, columns, matrix = plan.question.problem, plan.partialled.columns, plan.matrix[t]
    solved = _pivots(matrix * plan.nudges)
    through = problem.x[:, np.take(columns, solved)] @ np.linalg.inv(matrix[:, solved])
    x = problem.x.copy()
    for j in np.flatnonzero(matrix.any(axis=0)):
        x[:, columns[j]] = 0.0 if j in solved else x[:, columns[j]] - through @ matrix[:, j]
    return problem._replace(x=x, y=problem.y - through @ values)


def _pivots(matrix: np.ndarray) -> list[int]:
    """Choose the coefficients to solve the restrictions for.

    Pick a column for each row, as a pivoted QR does. SciPy's is slow to import.
    """
    chosen = []
    for _ in range(len(matrix)):
        lengths = np.linalg.norm(matrix, axis=0)
        chosen.append(longest := int(lengths.argmax()))
        direction = matrix[:, longest] / lengths[longest]
        matrix = matrix - np.outer(direction, direction @ matrix)
    return chosen
