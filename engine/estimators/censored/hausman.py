"""Whether a censored fit would have been another, had the censoring hidden other rows.

If the quantile is linear in the terms, leaving out more rows changes the estimate only by chance.
The test of that change is Hausman's (1978), with one Newton step for the narrower fit.
"""

import numpy as np
from scipy.special import stdtrit

from quantinfer.engine.formula import Design
from quantinfer.engine.stats import influence
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import weighted_quantiles

# The chance of a false alarm, over all terms and quantiles.
_FALSE_ALARMS = 0.01
# As many rows are left out again as the censoring hides, up to this share of those that remain.
_MOST_LEFT_OUT = 0.5
# Clearances this close, as a share of the greatest, are equal.
_EQUAL = 1e-8


def hausman_test(
    design: Design,
    quantiles: np.ndarray,
    index: int,
    clearance: np.ndarray,
    weights: np.ndarray,
    density: np.ndarray,
    psi: np.ndarray,
) -> np.ndarray:
    """Mark the reported slopes that change, at quantile `index`, when rows near the censoring go.

    `clearance` (n,) is each fitted quantile's distance from the censoring point. The (1, n)
    weights, densities and scores are those of the fit.
    """
    hidden = influence.row_weights(design).sum() / weights.sum() - 1
    edge = weighted_quantiles(clearance[None], weights, np.array([min(hidden, _MOST_LEFT_OUT)]))
    inner = clearance[None] > edge + _EQUAL * clearance.max()
    narrow, tested = _levers(design, weights * inner, density)
    levers = narrow - _levers(design, weights, density)[0]
    # The variance that ψ should have is a floor: a few rows on one side would show too little.
    variances = quantiles[index] * (1 - quantiles[index]) * np.vecdot(levers, levers)
    changes, df = levers * psi, design.y.size - 1
    for codes, names in design.dimensions:
        sums = np.array([np.bincount(codes, each) for each in changes])
        variances = np.maximum(variances, np.vecdot(sums, sums))
        df = min(df, len(names) - 1)
    critical = stdtrit(max(df, 1), 1 - _FALSE_ALARMS / (2 * tested.size * quantiles.size))
    tested &= np.not_equal(design.terms[: tested.size], "Intercept")
    return tested & (np.abs(changes.sum(axis=1)) > critical * np.sqrt(variances))


def _levers(
    design: Design, weights: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return J⁻¹ w x of the reported terms, (p, n), and which of them are identified."""
    groups, shown = None if design.groups is None else design.groups[None], design.n_reported
    within = Within(design.x.T[None], weights * density, groups, design.n_groups)
    return within.directions()[0, :shown] * weights, within.identified[0, :shown]
