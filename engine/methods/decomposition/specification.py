"""The error that reweighting or RIF regression makes on the user's own covariates.

A logit that leaves the covariates' spreads unbalanced, or a linear RIF regression across a wide
gap, shows a structure effect where there is none. Firpo, Fortin and Lemieux (2018) call these the
reweighting error and the specification error. They are measured here on outcomes that one linear
model gives to both groups, so that any structure effect is error.
"""

import numpy as np

from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import empirical_distribution

# Each row gets from two to this many outcomes, while a group stays within so many rows.
COPIES, MOST_ROWS = 8, 2**17
# Multiples of this, less their whole parts, are spread more evenly than any others.
_GOLDEN = (np.sqrt(5) - 1) / 2


def with_one_structure(reference: Group, other: Group) -> list[Group]:
    """Give both groups' rows the reference group's least squares fit, plus one law of residuals.

    The residuals are dealt out evenly along the fitted values, and not at random, so that they add
    almost no noise. Their law is a smooth version of the reference group's own.
    """
    masses = reference.masses(reference.weights[None])
    means = reference.masses((reference.weights * reference.y)[None]) / masses
    slopes = Within(reference.x.T[None], masses).fit(means[None]).coefficients[0, 0]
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
