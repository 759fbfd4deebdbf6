"""Ω(τ) from the draws, whose inverse is the Anderson-Darling weight.

Chernozhukov and Fernández-Val (2005), Section 3.3.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtr, ndtri

# Draws are clipped at the size that this share of them exceeds.
_TRIMMED_SHARE = 0.05
_CLIP = -ndtri(_TRIMMED_SHARE / 2)
_NORMAL_CLIPPED_MOMENT = chdtr(3, _CLIP**2) + _TRIMMED_SHARE * _CLIP**2
_NORMAL_INTERQUARTILE = 2 * ndtri(0.75)
# Correlations found pair by pair need not fit together, so their eigenvalues are held at this.
_LEAST_EIGENVALUE = 1e-3
# A robust spread below this share of the plain one is that of a run of ties, and is replaced by it.
_COLLAPSED = 1e-8


def centred(deviations: np.ndarray) -> np.ndarray:
    """Return the draws' deviations from their own mean, so that a subsample's bias is not taken for
    variance.

    Draws that all agree on another value than the estimate keep their distance from it.
    """
    about_mean = deviations - deviations.mean(axis=0, keepdims=True)
    apart = np.abs(about_mean).max(axis=0) > _COLLAPSED * np.abs(deviations).max(axis=0)
    return np.where(apart[None], about_mean, deviations)


def _about_centre(deviations: np.ndarray, weighting: str) -> np.ndarray:
    """Centre the draws on their mean, or for `second_moment` leave them about the estimate."""
    return deviations if weighting == "second_moment" else centred(deviations)


def spreads(deviations: np.ndarray, weighting: str) -> np.ndarray:
    """Estimate the draws' standard deviation along the first axis, in the way that `weighting`
    names.
    """
    plain = np.sqrt(np.mean(_about_centre(deviations, weighting) ** 2, axis=0))
    if weighting not in _ROBUST:
        return plain
    robust = _ROBUST[weighting](deviations)
    return np.where(robust > _COLLAPSED * plain, robust, plain)


def covariance(deviations: np.ndarray, weighting: str) -> np.ndarray:
    """Estimate the covariance (T, h, h) of deviations (B, T, h), in the way that `weighting` names.

    Robust correlations come from the spreads of sums and differences.
    """
    if weighting not in _ROBUST:
        deviations = _about_centre(deviations, weighting)
        return np.einsum("bti,btj->tij", deviations, deviations) / len(deviations)
    spread = spreads(deviations, weighting)
    standard = deviations / np.where(spread > 0, spread, 1.0)[None]
    n_quantiles, rank = spread.shape
    correlation = np.tile(np.eye(rank), (n_quantiles, 1, 1))
    for row, column in zip(*np.triu_indices(rank, 1), strict=True):
        plus = spreads(standard[..., row] + standard[..., column], weighting) ** 2
        minus = spreads(standard[..., row] - standard[..., column], weighting) ** 2
        total = np.where(plus + minus > 0, plus + minus, 1.0)
        correlation[:, row, column] = correlation[:, column, row] = (plus - minus) / total
    values, vectors = np.linalg.eigh(correlation)
    values = np.maximum(values, _LEAST_EIGENVALUE)
    correlation = (vectors * values[:, None, :]) @ vectors.swapaxes(1, 2)
    return correlation * spread[:, :, None] * spread[:, None, :]


def _trimmed(deviations: np.ndarray) -> np.ndarray:
    """Estimate a standard deviation from squares that are clipped at a high quantile."""
    squares = (deviations - np.median(deviations, axis=0, keepdims=True)) ** 2
    clipped = np.minimum(squares, np.quantile(squares, 1 - _TRIMMED_SHARE, axis=0, keepdims=True))
    return np.sqrt(clipped.mean(axis=0) / _NORMAL_CLIPPED_MOMENT)


def _interquartile(deviations: np.ndarray) -> np.ndarray:
    """Estimate a standard deviation from the interquartile range."""
    lower, upper = np.quantile(deviations, [0.25, 0.75], axis=0)
    return (upper - lower) / _NORMAL_INTERQUARTILE


_ROBUST: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "trimmed": _trimmed,
    "interquartile": _interquartile,
}
