"""Analytic covariances J⁻¹ Σ J⁻¹ of regression quantiles (Koenker 2005, Section 3.4).

Fixed effects are partialled out with the weights of J, which gives the slopes' block of the
sandwich with all the dummies, and never forms them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.effects import EffectsRegression
from quantinfer.engine.estimators.protocol import CovarianceChoice
from quantinfer.engine.solver import Fits, Problem
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.densities import (
    bandwidths,
    powell_densities,
    shrink_to_unit_interval,
)
from quantinfer.engine.stats.groups import column_sums

# A row whose fitted quantiles cross has no density estimate. It gets this share of the typical
# density: nothing in effect, but J stays invertible when a rare dummy has only such rows.
_DENSITY_FLOOR = 1e-10
# Fitted quantiles that are closer than this share of their largest gap differ by rounding alone.
_SAME_FIT = 1e-10


class Sandwich(NamedTuple):
    """A sandwich covariance at T quantiles.

    Covariances are NaN where the density that they need cannot be estimated.
    """

    covariance: np.ndarray  # (T, p, p)
    variances: np.ndarray  # (T, p): its diagonal, or with two-way clusters at most that
    # For each grouping, or for the rows: the tracked combinations' scores, (T, C, h).
    scores: list[np.ndarray]
    crossings: np.ndarray  # (T,), rows with no density estimate
    verified: np.ndarray  # (T,), of the auxiliary fits


def sandwich(
    problem: Problem,
    quantiles: Sequence[float],
    residuals: np.ndarray,
    groupings: Sequence[np.ndarray],
    choice: CovarianceChoice,
    around: Fits | None = None,
) -> Sandwich:
    """Estimate the covariance at each quantile, given the fit's residuals (T, n).

    The kernel takes the density of the residuals times their weights, as quantreg does. So does
    `iid` as published, which is wrong unless an error's scale is the inverse of its weight.
    `around` are the fits at `neighbours`, if they have been made.
    """
    (kind, rule, weighted_iid, tracked), taus = choice, np.asarray(quantiles)
    groupings = groupings if kind == "cluster" else []
    n_rows, n_terms = problem.x.shape
    weights = np.ones(n_rows) if problem.weights is None else problem.weights
    widths = bandwidths(taus, n_rows, rule)
    verified = np.ones(taus.size, dtype=bool)
    scales = weights if kind in ("kernel", "cluster") or (weighted_iid and kind == "iid") else 1.0
    if kind == "iid":
        densities, verified = _common_density(problem, residuals * scales, widths)
    elif kind == "nid":
        around = around or solver.fit(problem, neighbours(taus, n_rows, choice))
        densities, verified = _difference_quotients(
            problem, around, shrink_to_unit_interval(taus, widths)
        )
    else:
        densities = powell_densities(
            residuals * scales, taus, shrink_to_unit_interval(taus, widths)
        )

    covariance = np.full((taus.size, n_terms, n_terms), np.nan)
    variances = np.full((taus.size, n_terms), np.nan)
    counts = [int(codes.max()) + 1 for codes in groupings] or [n_rows]
    rank = 0 if tracked is None else tracked.shape[1]
    followed = [np.full((taus.size, count, rank), np.nan) for count in counts]
    for index in np.flatnonzero(verified & densities.any(axis=1)):
        tau, density = taus[index], densities[index]
        crossed = kind == "nid" and not density.all()
        if crossed:
            typical = np.median(density[density > 0])
            density = np.maximum(density, _DENSITY_FLOOR * typical)
        influence = _influence(problem, density * (scales * weights)) * weights[:, None]
        if crossed:
            # Halfway, in logs, between an ordinary influence and one that rests on the floor.
            usual = _influence(problem, typical * weights) * weights[:, None]
            limit = np.linalg.norm(usual, axis=0) / np.sqrt(_DENSITY_FLOOR)
            influence[:, np.linalg.norm(influence, axis=0) > limit] = np.nan
        if kind == "cluster":
            scores = influence * (tau - (residuals[index] < 0))[:, None]
        else:
            scores = influence * np.sqrt(tau * (1 - tau))
        sums = [column_sums(codes, scores) for codes in groupings] or [scores]
        root = two_way.covariance_root(sums)
        covariance[index], variances[index] = root.T @ root, two_way.variances(sums)
        if tracked is not None:
            used = np.flatnonzero(tracked[index].any(axis=0))
            for kept, each in zip(followed, sums, strict=True):
                kept[index] = each[:, used] @ tracked[index][:, used].T
    crossings = np.count_nonzero(densities == 0, axis=1) * (kind == "nid")
    return Sandwich(covariance, variances, followed, crossings, verified)


def neighbours(taus: np.ndarray, n_rows: int, choice: CovarianceChoice) -> np.ndarray:
    """Return the quantiles τ - h and then τ + h, whose fits `nid` needs. Other choices
    need none.
    """
    if choice.kind != "nid":
        return taus[:0]
    widths = shrink_to_unit_interval(taus, bandwidths(taus, n_rows, choice.bandwidth))
    return np.concatenate([taus - widths, taus + widths])


def n_parameters(problem: Problem) -> int:
    """Count a problem's coefficients and fixed effects."""
    return problem.n_terms + (0 if problem.groups is None else int(problem.groups.max()) + 1)


def _influence(problem: Problem, curvature: np.ndarray) -> np.ndarray:
    """Return the rows of X J⁻¹ for J = X' diag(curvature) X, net of the fixed effects."""
    x = problem.x
    if problem.groups is not None and problem.dummies is not None:
        n_groups = int(problem.groups.max()) + 1
        regression = EffectsRegression(problem.groups, n_groups, problem.dummies, curvature)
        x = regression.fit(x.T).residuals.T
    elif problem.groups is not None:
        mass = np.bincount(problem.groups, curvature)
        means = column_sums(problem.groups, x * curvature[:, None]) / mass[:, None]
        x = x - means[problem.groups]
    # QR, because forming J would square the condition number of badly centred columns.
    root = np.linalg.qr(x * np.sqrt(curvature)[:, None], mode="r")
    inverse = np.linalg.inv(root)
    return x @ inverse @ inverse.T


def _difference_quotients(
    problem: Problem, fits: Fits, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each row's density as 2h over the gap between its fits at τ - h and τ + h.

    That is Hendricks and Koenker's (1992) estimate, and is zero where the fits cross. Return too
    whether those fits are verified.
    """
    below, above = solver.residuals(problem, fits).reshape(2, widths.size, -1)
    gaps = below - above
    # If the two fits are one, as on a binary outcome, the largest gap is itself only rounding.
    spread = np.abs(problem.y - solver.median(problem.y))
    typical = solver.median(spread[spread > 0]) if spread.any() else 0.0
    positive = gaps > _SAME_FIT * np.maximum(np.abs(gaps).max(axis=1, keepdims=True), typical)
    densities = 2 * widths[:, None] / np.where(positive, gaps, np.inf)
    return densities, np.logical_and(*fits.verified.reshape(2, -1))


def _common_density(
    problem: Problem, residuals: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate one density for all rows, from the slope of the residuals' quantile function near 0.

    Return too whether the median regressions that find those slopes are verified.
    """
    n_rows, used = len(problem.y), n_parameters(problem)
    densities, verified = np.zeros(residuals.shape), np.ones(len(residuals), dtype=bool)
    lines = {}
    for index, (row, width) in enumerate(zip(residuals, widths, strict=True)):
        count = max(used + 1, int(np.ceil(n_rows * width))) + 1
        row = row[row != 0]
        # Ties in size are broken by sign, so that rounding does not pick between r and -r.
        size = np.round(np.abs(row) / np.abs(row).max(initial=np.finfo(float).tiny), 12)
        nearest = np.sort(row[np.lexsort((row, size))][:count])
        if nearest.size > 1:
            ranks = np.arange(nearest.size) / (n_rows - used)
            lines[index] = Problem(np.column_stack([np.ones(ranks.size), ranks]), nearest)
    if lines:
        fits = solver.fit_many(list(lines.values()), [0.5])
        for (index, line), slope in zip(lines.items(), fits.coefficients[:, 0, 1], strict=True):
            if slope * line.x[-1, 1] > _SAME_FIT * np.abs(line.y).max():
                densities[index] = 1 / slope
        verified[list(lines)] = fits.verified[:, 0]
    return densities, verified
