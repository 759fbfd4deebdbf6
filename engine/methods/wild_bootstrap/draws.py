"""What the tests and the intervals need of the draws, taken a block of quantiles at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.bands import (
    band_widths,
    estimate_rows,
    largest_ratios,
    pointwise_widths,
)
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.inference.wald import covariances
from quantinfer.engine.jobs.protocol import Part, concatenate
from quantinfer.engine.methods.wild_bootstrap.added_row import cap_runaways
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs
from quantinfer.engine.stats.rounding import rounding


class Bootstrap(NamedTuple):
    """The verified draws of the reported terms. Differences below `resolution` are rounding."""

    resolution: np.ndarray  # (T, p)
    restricted: np.ndarray  # (B, T, h): R (β* - β̂)
    covariance: np.ndarray  # (T, p, p)
    unbounded: np.ndarray  # (T, p), bool
    std_errors: np.ndarray  # (T, p), as are the next four
    scales: np.ndarray  # of the bands
    intervals: np.ndarray  # half-widths, as are `bands`
    bands: np.ndarray
    runaways: np.ndarray  # counts of draws
    marks: Part  # (B, T) each: `reached`, `share`, and whether any term is a `runaway`
    warnings: list[Notice]


def summarise(
    inputs: Inputs,
    design: Design,
    estimates: np.ndarray,
    analytic: np.ndarray | None,
    parts: Iterable[Part],
) -> Bootstrap:
    """`estimates` (T, p) are those of `design`. `analytic` is the covariance to weight by."""
    spec, matrix, resolution = inputs.spec, inputs.hypothesis.matrix, rounding(design, estimates)
    shape = spec.draws, len(spec.quantiles), design.n_reported

    def spooled(part: Part) -> Part:
        kept = slice(None) if part["verified"].all() else part["verified"]
        coefficients.append(part["coefficients"][kept])
        runaway.append(running := part["runaway"][kept])
        marks = {"reached": part["reached"][kept], "share": part["share"][kept]}
        return marks | {"runaway": np.asarray(running.any(axis=2))}

    def blocks() -> Iterator[tuple[slice, np.ndarray]]:
        for (at, moves), (_, running) in zip(coefficients.blocks(), runaway.blocks(), strict=True):
            moves -= estimates[at]
            moves[np.abs(moves) <= resolution[at]] = 0.0
            runaways[at] = running.sum(axis=0)
            if not spec.as_published:
                unbounded[at] = cap_runaways(moves, running, spec.alpha)
            yield at, moves

    with Spool(*shape) as coefficients, Spool(*shape, dtype=bool) as runaway:
        marks = concatenate(map(spooled, parts))
        count = len(coefficients)
        warnings = _unverified(count, spec.draws)
        restricted, largest = np.empty((count, *matrix.shape[:2])), np.zeros((count, shape[2]))
        covariance = np.empty((*estimates.shape, shape[2]))
        unbounded, runaways = np.zeros(estimates.shape, bool), np.zeros(estimates.shape, int)
        std_errors, scales, intervals = np.ones((3, *estimates.shape))
        weighting = covariance if spec.weighting == "bootstrap" else analytic
        for at, moves in blocks():
            restricted[:, at] = np.einsum("thp,btp->bth", matrix[at], moves)
            covariance[at] = covariances(moves)
            spreads = _spreads(covariance[at], resolution[at])
            std_errors[at] = np.where(unbounded[at], np.nan, spreads)
            if weighting is not None:
                scales[at] = _spreads(weighting[at], resolution[at])
            scales[at][np.isnan(std_errors[at])] = np.nan
            intervals[at] = pointwise_widths(moves, std_errors[at], spec.alpha, spec.pointwise)
            np.maximum(largest, largest_ratios(moves, scales[at]), out=largest)
        bands = band_widths(largest, scales, spec.alpha, inputs.joint)
        # With ties, an estimate can stay put in all the draws that count, and yet move in others.
        if not spec.as_published and ((intervals == 0) | (bands == 0)).any():
            for at, moves in blocks():
                least = np.abs(moves).min(axis=0, where=moves != 0, initial=np.inf)
                for widths in (intervals[at], bands[at]):
                    np.copyto(widths, least / 2, where=widths == 0)
    intervals[unbounded] = np.inf
    by_term = unbounded, std_errors, scales, intervals, bands, runaways
    return Bootstrap(resolution, restricted, covariance, *by_term, marks, warnings)


def _unverified(kept: int, total: int) -> list[Notice]:
    if kept == total:
        return []
    message = f"In {total - kept} of {total} draws a fit failed its optimality check"
    if kept < 2:
        raise InputError("unverified_fits", f"{message}. Try without extreme rows or weights.")
    return [Notice(code="unverified_fits", message=f"{message}. Those draws are left out.")]


def _spreads(covariance: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    spreads = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return np.where(spreads > resolution, spreads, np.nan)


def contrast_rows(
    inputs: Inputs, estimates: np.ndarray, bootstrap: Bootstrap, analytic: np.ndarray | None
) -> list[Estimate]:
    spec, contrasts = inputs.spec, inputs.hypothesis.contrasts(inputs.design.terms)
    matrix, _, names = contrasts
    if not names:
        return []
    moves = bootstrap.restricted[:, :, [inputs.hypothesis.names.index(name) for name in names]]
    resolution = np.einsum("thp,tp->th", np.abs(matrix), bootstrap.resolution)
    moves[np.abs(moves) <= resolution] = 0.0
    unbounded = ((matrix != 0) & bootstrap.unbounded[:, None]).any(axis=2)
    spreads = moves.std(axis=0, ddof=1)
    scales = std_errors = np.where((spreads > resolution) & ~unbounded, spreads, np.nan)
    if spec.weighting != "bootstrap":
        variances = 1.0 if analytic is None else np.vecdot(matrix @ analytic, matrix)
        scales = np.sqrt(np.where((variances > 0) & ~np.isnan(std_errors), variances, np.nan))
    intervals = pointwise_widths(moves, std_errors, spec.alpha, spec.pointwise)
    bands = band_widths(largest_ratios(moves, scales), scales, spec.alpha, None)
    least = np.abs(moves).min(axis=0, where=moves != 0, initial=np.inf)
    for widths in () if spec.as_published else (intervals, bands):
        np.copyto(widths, least / 2, where=widths == 0)
    intervals[unbounded] = np.inf
    values = contrasts.applied(estimates)
    return estimate_rows(names, spec.quantiles, values, std_errors, intervals, bands)
