"""Pointwise intervals and uniform bands from resampled deviations of the estimates."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.results import Estimate
from quantinfer.engine.inference.pvalues import tail_count

_FIELDS = ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper")


# A block of quantiles, and the deviations (B, t, p) of the draws at them from the estimates.
Block = tuple[slice, np.ndarray]
# Given the quantiles and terms at hand and their deviations, their standard errors and the scales
# of their bands, each (t, k). NaN marks an estimate that is to have no interval or band.
Spread = Callable[[tuple[slice, slice], np.ndarray], tuple[np.ndarray, np.ndarray]]


class Margins(NamedTuple):
    """Each is (T, p), for T quantiles and p terms, and NaN where there is none."""

    std_errors: np.ndarray
    scales: np.ndarray  # of the bands
    intervals: np.ndarray  # half-widths
    bands: np.ndarray  # half-widths


def margins_from_draws(
    blocks: Callable[[], Iterable[Block]],
    shape: tuple[int, ...],
    spread: Spread,
    alpha: float,
    pointwise: str,
    *,
    joint: Sequence[int] | None = None,
    usable: np.ndarray | None = None,
    zero_width: Literal["keep", "blank", "half_step"] = "blank",
) -> Margins:
    """Turn draws into pointwise intervals and uniform bands: Hagemann (2017), Algorithm 3.8.

    With deviations d*(τ) = β*(τ) - β̂(τ), an interval's half-width is the 1 - alpha quantile of
    |d*(τ)|, or z times the standard error if `pointwise` is "normal". A band's is s(τ) times the
    1 - alpha quantile of max over τ of |d*(τ)| / s(τ), for the scales s that `spread` gives.

    `shape` is (T, p). Each term has a band of its own, unless `joint` lists terms whose bands hold
    together. `usable` (B, p) marks the draws that count for each term. With ties a width can be
    zero: it is then kept, left blank, or set to half the smallest step that any draw takes.
    """
    std_errors, scales, intervals, bands = np.full((4, *shape), np.nan)
    # Terms that use the same draws, and those draws.
    sets: list[tuple[slice, slice | np.ndarray]] = [(slice(None), slice(None))]
    if usable is not None:
        sets = [(slice(j, j + 1), usable[:, j]) for j in np.flatnonzero(usable.any(axis=0))]

    largest = np.zeros((1, 1))
    for span, deviations in blocks():
        for terms, draws in sets:
            at, own = (span, terms), deviations[:, :, terms][draws]
            std_errors[at], scales[at] = spread(at, own)
            intervals[at] = _pointwise_widths(own, std_errors[at], alpha, pointwise)
        largest = np.maximum(largest, _largest_ratios(deviations, scales[span]))

    if joint is None:
        for terms, draws in sets:
            bands[:, terms] = critical_values(largest[:, terms][draws], alpha) * scales[:, terms]
    elif together := [j for j in joint if usable is None or usable[:, j].any()]:
        draws = slice(None) if usable is None else np.asarray(usable[:, together].all(axis=1))
        critical_value = critical_values(largest[draws][:, together].max(axis=1), alpha)
        bands[:, together] = critical_value * scales[:, together]

    if zero_width == "blank":
        intervals[intervals == 0] = bands[bands == 0] = np.nan
    elif zero_width == "half_step" and ((intervals == 0) | (bands == 0)).any():
        for span, deviations in blocks():
            step = np.abs(deviations).min(axis=0, where=deviations != 0, initial=np.inf)
            for widths in (intervals[span], bands[span]):
                np.copyto(widths, step / 2, where=widths == 0)
    return Margins(std_errors, scales, intervals, bands)


def in_one_block(deviations: np.ndarray) -> Callable[[], list[Block]]:
    """Offer deviations (B, T, p) that are in memory as the `blocks` of `margins_from_draws`."""
    return lambda: [(slice(None), deviations)]


def critical_values(distances: np.ndarray, alpha: float) -> np.ndarray:
    """Return the largest of the draws' `distances`, along the first axis, that a test at `alpha`
    accepts.

    The observed distance counts as one more draw. It is NaN if the draws are too few to reject any.
    """
    draws = len(distances)
    allowed = tail_count(draws + 1, alpha)
    if allowed == 0:
        return np.full(distances.shape[1:], np.nan)
    return np.partition(distances, draws - allowed, axis=0)[draws - allowed]


def _pointwise_widths(
    deviations: np.ndarray, std_errors: np.ndarray, alpha: float, route: str
) -> np.ndarray:
    """Return half-widths (T, p) from deviations (B, T, p); NaN where the standard error is."""
    if route == "normal":
        return -ndtri(alpha / 2) * std_errors
    return np.where(np.isnan(std_errors), np.nan, critical_values(np.abs(deviations), alpha))


def _largest_ratios(deviations: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return each draw's largest scaled deviation (B, p) over quantiles whose scale is not NaN."""
    return (np.abs(deviations) / np.where(np.isnan(scales), np.inf, scales)).max(axis=1)


def estimate_rows(
    terms: Sequence[str],
    quantiles: Sequence[float],
    estimates: np.ndarray,
    std_errors: np.ndarray,
    intervals: np.ndarray | tuple[np.ndarray, np.ndarray],
    bands: np.ndarray,
) -> list[Estimate]:
    """Turn arrays (T, p) into a result's rows, by term and then by quantile, with null for what is
    not finite.

    `intervals` and `bands` are half-widths. Intervals that are not symmetric are given as their two
    ends.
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
