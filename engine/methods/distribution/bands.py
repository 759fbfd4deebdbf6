"""Bands for the distribution functions, and their inverses, which are bands for the quantiles."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr, stdtrit

from quantinfer.engine.methods.distribution.regression import (
    CONTROL,
    DIFFERENCE,
    TREATED,
    DistributionCurves,
)
from quantinfer.engine.methods.distribution.scores import ClusterScores

# A share that is short of a quantile by less than this has reached it, but for rounding.
_ROUNDING = 1e-9


class Band(NamedTuple):
    """A curve with its lower and upper ends."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def arm_band(
    curves: DistributionCurves,
    scores: ClusterScores,
    arm: int,
    critical_value: float,
    binomial: bool,
) -> Band:
    """Return an arm's distribution function with its band: below the smallest value, then at every
    value.

    `critical_value` is in standard errors. The band's reach is interpolated between thresholds.
    """
    shares, knots = _padded(curves, arm)
    if not np.isfinite(critical_value):
        down = up = np.ones(knots.size)
    elif binomial:
        down, up = _binomial_reach(shares[knots], scores, arm, critical_value, scores.df[arm])
    else:
        down = up = critical_value * np.sqrt(np.pad(scores.variances[arm], 1))
    everywhere = np.arange(shares.size)
    ends = shares - np.interp(everywhere, knots, down), shares + np.interp(everywhere, knots, up)
    # Sorting makes each curve rise, and keeps inside the band any distribution that was inside.
    return Band(*np.sort(np.clip([shares, *ends], 0.0, 1.0), axis=1))


def difference_band(
    curves: DistributionCurves, scores: ClusterScores, critical_value: float, binomial: bool
) -> Band:
    """Return the difference of the two distribution functions at the thresholds, with its band."""
    estimate = curves.shares[DIFFERENCE, curves.grid]
    if not np.isfinite(critical_value):
        down = up = np.full(estimate.size, np.inf)
    elif binomial:
        down, up = _combined_reach(curves, scores, critical_value)
    else:
        down = up = critical_value * np.sqrt(scores.variances[DIFFERENCE])
    return Band(*np.clip([estimate, estimate - down, estimate + up], -1.0, 1.0))


def quantile_band(band: Band, values: np.ndarray, quantiles: list[float]) -> Band:
    """Invert the band of a distribution function into one for its quantiles.

    An end is infinite where the quantile may lie beyond every value.
    """
    # A binary outcome is taken to have no other values.
    beyond = values if values.size == 2 else (-np.inf, np.inf)
    padded = np.concatenate([[beyond[0]], values, [beyond[1]]])
    levels = np.array(quantiles) * (1 - _ROUNDING)
    return Band(*(padded[c.searchsorted(levels)] for c in (band.estimate, band.upper, band.lower)))


def effect_band(control: Band, treated: Band, gap: float) -> Band:
    """Return the band of the quantile effect per unit of the target, from the two arms' quantile
    bands.
    """
    return Band(
        (treated.estimate - control.estimate) / gap,
        (treated.lower - control.upper) / gap,
        (treated.upper - control.lower) / gap,
    )


def _padded(curves: DistributionCurves, arm: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an arm's shares from 0 to 1, and the positions of both ends and the thresholds."""
    shares = np.clip(np.concatenate([[0.0], curves.shares[arm, :-1], [1.0]]), 0.0, 1.0)
    return shares, np.concatenate([[0], curves.grid + 1, [shares.size - 1]])


def _combined_reach(
    curves: DistributionCurves, scores: ClusterScores, critical_value: float
) -> np.ndarray:
    """Return how far the band of the difference reaches down and up, from the arms' binomial
    limits.

    They add as correlated errors add, which is Newcombe's (1998) interval.
    """
    df = scores.df[DIFFERENCE]
    control, treated = (
        _binomial_reach(np.take(*_padded(curves, arm)), scores, arm, critical_value, df)[:, 1:-1]
        for arm in (CONTROL, TREATED)
    )
    first, second, difference = scores.variances[:3]
    product = np.where(first * second > 0, 2 * np.sqrt(first * second), np.inf)
    correlation = np.clip((first + second - difference) / product, -1.0, 1.0)[None]
    # The difference is lowest where the treated's share is lowest and the control's is highest.
    control = control[::-1]
    return np.sqrt((treated - control) ** 2 + 2 * (1 - correlation) * treated * control)


def _binomial_reach(
    shares: np.ndarray, scores: ClusterScores, arm: int, critical_value: float, df: float
) -> np.ndarray:
    """Return how far an arm's band reaches below and above its shares, by Clopper and Pearson's
    limits.

    They are for as many independent rows as would give the same variance. Unlike a multiple of the
    standard error, they hold near 0 and 1 (Korn and Graubard 1998).
    """
    inner, pooled = shares[1:-1], scores.pooled_shares
    spread = inner * (1 - inner)
    own = scores.variances[arm] * _for_few_clusters(critical_value, df)
    per_row = np.maximum(
        own / np.where(spread > _ROUNDING, spread, np.inf),
        scores.pooled_variances[arm] / np.maximum(pooled * (1 - pooled), _ROUNDING),
    )
    rows = np.pad(1 / np.maximum(per_row, _ROUNDING), 1, "edge")
    below, above, tail = (
        rows * shares + _ROUNDING,
        rows * (1 - shares) + _ROUNDING,
        ndtr(-critical_value),
    )
    lower, upper = betaincinv(below, above + 1, tail), 1 - betaincinv(above, below + 1, tail)
    return np.maximum([shares - lower, upper - shares], 0.0)


def _for_few_clusters(critical_value: float, df: float) -> float:
    """Return the factor on a variance that turns a normal quantile into Student's."""
    return (
        float(stdtrit(max(df, 1.0), ndtr(-critical_value)) / critical_value) ** 2
        if critical_value > 0
        else 1.0
    )
