"""Residuals and regression rank scores (Gutenbrunner and Jurečková, 1992) of a fit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quantinfer.engine.solver.problem import Fits, Problem
from quantinfer.engine.solver.scaling import group_medians, median

# A residual is zero below this share of the outcome's spread, or of the numbers that make it up.
_ZERO, _ROUNDING = 1e-10, 2e-14
# The rows on the fit do not vary in a direction where they have this share of the data's spread.
_COLLINEAR = 1e-9
# The equations are met when the scores that would meet them are this close.
_CLOSE = 1e-12
# From this many terms, a QR factor is tried before the singular values, which take far longer.
_MANY_TERMS = 64
_STEPS, _HALVINGS = 100, 40
# Up to this many scores are sought at once, if the rows on each fit are this far from dependent.
_AT_ONCE, _INDEPENDENT = 2**16, 1e-4


def residuals(problem: Problem, fits: Fits) -> np.ndarray:
    """Return the (T, n) residuals, exactly zero on the rows that the fit passes through."""
    slopes, further = np.split(fits.coefficients, [problem.x.shape[1]], axis=-1)
    values = problem.y - slopes @ problem.x.T
    magnitudes = np.abs(problem.y) + np.abs(slopes) @ np.abs(problem.x).T
    if problem.dummies is not None:
        values -= problem.dummies.times(further)
        magnitudes += problem.dummies.times(np.abs(further))
    live = slice(None) if problem.weights is None else problem.weights > 0
    y = problem.y[live]
    if problem.groups is None:
        deviations = np.abs(y - median(y))
    else:
        values -= fits.effects[:, problem.groups]
        groups = problem.groups[live]
        deviations = np.abs(y - group_medians(y, groups, fits.effects.shape[1])[groups])
    spread = median(deviations[deviations > 0]) if deviations.any() else 0.0
    values[np.abs(values) <= _ZERO * spread + _ROUNDING * magnitudes] = 0.0
    return values


def rank_scores(problem: Problem, fits: Fits, quantiles: ArrayLike) -> np.ndarray:
    """Return the (T, n) dual values: the weighted scores are orthogonal to the whole design.

    Off the fit a score is the quantile, less 1 below the fit. On it, it lies between those two.
    Where ties leave a choice, the scores have the least weighted sum of squares, so they do not
    depend on row order or units, and equal rows score alike. A row on the fit with no weight
    scores 0.
    """
    x, groups = problem.x, problem.groups
    weights = np.ones(len(x)) if problem.weights is None else problem.weights
    weights = weights / weights.mean()
    if groups is not None:
        x = x - _means(x, weights, groups, groups.max() + 1)[groups]
    elif (x[:, 0] == 1).all():
        x = x - np.append(0.0, weights @ x[:, 1:] / len(x))
    # What is left of a column that the effects absorb is rounding, and must stay small.
    sizes = np.sqrt(weights @ x**2 / len(x)) + 1e-5 * np.sqrt(weights @ problem.x**2 / len(x))
    x = x / np.where(sizes > 0, sizes, 1.0)

    scores = residuals(problem, fits)
    levels = np.asarray(quantiles, float)
    if groups is None and scores.size <= _AT_ONCE:
        fixed = _without_ties(x, weights, scores, levels[:, None])
        if fixed is not None:
            return fixed
    for row, quantile in zip(scores, levels, strict=True):
        on = np.flatnonzero((row == 0) & (weights > 0))
        row[:] = np.where(row == 0, 0.0, quantile - (row < 0))
        if problem.dummies is not None:
            on = _settle_lone_rows(row, on, weights, problem.groups, quantile)
        if not on.size:
            continue
        pulls = -weights * row
        columns, wanted, codes, by_group = x[on], pulls @ x, None, np.zeros(0)
        if problem.dummies is not None:
            columns = np.hstack([columns, problem.dummies.take(on).written_out()])
            wanted = np.append(wanted, problem.dummies.sums(pulls))
        if groups is not None:
            present, codes = np.unique(groups[on], return_inverse=True)
            by_group = np.bincount(groups, pulls)[present]
            means = _means(columns, weights[on], codes, len(present))
            columns, wanted = columns - means[codes], wanted - by_group @ means
        whitening = _whitening(columns, weights[on])
        row[on] = _least_scores(
            columns @ whitening, weights[on], codes, wanted @ whitening, by_group, quantile
        )
    return scores


def _settle_lone_rows(
    scores: np.ndarray, on: np.ndarray, weights: np.ndarray, groups: Any, quantile: float
) -> np.ndarray:
    """Fill in the score of each row that is its group's only one `on` the fit. Return the others.

    Such a score is fixed by the group's equation, and most are, so few rows' dummies are needed.
    """
    alone = np.bincount(groups[on])[groups[on]] == 1
    lone = on[alone]
    totals = np.bincount(groups, weights * scores)[groups[lone]]
    scores[lone] = np.clip(-totals / weights[lone], quantile - 1, quantile)
    return on[~alone]


def _whitening(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a matrix that makes the columns of x orthonormal, less any that are collinear."""
    least, weighted = _COLLINEAR * np.sqrt(weights.sum()), x * np.sqrt(weights[:, None])
    live = x.any(axis=0)
    if live.sum() >= _MANY_TERMS:
        root = np.asarray(np.linalg.qr(weighted[x.any(axis=1)][:, live], mode="r"))
        if len(root) == live.sum() and np.abs(root.diagonal()).min() > least:
            whitening = np.zeros((live.size, len(root)))
            whitening[live] = np.linalg.inv(root)
            # No singular value is less than one over this norm.
            if np.linalg.norm(whitening) * least < 1:
                return whitening
    _, lengths, axes = np.linalg.svd(weighted, full_matrices=False)
    kept = lengths > least
    return np.asarray(axes[kept].T / lengths[kept])


def _without_ties(
    x: np.ndarray, weights: np.ndarray, residuals: np.ndarray, levels: np.ndarray
) -> np.ndarray | None:
    """Return the scores if each fit has as many rows on it, and the equations fix theirs."""
    zero = residuals == 0
    on = zero & (weights > 0)
    counts = on.sum(1)
    if not 0 < counts[0] <= x.shape[1] or (counts != counts[0]).any():
        return None
    scores = np.where(zero, 0.0, levels - (residuals < 0))
    rows = on.nonzero()[1].reshape(len(on), -1)
    left, lengths, right = np.linalg.svd(x[rows] * weights[rows, None], full_matrices=False)
    if not (lengths[:, -1] > _INDEPENDENT * np.maximum(lengths[:, 0], 1)).all():
        return None
    found = np.matvec(left, np.matvec(right, (-weights * scores) @ x) / lengths)
    inside = found.clip(levels - 1, levels)
    scores[on] = inside.ravel()
    return scores if np.abs(found - inside).max() <= _CLOSE else None


def _least_scores(
    x: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray | None,
    wanted: np.ndarray,
    by_group: np.ndarray,
    quantile: float,
) -> np.ndarray:
    """Return the least scores in the box whose weighted sums are as wanted. `x` is orthonormal.

    They are a linear function of the row, clipped to the box. Newton's method finds its slopes,
    and each group's level is solved for exactly at every step.
    """
    low, high = quantile - 1, quantile
    linear = x @ wanted
    if groups is not None:
        linear += (by_group / np.bincount(groups, weights))[groups]
    if linear.min() >= low - _CLOSE and linear.max() <= high + _CLOSE:
        return linear.clip(low, high)

    def at(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the clipped scores that these dual slopes give, and by how much their
        sums miss.
        """
        values = x @ slopes
        if groups is not None:
            values += _levels(values, weights, groups, by_group, quantile)[groups]
        scores = values.clip(low, high)
        return scores, (weights * scores) @ x - wanted

    slopes, unit = wanted, np.sqrt(weights.sum())
    scores, excess = at(slopes)
    for _ in range(_STEPS):
        distance = np.linalg.norm(excess) / unit
        if distance <= _CLOSE:
            break
        free = weights * ((scores > low) & (scores < high))
        moving = x if groups is None else x - _means(x, free, groups, len(by_group))[groups]
        damping = max(min(distance, 1.0) * 1e-2, 1e-10) * np.eye(len(slopes))
        step = -np.linalg.solve((moving.T * free) @ moving + damping, excess)
        for _ in range(_HALVINGS):
            trial = at(slopes + step)
            # The dual is convex, so a step along which it still falls has lowered it.
            if trial[1] @ step <= -1e-4 * (excess @ step):
                break
            step /= 2
        else:
            break
        slopes, (scores, excess) = slopes + step, trial
    return scores


def _levels(
    values: np.ndarray, weights: np.ndarray, groups: np.ndarray, wanted: np.ndarray, quantile: float
) -> np.ndarray:
    """Return the shift of each group's values at which their clipped, weighted sum is as wanted."""
    knots = np.concatenate([quantile - 1 - values, quantile - values])
    owners = np.tile(groups, 2)
    order = np.lexsort((knots, owners))
    knots, owners = knots[order], owners[order]
    rates = np.cumsum(np.concatenate([weights, -weights])[order])
    rises = np.append(rates[:-1] * np.diff(knots) * (np.diff(owners) == 0), 0.0)
    reached = np.cumsum(rises) - rises
    counts = np.bincount(owners)
    firsts = np.cumsum(counts) - counts
    goals = reached[firsts] + wanted - (quantile - 1) * np.bincount(groups, weights)
    last = firsts + (np.bincount(owners, reached <= goals[owners]).astype(int) - 1).clip(0)
    rising = rates[last] > _CLOSE
    return knots[last] + rising * (goals - reached[last]) / np.where(rising, rates[last], 1.0)


def _means(x: np.ndarray, weights: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Return the weighted mean of each column of x (n, p) in each group, (size, p)."""
    totals = np.bincount(groups, weights, size)
    sums = np.reshape([np.bincount(groups, weights * column, size) for column in x.T], (-1, size))
    return (sums / np.where(totals > 0, totals, 1.0)).T
