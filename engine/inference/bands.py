"""Pointwise intervals and uniform bands from resampled deviations of the estimates."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.results import Estimate
from quantinfer.engine.inference.pvalues import tail_count

_FIELDS = ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper")


def critical_values(distances: np.ndarray, alpha: float) -> np.ndarray:
    """Return, along the first axis, the largest distance that a test at `alpha` does not reject.

    The observed distance counts as one more draw. NaN where the draws are too few to reject any.
    """
    draws = len(distances)
    allowed = tail_count(draws + 1, alpha)
    if allowed == 0:
        return np.full(distances.shape[1:], np.nan)
    return np.partition(distances, draws - allowed, axis=0)[draws - allowed]


def pointwise_widths(
    deviations: np.ndarray, std_errors: np.ndarray, alpha: float, route: str
) -> np.ndarray:
    """Return half-widths (T, p) from deviations (B, T, p); NaN where the standard error is."""
    if route == "normal":
        return -ndtri(alpha / 2) * std_errors
    return np.where(np.isnan(std_errors), np.nan, critical_values(np.abs(deviations), alpha))


def largest_ratios(deviations: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return each draw's largest scaled deviation (B, p) over quantiles whose scale is not NaN."""
    return (np.abs(deviations) / np.where(np.isnan(scales), np.inf, scales)).max(axis=1)


def band_widths(
    largest: np.ndarray, scales: np.ndarray, alpha: float, joint: Sequence[int] | None
) -> np.ndarray:
    """Return half-widths (T, p) from `largest_ratios`, by Hagemann (2017), Algorithm 3.8.

    Each term has a band of its own, unless `joint` lists the terms whose bands hold together.
    """
    if joint is None:
        return critical_values(largest, alpha) * scales
    widths = np.full(scales.shape, np.nan)
    widths[:, joint] = critical_values(largest[:, joint].max(axis=1), alpha) * scales[:, joint]
    return widths


def estimate_rows(
    terms: Sequence[str],
    quantiles: Sequence[float],
    estimates: np.ndarray,
    std_errors: np.ndarray,
    intervals: np.ndarray | tuple[np.ndarray, np.ndarray],
    bands: np.ndarray,
) -> list[Estimate]:
    """Lay out arrays (T, p), with null for what is not finite.

    The last two are half-widths, or for intervals that are not symmetric, their two ends.
    """
    if isinstance(intervals, np.ndarray):
        intervals = estimates - intervals, estimates + intervals
    ends = [*intervals, estimates - bands, estimates + bands]
    table = np.array([estimates, std_errors, *ends]).T.tolist()
    return [
        Estimate(
            term=term,
            quantile=quantile,
            unbounded=math.isinf(values[2]) and math.isinf(values[3]),
            **{
                name: v if math.isfinite(v) else None
                for name, v in zip(_FIELDS, values, strict=True)
            },
        )
        for term, curve in zip(terms, table, strict=True)
        for quantile, values in zip(quantiles, curve, strict=True)
    ]
