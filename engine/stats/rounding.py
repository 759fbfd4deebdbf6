"""How far apart two estimates can be by rounding alone."""

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.solver import median

# Two fits of the same vertex differ by less than this share of a coefficient's natural size.
_ROUNDING = 1e-11
# A matrix of this many numbers fits in cache, so a copy of it costs little.
_SMALL = 2**16


def rounding(design: Design, estimates: np.ndarray) -> np.ndarray:
    """Return how far each of the estimates (T, p) of a design's first p terms may be off by
    rounding.
    """
    x, outcomes = design.x[:, : estimates.shape[1]], np.abs(design.y[design.y != 0])
    ranges = _ranges(x)
    typical = median(outcomes) if outcomes.size else 0.0
    return _ROUNDING * (typical / np.where(ranges > 0, ranges, np.abs(x[0])) + np.abs(estimates))


def _ranges(x: np.ndarray) -> np.ndarray:
    """Return each column's largest value less its smallest."""
    # NumPy is slow to reduce over many short rows, so a small matrix is turned over first.
    columns = x.T.copy() if x.size <= _SMALL else x.T
    return np.subtract(columns.max(axis=1), columns.min(axis=1))
