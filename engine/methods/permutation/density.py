"""The density at a quantile, φ(τ) = f(Q(τ)), from the slope of an empirical quantile function.

The slope is that of a local line in z = Φ⁻¹(τ). On that scale the quantile functions met in
practice bend little even in the tails, so a wide window costs little bias. The estimate is one
matrix product, which is cheap enough to repeat for every permutation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

_KNOTS_PER_BANDWIDTH = 4
# The knots leave out this share of the probability beyond the outer quantiles, so that the most
# extreme outcomes have no say however heavy the tails are.
_TAIL_LEFT_OUT = 0.2
# Inside a run of ties the slope is zero. It is held at this share of the outcome's spread.
_LEAST_SLOPE = 1e-3


class DensityEstimator(NamedTuple):
    """Turns a quantile function at `knots` (K,) into densities at T quantiles."""

    knots: np.ndarray
    slopes: np.ndarray  # (K, T)
    normal_density: np.ndarray  # (T,)

    def __call__(self, at_knots: np.ndarray, spread: float) -> np.ndarray:
        """Map (B, K) to (B, T). `spread` is any positive measure of the outcome's scale."""
        slope = (at_knots - at_knots[:, :1]) @ self.slopes
        return self.normal_density[None] / np.maximum(slope, _LEAST_SLOPE * spread)


def density_estimator(quantiles: np.ndarray, n_rows: int) -> DensityEstimator:
    """Build the estimator for ascending `quantiles`, with the bandwidth n^(-1/5) in z."""
    bandwidth = n_rows**-0.2
    lowest = ndtri(_TAIL_LEFT_OUT * quantiles[0])
    highest = -ndtri(_TAIL_LEFT_OUT * (1 - quantiles[-1]))
    count = int(np.ceil(_KNOTS_PER_BANDWIDTH * (highest - lowest) / bandwidth)) + 1
    knots, centres = np.linspace(lowest, highest, count)[:, None], ndtri(quantiles)[None]
    # The second factor weighs each knot by the share of the rows that it stands for.
    kernel = np.exp(-0.5 * ((knots - centres) / bandwidth) ** 2) * np.exp(-0.5 * knots**2)
    centred = knots - (kernel * knots).sum(axis=0) / kernel.sum(axis=0)
    slopes = kernel * centred / (kernel * centred**2).sum(axis=0)
    normal_density = np.exp(-0.5 * centres[0] ** 2) / np.sqrt(2 * np.pi)
    return DensityEstimator(ndtr(knots[:, 0]), slopes, normal_density)
