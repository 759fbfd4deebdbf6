"""Pointwise intervals and uniform bands from resampled deviations of the estimates."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from quantinfer.api_schemas.results import Estimate
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE, tail_count

_FIELDS = ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper", "p_value")


# A block of quantiles, and the deviations (B, t, p) of the draws at them from the estimates.
Block = tuple[slice, np.ndarray]
# Given the quantiles and terms at hand and their deviations, their standard errors and the scales
# of their bands, each (t, k). NaN marks an estimate that is to have no interval or band.
Spread = Callable[[tuple[slice, slice], np.ndarray], tuple[np.ndarray, np.ndarray]]
ZeroWidth = Literal["keep", "blank", "half_step"]
# The time that the last step of a bootstrap takes for each draw, quantile and term.
SECONDS_A_DEVIATION = 2.5e-8
# Each piece of that step fetches all the draws, which soon takes longer than its share of the work.
MOST_PIECES = 4


class Margins(NamedTuple):
    """Each is (T, p), for T quantiles and p terms, and NaN where there is none."""

    std_errors: np.ndarray
    scales: np.ndarray  # of the bands
    intervals: np.ndarray  # half-widths
    bands: np.ndarray  # half-widths


class Pointwise(NamedTuple):
    """What the draws at some consecutive quantiles say, and all that the bands need of them."""

    std_errors: np.ndarray  # (t, p), as are the next four
    scales: np.ndarray
    intervals: np.ndarray
    steps: np.ndarray  # the smallest deviation that is not zero, where nearly all are zero
    p_values: np.ndarray  # of the tests of zero; NaN unless the estimates were given
    largest: np.ndarray  # (B, p): each draw's largest scaled deviation over these quantiles


def margins_from_draws(
    deviations: np.ndarray,
    spread: Spread,
    alpha: float,
    pointwise: str,
    *,
    zero_width: ZeroWidth = "blank",
) -> Margins:
    """Turn deviations (B, T, p) that are in memory into pointwise intervals and uniform bands."""
    blocks = [(slice(None), deviations)]
    found = pointwise_margins(blocks, deviations.shape[1:], spread, alpha, pointwise)
    return with_bands([found], alpha, zero_width=zero_width)


def pointwise_margins(
    blocks: Iterable[Block],
    shape: tuple[int, ...],
    spread: Spread,
    alpha: float,
    pointwise: str,
    usable: np.ndarray | None = None,
    estimates: np.ndarray | None = None,
) -> Pointwise:
    """Turn the draws at t quantiles into standard errors and intervals. `shape` is (t, p).

    With deviations d*(τ) = β*(τ) - β̂(τ), an interval's half-width is the 1 - alpha quantile of
    |d*(τ)|, or z times the standard error if `pointwise` is "normal". `usable` (B, p) marks the
    draws that count for each term. With the `estimates` (t, p), it also tests that each is zero.
    """
    std_errors, scales, intervals, steps, p_values = np.full((5, *shape), np.nan)
    largest = None
    for span, deviations in blocks:
        for terms, draws in _sets_of(usable):
            at, own = (span, terms), deviations[:, :, terms][draws]
            std_errors[at], scales[at] = spread(at, own)
            intervals[at] = _pointwise_widths(own, std_errors[at], alpha, pointwise)
            if estimates is not None:
                p_values[at] = p_values_of_zero(estimates[at], own, std_errors[at], pointwise)
        ratios = _largest_ratios(deviations, scales[span])
        largest = ratios if largest is None else np.maximum(largest, ratios, out=largest)
        # Only an estimate that so few draws move can have a width of zero.
        if (np.count_nonzero(deviations, axis=0) <= alpha * (len(deviations) + 1)).any():
            steps[span] = np.abs(deviations).min(axis=0, where=deviations != 0, initial=np.inf)
    assert largest is not None
    return Pointwise(std_errors, scales, intervals, steps, p_values, largest)


def with_bands(
    found: Sequence[Pointwise],
    alpha: float,
    *,
    joint: Sequence[int] | None = None,
    usable: np.ndarray | None = None,
    zero_width: ZeroWidth = "blank",
) -> Margins:
    """Join the margins of all quantiles, and add uniform bands: Hagemann (2017), Algorithm 3.8.

    A band's half-width is s(τ) times the 1 - alpha quantile of max over τ of |d*(τ)| / s(τ), for
    the scales s. Each term has a band of its own, unless `joint` lists terms whose bands hold
    together. With ties a width can be zero: it is then kept, left blank, or set to half the
    smallest step that any draw takes.
    """
    *by_quantile, each_largest = zip(*found, strict=True)
    std_errors, scales, intervals, steps, _ = map(np.concatenate, by_quantile)
    largest, bands = reduce(np.maximum, each_largest), np.full(scales.shape, np.nan)
    if joint is None:
        for terms, draws in _sets_of(usable):
            bands[:, terms] = critical_values(largest[:, terms][draws], alpha) * scales[:, terms]
    elif together := [j for j in joint if usable is None or usable[:, j].any()]:
        draws = slice(None) if usable is None else np.asarray(usable[:, together].all(axis=1))
        critical_value = critical_values(largest[draws][:, together].max(axis=1), alpha)
        bands[:, together] = critical_value * scales[:, together]

    if zero_width != "keep":
        for widths in (intervals, bands):
            np.copyto(widths, steps / 2 if zero_width == "half_step" else np.nan, where=widths == 0)
    return Margins(std_errors, scales, intervals, bands)


def _sets_of(usable: np.ndarray | None) -> list[tuple[slice, slice | np.ndarray]]:
    """List the terms that use the same draws, with those draws."""
    if usable is None or usable.all():
        return [(slice(None), slice(None))]
    return [(slice(j, j + 1), usable[:, j]) for j in np.flatnonzero(usable.any(axis=0))]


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


def p_values_of_zero(
    estimates: np.ndarray, deviations: np.ndarray, std_errors: np.ndarray, route: str
) -> np.ndarray:
    """Return the two-sided p-values (T, p) of the tests of zero that pointwise intervals invert.

    That is (1 + the number of draws with |d*(τ)| ≥ |β̂(τ)|) / (1 + B), or 2Φ(-|β̂(τ)| / se) if
    `route` is "normal". It is NaN where the standard error is.
    """
    sizes = np.abs(estimates)
    if route == "normal":
        return np.asarray(2 * ndtr(-sizes / std_errors))
    beyond = np.count_nonzero(np.abs(deviations) >= sizes * (1 - TIE_TOLERANCE), axis=0)
    return np.where(np.isnan(std_errors), np.nan, (1 + beyond) / (1 + len(deviations)))


def _largest_ratios(deviations: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return each draw's largest scaled deviation (B, p) over quantiles whose scale is not NaN."""
    return (np.abs(deviations) / np.where(np.isnan(scales), np.inf, scales)).max(axis=1)


def estimate_rows(
    terms: Sequence[str],
    quantiles: Sequence[float | None],
    estimates: np.ndarray,
    std_errors: np.ndarray,
    intervals: np.ndarray | tuple[np.ndarray, np.ndarray],
    bands: np.ndarray,
    p_values: np.ndarray | None = None,
) -> list[Estimate]:
    """Turn arrays (T, p) into a result's rows, by term and then by quantile, with null for what is
    not finite.

    `intervals` and `bands` are half-widths. Intervals that are not symmetric are given as their two
    ends.
    """
    if isinstance(intervals, np.ndarray):
        intervals = estimates - intervals, estimates + intervals
    ends = [*intervals, estimates - bands, estimates + bands]
    if p_values is None:
        p_values = np.full(estimates.shape, np.nan)
    table = np.array([estimates, std_errors, *ends, p_values]).T.tolist()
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
