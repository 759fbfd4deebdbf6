"""How far apart two estimates can be by rounding alone."""

from dataclasses import replace

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.solver import median
from quantinfer.engine.stats.groups import column_sums

# Two fits of the same vertex differ by less than this share of a coefficient's natural size.
_ROUNDING = 1e-11
# Nearly collinear terms magnify rounding: it is then this share of the outcome, over the spread
# that is a term's own. That matters only for an estimate under this share of its natural size.
_COLLINEAR_ROUNDING, _SUSPECT = 1e-13, 1e-5
# A matrix of this many numbers fits in cache, so a copy of it costs little.
_SMALL = 2**16


def rounding(design: Design, estimates: np.ndarray) -> np.ndarray:
    """Return how far each of the estimates (T, p) of a design's first p terms may be off by
    rounding.
    """
    x, outcomes = design.x[:, : estimates.shape[1]], np.abs(design.y[design.y != 0])
    ranges = _ranges(x)
    typical = median(outcomes) if outcomes.size else 0.0
    sizes = typical / np.where(ranges > 0, ranges, np.abs(x[0]))
    noise = _ROUNDING * (sizes + np.abs(estimates))
    if (np.abs(estimates) < _SUSPECT * sizes).any():
        noise = np.maximum(
            noise, _COLLINEAR_ROUNDING * typical * _sensitivities(design)[: len(sizes)]
        )
    return noise


def without_noise(design: Design, estimates: np.ndarray) -> np.ndarray:
    """Return the estimates (T, p) with zero for those that are nothing but rounding."""
    centred = replace(design, y=design.y - median(design.y))
    return np.where(np.abs(estimates) <= rounding(centred, estimates), 0.0, estimates)


def _sensitivities(design: Design) -> np.ndarray:
    """Return sqrt(n diag (X'X)⁻¹), net of the fixed effects: one over each column's own spread."""
    x, groups, root = design.x, design.groups, design.x[:0]
    means = None if groups is None else column_sums(groups, x) / np.bincount(groups)[:, None]
    for start in range(0, len(x), _SMALL):
        rows = slice(start, start + _SMALL)
        block = x[rows] if groups is None or means is None else x[rows] - means[groups[rows]]
        root = np.asarray(np.linalg.qr(np.vstack([root, block]), mode="r"))
    lengths = np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny ** 0.25)
    return np.asarray(
        np.linalg.norm(np.linalg.pinv(root / lengths), axis=1) * len(x) ** 0.5 / lengths
    )


def _ranges(x: np.ndarray) -> np.ndarray:
    """Return each column's largest value less its smallest."""
    # NumPy is slow to reduce over many short rows, so a small matrix is turned over first.
    columns = x.T.copy() if x.size <= _SMALL else x.T
    return np.subtract(columns.max(axis=1), columns.min(axis=1))
