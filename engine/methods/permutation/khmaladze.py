"""Khmaladze's martingale transform on a grid of quantiles, and the law of its supremum.

Chung and Olivares, Section 3.2. Under the null the quantile process is a Brownian bridge plus an
unknown multiple of the density φ(τ). Tied to zero at τ = 0 and 1, its increments are white noise
plus a combination of the increments of τ and φ. So regress on those two, from each increment to
the last, and keep that increment's residual. Such residuals are independent whatever φ is.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

# Below this share of its sum of squares, the score is constant and the intercept absorbs it.
_CONSTANT_SCORE = 1e-12
# Cells between the barriers of the random walk. P-values are then good to about four digits.
_CELLS = 201


class Martingale(NamedTuple):
    """A Brownian motion `path` read at times `clock`, one for each quantile but the last.

    The clock tends to τ as the grid gets finer.
    """

    path: np.ndarray  # (..., T - 1)
    clock: np.ndarray  # (..., T - 1)


def transform(process: np.ndarray, density: np.ndarray, quantiles: np.ndarray) -> Martingale:
    """Return Khmaladze's martingale transform of `process` (..., T), from the lowest quantile up.

    `density` (..., T) is at the ascending `quantiles`.
    """
    widths = np.broadcast_to(
        np.diff(quantiles, prepend=0.0, append=1.0), (*process.shape[:-1], quantiles.size + 1)
    )
    rate = np.diff(process, prepend=0.0, append=0.0) / widths
    score = np.diff(density, prepend=0.0, append=0.0) / widths

    # Two regressors fit the last two increments exactly, so those leave no residual.
    def to_the_end(values: np.ndarray | float) -> np.ndarray:
        """Integrate `values` from each quantile to the last."""
        return np.cumsum((values * widths)[..., ::-1], axis=-1)[..., :1:-1]

    length = to_the_end(1.0)
    mean_rate, mean_score = to_the_end(rate) / length, to_the_end(score) / length
    squares = to_the_end(score**2)
    variation = squares - length * mean_score**2
    variation = np.where(variation > _CONSTANT_SCORE * squares, variation, np.inf)
    slope = (to_the_end(score * rate) - length * mean_score * mean_rate) / variation

    width, centred = widths[..., :-2], score[..., :-2] - mean_score
    residuals = width * (rate[..., :-2] - mean_rate - slope * centred)
    leverage = width * (1 / length + centred**2 / variation)
    variances = width * np.maximum(1 - leverage, 0.0)
    return Martingale(np.cumsum(residuals, axis=-1), np.cumsum(variances, axis=-1))


def transform_down(process: np.ndarray, density: np.ndarray, quantiles: np.ndarray) -> Martingale:
    """Return the same transform as `transform`, from the highest quantile down."""
    return transform(process[..., ::-1], density[..., ::-1], 1 - quantiles[::-1])


def supremum_tail(level: float, clock: np.ndarray) -> float:
    """Return the chance that a Brownian motion is beyond ±`level` at one of the times `clock`.

    The walk's law is carried from each time to the next on cells between the barriers. Adding up
    what leaves at each step keeps a small chance from being lost to rounding.
    """
    if level <= 0:
        return 1.0
    cell = 2 * level / _CELLS
    steps = np.arange(_CELLS)
    mass = (steps == _CELLS // 2).astype(float)
    tail = blur = 0.0
    for variance in np.diff(clock, prepend=0.0):
        # Sheppard's correction: moving mass to the middle of its cell has added this variance.
        if variance <= blur:
            continue
        spread = np.sqrt(variance - blur)
        beyond = ndtr(-(steps + 0.5) * cell / spread)
        tail += 2 * float(mass @ beyond)
        away = -np.diff(beyond)
        kernel = np.concatenate([away[::-1], [1 - 2 * beyond[0]], away])
        mass = np.convolve(kernel, mass, "valid")
        blur = cell**2 / 12
    return float(np.clip(tail, np.finfo(float).tiny, 1.0))


def supremum_critical_value(alpha: float, clock: np.ndarray) -> float:
    """Return the level that a Brownian motion passes, at one of the times `clock`, with chance
    `alpha`.
    """
    # Lévy's inequality: the tail is at most twice that of the last value.
    ceiling = -1.01 * ndtri(alpha / 4) * np.sqrt(clock[-1])
    return float(brentq(lambda level: supremum_tail(level, clock) - alpha, 0.0, ceiling, xtol=1e-9))
