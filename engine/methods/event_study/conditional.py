"""Each cell's distributions when there are controls, from quantile regressions in its samples.

Melly and Santangelo (2015). A row's fitted quantiles, sorted, are its conditional distribution.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.methods.event_study.counterfactuals import Outcomes, Samples, Weighted
from quantinfer.engine.methods.event_study.inputs import Inputs


class Regressions(NamedTuple):
    """The coefficients (B, J, p) of the samples that are fitted, at J levels in B resamples."""

    inputs: Inputs
    coefficients: dict[int, np.ndarray]

    def fitted(self, sample: int, rows: np.ndarray) -> np.ndarray:
        """Return a sample's sorted conditional quantiles (B, n, J) at some rows' controls."""
        curves = self.inputs.x[rows] @ self.coefficients[sample].swapaxes(1, 2)
        curves.sort(axis=2)
        return curves


def conditional_outcomes(regressions: Regressions, samples: Samples, index: int) -> Outcomes:
    """Return a cell's distributions over the controls of its treated rows after the base period.

    The treated's conditional quantiles in the base period are mapped as their outcomes would be
    with no controls. In a panel, a unit's own outcome then is mapped instead: from its rank at its
    controls then, to the quantile at its controls now. So the treated need no fit.
    """
    inputs = regressions.inputs
    cell = inputs.panel.cells[index]
    rows, shares = inputs.panel.samples[cell.treated_after], samples.shares[cell.treated_after]
    partners = rows if inputs.partners is None else inputs.partners[index]
    earlier = regressions.fitted(cell.control_before, partners)
    changes = regressions.fitted(cell.control_after, rows)
    changes -= earlier
    if inputs.paired:
        before = np.broadcast_to(inputs.design.y[partners, None], (*shares.shape, 1))
        actual = samples.weighted(cell.treated_after)
    else:
        before = regressions.fitted(cell.treated_before, rows)
        shares = np.repeat(shares / before.shape[2], before.shape[2], axis=1)
        after = regressions.fitted(cell.treated_after, rows)
        actual = Weighted(after.reshape(shares.shape), shares)
    if inputs.spec.estimator == "changes_in_changes":
        changes = _interpolated(before, earlier, changes, inputs.resolution)
    return Outcomes(actual, [Weighted((before + changes).reshape(shares.shape), shares)])


def _interpolated(
    at: np.ndarray, knots: np.ndarray, values: np.ndarray, resolution: float
) -> np.ndarray:
    """Interpolate linearly along the last axis, and keep the outermost value beyond the knots.

    `at` is (..., L), and `knots`, which ascend, and `values` are (..., J). A point within
    `resolution` of a run of equal knots takes the last one's value.
    """
    width, reach = knots.shape[-1], at + resolution
    firsts = np.arange(0, knots.size, width).reshape(*knots.shape[:-1], 1)
    # Bisect, for all the points at once, for the last knot but one that is not above each.
    lower, length = np.broadcast_to(firsts, at.shape).copy(), width - 1
    while length > 1:
        half = length // 2
        lower += half * (knots.take(lower + half) <= reach)
        length -= half
    left, right = knots.take(lower), knots.take(lower + 1)
    along = np.where(right <= reach, 1.0, (at - left) / np.maximum(right - left, resolution))
    start = values.take(lower)
    return start + along.clip(0.0, 1.0) * (values.take(lower + 1) - start)
