"""The error that reweighting or RIF regression makes on the user's own covariates.

A logit that leaves the covariates' spreads unbalanced, or a linear RIF regression across a wide
gap, shows a structure effect where there is none. Firpo, Fortin and Lemieux (2018) call these the
reweighting error and the specification error. They are measured here on outcomes that one linear
model gives to both groups, so that any structure effect is error. Groups also differ by chance,
which the standard errors allow for, so the error counts only if its cause is beyond chance.
"""

import numpy as np

from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import empirical_distribution

# Each row gets from two to this many outcomes, while a group stays within so many rows.
COPIES, MOST_ROWS = 8, 2**17
# Multiples of this, less their whole parts, are spread more evenly than any others.
_GOLDEN = (np.sqrt(5) - 1) / 2
# A saturated model leaves no more than this share of the largest square.
_ROUNDING = 1e-9


def _least_squares(group: Group, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients (p,) of a weighted regression of (n,) values on the covariates."""
    masses = group.masses(weights[None])
    means = group.masses((weights * values)[None]) / np.where(masses > 0, masses, 1.0)
    return Within(group.x.T[None], masses).fit(means[None]).coefficients[0, 0]


def imbalance(reference: Group, other: Group, odds: np.ndarray, reweighted: bool) -> float:
    """Return the t ratio of the gap in the squared fitted outcome that the estimator leaves.

    Both estimators balance the covariates' means, so the error comes first from their spreads. The
    square is taken net of the covariates, in the reference group: under the rows' `odds` if it is
    `reweighted`, and else as it is. The other group's mean of what is left should then be zero.
    """
    slopes = _least_squares(reference, reference.weights, reference.y)
    centre = np.average(reference.y, weights=reference.weights)
    own, others = ((group.x @ slopes - centre) ** 2 for group in (reference, other))
    weights = reference.weights * odds
    explained = _least_squares(
        reference, weights if reweighted else reference.weights, own[reference.cells]
    )
    left = (others - other.x @ explained)[other.cells]
    gap = np.average(left, weights=other.weights)
    if abs(gap) <= _ROUNDING * own.max() or not weights.any():
        return 0.0
    scores = np.concatenate(
        [
            (left - gap) * other.weights / other.weights.sum(),
            (reference.x @ explained - own)[reference.cells] * weights / weights.sum(),
        ]
    )
    error = np.linalg.norm(np.bincount(np.concatenate([other.units, reference.units]), scores))
    return float(abs(gap) / error) if error else np.inf


def with_one_structure(reference: Group, other: Group) -> list[Group]:
    """Give both groups' rows the reference group's least squares fit, plus one law of residuals.

    The residuals are dealt out evenly along the fitted values, and not at random, so that they add
    almost no noise. Their law is a smooth version of the reference group's own.
    """
    slopes = _least_squares(reference, reference.weights, reference.y)
    residuals = reference.y - (reference.x @ slopes)[reference.cells]
    knots = np.linspace(0, 1, 42)[1:-1]
    values = empirical_distribution(residuals, reference.weights).quantiles(knots)
    groups = []
    for group in (reference, other):
        fitted = group.x @ slopes
        masses = group.masses(group.weights[None])[0]
        # A cell's rows count alike here, so that unequal weights within it add no noise either.
        copies = min(COPIES, max(2, MOST_ROWS // group.y.size))
        sizes, by_fit = copies * np.bincount(group.cells), np.argsort(fitted, kind="stable")
        cells = by_fit.repeat(sizes[by_fit])
        y = fitted[cells] + np.interp((0.5 + _GOLDEN * np.arange(cells.size)) % 1, knots, values)
        order = np.argsort(y)
        cells = cells[order]
        groups.append(Group(group.name, y[order], (masses / sizes)[cells], cells, group.x, cells))
    return groups
