"""The outcome's quantiles in the control group, against which an effect's size is read."""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.diagnostics.arms import dummies
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.quantiles import empirical_distribution


def control_rows(design: Design, column: int) -> np.ndarray | None:
    """Mark the rows at the lower value of a term, or return None if it has not two values.

    A third arm, which has a dummy of its own that no treated row shares, is left out.
    """
    found = next(dummies(design, [column]), None)
    if found is None:
        return None
    treated, controls = found[1], ~found[1]
    for _, high in dummies(design, (j for j in range(design.n_reported) if j != column)):
        if not high[treated].any():
            controls = controls & ~high
    return controls


def quantiles_of(
    y: np.ndarray, weights: np.ndarray | None, rows: np.ndarray | None, quantiles: Sequence[float]
) -> np.ndarray | None:
    """Return the weighted quantiles (R's type 1) of the marked rows, or None if there are none."""
    if rows is None or not rows.any():
        return None
    found = empirical_distribution(y[rows], None if weights is None else weights[rows])
    return found.quantiles(np.array(quantiles))


def control_quantiles(design: Design, column: int, quantiles: Sequence[float]) -> np.ndarray | None:
    """Return the outcome's quantiles among the `control_rows` of a term, if it has any."""
    return quantiles_of(design.y, design.weights, control_rows(design, column), quantiles)
