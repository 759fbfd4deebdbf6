"""Estimates of the errors' density at a quantile, and their bandwidths.

They differ on purpose, and merging them would change results:

- `powell_densities` is quantreg's kernel, for the sandwich of ordinary quantile regression.
- `densities_at_fit` sizes its kernel by the residuals nearest zero, for influence functions.
- `silverman_densities` repeats the published errors of instrumental quantile regression.
- `kernel_weights` is a wide, rough kernel, which only weights projections.
- `normal_kernel` with `silverman` is the density of the outcome itself, for `rif`.
- `LocalSlopeDensity` is cheap enough to repeat for every permutation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from quantinfer.engine.stats.quantiles import effective_rows, weighted_mean, weighted_quantiles

# The interquartile range of the standard normal law, rounded as in Silverman's rule.
_NORMAL_IQR = 1.34
# Every row keeps this share of the mean density, so that no term rests on a few near the fit.
_DENSITY_FLOOR = 0.1
# A normal kernel's spread, as a share of the half-width of the even window that it replaces.
# A wider one understates the errors in the long tail of a skewed outcome.
_KERNEL_SHARE = 0.7
# Every row keeps this share of the mean density, so that J has an inverse. More would overstate the
# density of rows whose spread is several times the others'.
_LEAST_DENSITY = 0.001
_KNOTS_PER_BANDWIDTH = 4
# The knots leave out this share of the probability beyond the outer quantiles, so that the most
# extreme outcomes have no say however heavy the tails are.
_TAIL_LEFT_OUT = 0.2
# Inside a run of ties the slope is zero. It is held at this share of the outcome's spread.
_LEAST_SLOPE = 1e-3
# Silverman's bandwidth for a normal law, in standard deviations, at one row.
_SILVERMAN = (4 / 3) ** 0.2


def bandwidths(quantiles: np.ndarray, n_rows: float, rule: str) -> np.ndarray:
    """Return the bandwidth h, in quantiles, of Hall and Sheather (1988) at 5% or
    Bofinger (1975).
    """
    z = ndtri(quantiles)
    density = normal_density(z)
    if rule == "bofinger":
        return (4.5 * density**4 / (2 * z**2 + 1) ** 2 / n_rows) ** (1 / 5)
    return (ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z**2 + 1) / n_rows) ** (1 / 3)


def shrink_to_unit_interval(taus: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Halve each bandwidth h until τ ± h lies inside (0, 1)."""
    while np.any(outside := widths >= np.minimum(taus, 1 - taus)):
        widths = np.where(outside, widths / 2, widths)
    return widths


def normal_density(z: np.ndarray) -> np.ndarray:
    """Return the standard normal density at `z`."""
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def kernel_scales(residuals: np.ndarray, taus: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Convert bandwidths from quantiles to the units of (T, n) residuals, as if those
    were normal.
    """
    lower, upper = np.quantile(residuals, [0.25, 0.75], axis=1)
    spread = np.minimum(residuals.std(axis=1, ddof=1), (upper - lower) / _NORMAL_IQR)
    return (ndtri(taus + widths) - ndtri(taus - widths)) * spread


def kernel_weights(residuals: np.ndarray, quantile: float | np.ndarray) -> np.ndarray:
    """Return each row's weight, in proportion to a rough estimate of its density at the fit.

    `residuals` are (n,), or (T, n) for T quantiles. The kernel is normal and wide, and every row
    keeps a little weight.
    """
    n_rows = residuals.shape[-1]
    sizes = np.abs(residuals).reshape(-1, n_rows)
    shares = 2 * bandwidths(np.atleast_1d(quantile), n_rows, "bofinger")
    # Rows on the fit do not count towards the width.
    ranks = np.minimum((sizes == 0).sum(axis=1) + (shares * n_rows).astype(int), n_rows - 1)
    widths = np.sort(sizes)[np.arange(len(sizes)), ranks, None]
    kernel = np.exp(-0.5 * np.minimum(sizes / np.where(widths > 0, widths, 1), 30) ** 2)
    floor = _DENSITY_FLOOR * kernel.sum(axis=1, keepdims=True) / n_rows * (widths > 0)
    return (kernel + floor).reshape(residuals.shape)


def normal_kernel(gaps: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return the normal kernel φ(gap / width) / width."""
    # Further out the value is nothing, and subnormal numbers are slow.
    return normal_density((gaps / width).clip(-30, 30)) / width


def silverman(values: np.ndarray) -> float:
    """Return Silverman's (1986) bandwidth for a normal kernel, as R's `bw.nrd0` has it."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = values.std(ddof=min(1, values.size - 1))
    return float(
        0.9 * (min(spread, (upper - lower) / _NORMAL_IQR) or spread or 1) / values.size**0.2
    )


def kernel_widths(
    residuals: np.ndarray, weights: np.ndarray, quantile: float, rule: str
) -> np.ndarray:
    """Return (K, 1) spreads of a kernel that spans the quantiles τ ± h of (K, n) residuals.

    They come from the residuals nearest to zero, so that a skewed law is not smoothed away. The K
    samples must have the same weights.
    """
    level = np.array([quantile])
    share = 2 * shrink_to_unit_interval(
        level, bandwidths(level, effective_rows(weights).max(initial=1.0), rule)
    )
    found = weighted_quantiles(np.abs(residuals), weights * (residuals != 0), share)
    return _KERNEL_SHARE * np.where(found > 0, found, np.nan)


def densities_at_fit(
    residuals: np.ndarray, weights: np.ndarray, widths: np.ndarray, anchored: bool
) -> np.ndarray:
    """Estimate each row's density at the fit, by a normal kernel of its (K, n) residuals.

    A row that is on the fit is there by construction, and gets the mean density. If it is
    `anchored`, it is what a fixed effect rests on, and counts in full. All are zero if no residual
    is off the fit.
    """
    distances = np.abs(residuals) / widths
    # Further out the kernel is nothing. Its inverse would overflow if no row were any nearer.
    found = np.where(distances < 30, normal_density(np.minimum(distances, 30)) / widths, 0.0)
    off = anchored | (residuals != 0)
    mean = weighted_mean(found, weights * off)
    return (1 - _LEAST_DENSITY) * np.where(off, found, mean) + _LEAST_DENSITY * mean


class LocalSlopeDensity(NamedTuple):
    """The density f(Q(τ)), from the slope of a local line through an empirical quantile function.

    The line is in z = Φ⁻¹(τ), where quantile functions bend little even in the tails, so a wide
    window costs little bias. It is one matrix product, cheap enough for every permutation.
    """

    knots: np.ndarray
    slopes: np.ndarray  # (K, T)
    normal_density: np.ndarray  # (T,)

    def __call__(self, at_knots: np.ndarray, spread: float) -> np.ndarray:
        """Return densities (B, T), from B quantile functions at the K `knots`.

        `spread` is any positive measure of the outcome's scale, which sets a floor on the slope.
        """
        slope = (at_knots - at_knots[:, :1]) @ self.slopes
        return self.normal_density[None] / np.maximum(slope, _LEAST_SLOPE * spread)


def local_slope_density(quantiles: np.ndarray, n_rows: int) -> LocalSlopeDensity:
    """Build a `LocalSlopeDensity` for ascending `quantiles`, with the bandwidth n^(-1/5) in z."""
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
    return LocalSlopeDensity(ndtr(knots[:, 0]), slopes, normal_density)


def silverman_densities(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Estimate each row's density at the fit by Powell's normal kernel, with Silverman's bandwidth.

    It gives the published standard errors of instrumental quantile regression.
    """
    spread = np.sqrt(weighted_mean((residuals - weighted_mean(residuals, weights)) ** 2, weights))
    width = _SILVERMAN * np.where(spread > 0, spread, np.inf) / effective_rows(weights) ** 0.2
    return normal_density(residuals / width) / width


def powell_densities(residuals: np.ndarray, taus: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Estimate each row's density at T fits by Powell's (1986) normal kernel, as quantreg does."""
    scale = kernel_scales(residuals, taus, widths)
    scale = np.where(scale > 0, scale, np.inf)[:, None]
    return normal_density(residuals / scale) / scale
