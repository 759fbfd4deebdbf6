"""The outcome's shape. Spread is read from residuals, so the target's effect has no part in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.advice import OutcomeKind
from quantinfer.api_schemas.specs.base import DECILES
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.rules import ties_matter
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.groups import demeaned
from quantinfer.engine.stats.least_squares import LeastSquares

# Enough rows to judge the shape.
_ROWS = 2**15


class Heap(NamedTuple):
    """A value at an end of the outcome's range, and the share of the rows at it."""

    value: float
    share: float


class Shape(NamedTuple):
    """Whether the outcome is continuous, tied or discrete, whether it is skewed, and its heaps."""

    kind: OutcomeKind
    skewed: bool
    heaps: dict[str, Heap]  # by the field that would give each as a censoring point


def shape_of(design: Design, quantiles: Sequence[float] | None) -> Shape:
    """Classify the outcome by its ties, its skew at these quantiles, and heaps at its ends."""
    levels = np.array(quantiles or DECILES)
    (values, counts), n_rows = np.unique(design.y, return_counts=True), design.y.size
    kind: OutcomeKind = "continuous"
    if counts.size <= min(rules.DISCRETE_VALUES, n_rows / 2) or counts.max() >= max(
        rules.DISCRETE_MASS * n_rows, 3
    ):
        kind = "discrete"
    elif ties_matter(int(counts.max()) - 1, n_rows, levels).any():
        kind = "tied"
    reach = np.minimum(levels, 1 - levels) / 2
    lower, upper = np.quantile(_residuals(design), [levels - reach, levels + reach])
    errors = np.sqrt(levels * (1 - levels)) * (upper - lower) / reach
    skewed = kind != "discrete" and bool(errors.max() > rules.UNEVEN_QUANTILE_ERRORS * errors.min())
    return Shape(kind, skewed, _heaps(values, counts / n_rows))


def _heaps(values: np.ndarray, shares: np.ndarray) -> dict[str, Heap]:
    """Return the heaped ends of an outcome that is otherwise continuous, as counts are not."""
    inner = shares[1:-1]
    if inner.size <= rules.DISCRETE_VALUES or inner.max() >= rules.DISCRETE_MASS / 2 * inner.sum():
        return {}
    ends = {
        "censored_below": (0, inner[: rules.ADVISED_HEAP_NEIGHBOURS]),
        "censored_above": (-1, inner[-rules.ADVISED_HEAP_NEIGHBOURS :]),
    }
    return {
        field: Heap(float(values[end]), float(shares[end]))
        for field, (end, beside) in ends.items()
        if shares[end] >= max(rules.ADVISED_HEAP_SHARE, rules.ADVISED_HEAP_RATIO * beside.max())
    }


def _residuals(design: Design) -> np.ndarray:
    """Return least squares residuals net of the clusters and fixed effects, on a sample of the
    rows.
    """
    rows = slice(None, None, 1 + design.y.size // _ROWS)
    columns = np.column_stack([design.y[rows], design.x[rows]])
    if design.on_effects is not None:
        columns = design.on_effects.fit(np.vstack([design.y, design.x.T])).residuals.T[rows]
    for codes in (design.cluster_codes, design.groups):
        if codes is not None:
            weights = np.ones(len(columns))
            columns = np.column_stack([demeaned(c, codes[rows], weights) for c in columns.T])
    return LeastSquares(columns[:, 1:], None, None).residuals(columns[:, 0])
