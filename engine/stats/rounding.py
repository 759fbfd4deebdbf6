"""How far apart two estimates can be by rounding alone."""

from collections.abc import Sequence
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


class Rounding:
    """The natural sizes of the first p coefficients of K designs, by which rounding is judged."""

    def __init__(self, designs: Sequence[Design], n_terms: int) -> None:
        self._designs = designs
        outcomes = (np.abs(design.y[design.y != 0]) for design in designs)
        self._typical = np.array([median(own) if own.size else 0.0 for own in outcomes])
        ranges = np.array([_ranges(design.x[:, :n_terms]) for design in designs])
        firsts = np.abs([design.x[0, :n_terms] for design in designs])
        self._sizes = self._typical[:, None] / np.where(ranges > 0, ranges, firsts)

    def of(self, estimates: np.ndarray) -> np.ndarray:
        """Return how far each of the estimates (T, K, p) may be off by rounding."""
        sizes = self._sizes
        noise = _ROUNDING * (sizes + np.abs(estimates))
        for k in np.flatnonzero((np.abs(estimates) < _SUSPECT * sizes).any(axis=(0, 2))).tolist():
            own = _sensitivities(self._designs[k])[: sizes.shape[1]]
            noise[:, k] = np.maximum(noise[:, k], _COLLINEAR_ROUNDING * self._typical[k] * own)
        return np.asarray(noise)

    def removed(self, estimates: np.ndarray) -> np.ndarray:
        """Return the estimates (T, K, p) with zero for those that are nothing but rounding."""
        return np.where(np.abs(estimates) <= self.of(estimates), 0.0, estimates)


def rounding(design: Design, estimates: np.ndarray) -> np.ndarray:
    """Return how far each of the estimates (T, p) of a design's first p terms may be off by
    rounding.
    """
    return Rounding([design], estimates.shape[1]).of(estimates[:, None])[:, 0]


def without_noise(design: Design, estimates: np.ndarray) -> np.ndarray:
    """Return the estimates (T, p) with zero for those that are nothing but rounding."""
    centred = replace(design, y=design.y - median(design.y))
    return Rounding([centred], estimates.shape[1]).removed(estimates[:, None])[:, 0]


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
