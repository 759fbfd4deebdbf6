"""Bandwidths for the density of the errors at a quantile. Imports no JAX."""

import numpy as np
from scipy.special import ndtri

# The interquartile range of the standard normal law, rounded as in Silverman's rule.
_NORMAL_IQR = 1.34
# Every row keeps this share of the mean density, so that no term rests on a few near the fit.
_DENSITY_FLOOR = 0.1


def bandwidths(quantiles: np.ndarray, n_rows: float, rule: str) -> np.ndarray:
    """Return the bandwidth of Hall and Sheather (1988) at 5%, or of Bofinger (1975)."""
    z = ndtri(quantiles)
    density = normal_density(z)
    if rule == "bofinger":
        return (4.5 * density**4 / (2 * z**2 + 1) ** 2 / n_rows) ** (1 / 5)
    return (ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z**2 + 1) / n_rows) ** (1 / 3)


def inside(taus: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Halve each bandwidth until τ ± h lies inside (0, 1)."""
    while np.any(outside := widths >= np.minimum(taus, 1 - taus)):
        widths = np.where(outside, widths / 2, widths)
    return widths


def normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def kernel_scales(residuals: np.ndarray, taus: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Put bandwidths in the units of the residuals, as if those were normal."""
    lower, upper = np.quantile(residuals, [0.25, 0.75], axis=1)
    spread = np.minimum(residuals.std(axis=1, ddof=1), (upper - lower) / _NORMAL_IQR)
    return (ndtri(taus + widths) - ndtri(taus - widths)) * spread


def nearness(residuals: np.ndarray, quantile: float | np.ndarray) -> np.ndarray:
    """Weigh rows in proportion to their density at the fit, or at T fits, by a wide kernel."""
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
    # Further out the value is nothing, and subnormal numbers are slow.
    return normal_density((gaps / width).clip(-30, 30)) / width


def silverman(values: np.ndarray) -> float:
    """Return Silverman's (1986) rule of thumb for a normal kernel, as R's `density` has it."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = values.std(ddof=min(1, values.size - 1))
    return float(
        0.9 * (min(spread, (upper - lower) / _NORMAL_IQR) or spread or 1) / values.size**0.2
    )
