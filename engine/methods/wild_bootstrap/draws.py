"""From the wild bootstrap's draws to errors, intervals and bands, a block of quantiles at a time.

Algorithm 3.2 of Hagemann (2017) bounds a perturbed problem with an added row. A term that only this
row holds *runs away*, and the other terms see only a share of the perturbation.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.api_schemas.specs.wild_bootstrap import AddedRow
from quantinfer.engine.data.messages import listing, warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.bands import (
    MOST_PIECES,
    SECONDS_A_DEVIATION,
    Block,
    Margins,
    Pointwise,
    estimate_rows,
    margins_from_draws,
    p_values_of_zero,
    pointwise_margins,
    with_bands,
)
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.inference.wald import covariances
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.wild_bootstrap.influence import influence_warnings, widening
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs
from quantinfer.engine.pieces import in_pieces
from quantinfer.engine.stats.rounding import rounding


class Bootstrap(NamedTuple):
    """The verified draws of the reported terms. Differences below `resolution` are rounding."""

    resolution: np.ndarray  # (T, p)
    restricted: np.ndarray  # (B, T, h): R (β* - β̂)
    covariance: np.ndarray  # (T, p, p)
    unbounded: np.ndarray  # (T, p), bool
    margins: Margins
    p_values: np.ndarray  # (T, p): of the test that each coefficient is zero
    runaways: np.ndarray  # (T, p), counts of draws
    added_row: AddedRow
    warnings: list[Notice]
    verified: np.ndarray  # marks them among all the draws


class _Reading(NamedTuple):
    """The same for t consecutive quantiles, with no bands yet."""

    restricted: np.ndarray
    covariance: np.ndarray
    unbounded: np.ndarray
    runaways: np.ndarray
    marks: np.ndarray  # (t, 3): sums of `reached`, of whether any term runs away, and of `share`
    factors: np.ndarray  # (t, p), by which the draws were widened
    pointwise: Pointwise
    verified: np.ndarray


def summarise(
    inputs: Inputs,
    design: Design,
    estimates: np.ndarray,
    reported: np.ndarray,
    analytic: np.ndarray | None,
    left_out: np.ndarray,
    parts: Iterable[Part],
) -> Bootstrap:
    """Read the draws' parts into covariances, intervals, bands and the draws of the restrictions.

    `estimates` (T, p) are those of `design`, and `reported` those of the outcome as it was given.
    `analytic` is the covariance to weight by, if any. `left_out` is the variance that leaving out
    the heaviest clusters shows.
    """
    spec, resolution = inputs.spec, rounding(design, estimates)

    def read(span: slice) -> _Reading:
        """Summarise the draws at one span of quantiles."""
        weighting = None if analytic is None else analytic[span]
        return _read(
            inputs,
            span,
            estimates[span],
            reported[span],
            resolution[span],
            weighting,
            left_out[span],
            parts,
        )

    seconds = SECONDS_A_DEVIATION * spec.draws * estimates.size
    readings = in_pieces(read, len(estimates), seconds, MOST_PIECES)
    each_restricted, *by_quantile, pointwise, verified = zip(*readings, strict=True)
    restricted = np.concatenate(each_restricted, axis=1)
    covariance, unbounded, runaways, marks, factors = map(np.concatenate, by_quantile)
    margins = with_bands(
        pointwise,
        spec.alpha,
        joint=inputs.joint,
        zero_width="half_step" if spec.corrections.floor_variances else "keep",
    )
    margins.intervals[unbounded] = np.inf
    added_row = AddedRow(
        reached=marks[:, 0].astype(int).tolist(),
        runaway=marks[:, 1].astype(int).tolist(),
        mean_share=(marks[:, 2] / len(restricted)).tolist(),
    )
    warnings = _unverified(len(restricted), spec.draws)
    warnings += influence_warnings(spec.quantiles, factors)
    p_values = np.concatenate([each.p_values for each in pointwise])
    return Bootstrap(
        resolution,
        restricted,
        covariance,
        unbounded,
        margins,
        p_values,
        runaways,
        added_row,
        warnings,
        verified[0],
    )


def _read(
    inputs: Inputs,
    span: slice,
    estimates: np.ndarray,
    reported: np.ndarray,
    resolution: np.ndarray,
    analytic: np.ndarray | None,
    left_out: np.ndarray,
    parts: Iterable[Part],
) -> _Reading:
    """Read the draws at a span of quantiles, which are those of the five arrays."""
    spec, matrix = inputs.spec, inputs.hypothesis.matrix[span]
    shape = spec.draws, len(estimates), estimates.shape[1]
    marks, runaways = np.zeros((len(estimates), 3)), np.zeros(estimates.shape, int)
    covariance, unbounded = np.empty((*estimates.shape, shape[2])), np.zeros(estimates.shape, bool)
    factors, verified = np.ones(estimates.shape), []

    def blocks() -> Iterator[Block]:
        """Yield the draws less the estimates, a block of quantiles at a time, with
        runaways capped.
        """
        for at, moves in coefficients.blocks():
            moves -= estimates[at]
            moves[np.abs(moves) <= resolution[at]] = 0.0
            if spec.corrections.repair_unbounded_draws and runaways[at].any():
                unbounded[at] = cap_runaways(moves, runaway.block(at), spec.alpha)
            if inputs.left_out:
                factors[at] = widening(moves, left_out[at])
                moves *= factors[at]
            yield at, moves

    def spread(place: tuple[slice, slice], moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Record a block's covariance and restricted draws, and return its errors and
        band scales.
        """
        at = place[0]
        restricted[at] = matrix[at] @ moves.transpose(1, 2, 0)
        covariance[at] = covariances(moves)
        std_errors = np.where(unbounded[at], np.nan, _spreads(covariance[at], resolution[at]))
        weighting = covariance if spec.weighting == "bootstrap" else analytic
        scales = 1.0 if weighting is None else _spreads(weighting[at], resolution[at])
        return std_errors, np.where(np.isnan(std_errors), np.nan, scales)

    with Spool(*shape) as coefficients, Spool(*shape, dtype=bool) as runaway:
        for part in parts:
            verified.append(part["verified"].copy())
            kept = slice(None) if part["verified"].all() else part["verified"]
            coefficients.append(part["coefficients"][kept, span])
            runaway.append(running := part["runaway"][kept, span])
            if running.any():
                runaways += running.sum(axis=0)
                marks[:, 1] += running.any(axis=2).sum(axis=0)
            marks[:, 0] += np.einsum("bt->t", part["reached"][kept, span], dtype=int)
            marks[:, 2] += np.einsum("bt->t", part["share"][kept, span])
        _unverified(len(coefficients), spec.draws)
        restricted = np.empty((*matrix.shape[:2], len(coefficients)))
        pointwise = pointwise_margins(
            blocks(), estimates.shape, spread, spec.alpha, spec.pointwise, estimates=reported
        )
    by_draw = restricted.transpose(2, 0, 1)
    return _Reading(
        by_draw,
        covariance,
        unbounded,
        runaways,
        marks,
        factors,
        pointwise,
        np.concatenate(verified),
    )


def _unverified(kept: int, total: int) -> list[Notice]:
    """Warn of draws that failed their optimality check, or refuse if under two are left."""
    if kept == total:
        return []
    message = f"In {total - kept} of {total} draws a fit failed its optimality check"
    if kept < 2:
        raise InputError("unverified_fits", f"{message}. Try without extreme rows or weights.")
    return [Notice(code="unverified_fits", message=f"{message}. Those draws are left out.")]


def _spreads(covariance: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """Return the standard deviations (T, p) of covariances, or NaN where they are only rounding."""
    spreads = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return np.where(spreads > resolution, spreads, np.nan)


def contrast_rows(
    inputs: Inputs, estimates: np.ndarray, bootstrap: Bootstrap, analytic: np.ndarray | None
) -> list[Estimate]:
    """Return the estimate, standard error, interval and band of each restriction that is not a
    plain term.
    """
    spec, contrasts = inputs.spec, inputs.hypothesis.contrasts(inputs.design.terms)
    matrix, names = contrasts.matrix, contrasts.names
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
    margins = margins_from_draws(
        moves,
        lambda *_: (std_errors, scales),
        spec.alpha,
        spec.pointwise,
        zero_width="half_step" if spec.corrections.floor_variances else "keep",
    )
    margins.intervals[unbounded] = np.inf
    values = contrasts.applied(estimates)
    p_values = p_values_of_zero(values, moves, std_errors, spec.pointwise)
    return estimate_rows(
        names, spec.quantiles, values, std_errors, margins.intervals, margins.bands, p_values
    )


def cap_runaways(deviations: np.ndarray, runaway: np.ndarray, alpha: float) -> np.ndarray:
    """Cap runaway deviations (B, T, p), in place, at the largest of the others.

    Mark the (T, p) estimates with so many that their interval has no end.
    """
    counts = runaway.sum(axis=0)
    for t, j in np.argwhere(counts):
        draws = deviations[:, t, j]
        largest = np.abs(draws[~runaway[:, t, j]]).max(initial=0.0)
        np.clip(draws, -largest, largest, out=draws)
    return counts >= max(1, tail_count(len(deviations) + 1, alpha))


def added_row_warnings(
    inputs: Inputs, runaway: np.ndarray, shares: np.ndarray, unbounded: np.ndarray
) -> list[Notice]:
    """Warn of quantiles at which draws are unbounded, or keep too little of their perturbation.

    `runaway` (T, p) counts draws, and `shares` (T,) are the mean shares that they keep.
    """
    quantiles = inputs.spec.quantiles
    if inputs.spec.corrections.repair_unbounded_draws:
        text = (
            f"too few rows lie beyond the quantile to bound {_terms(inputs, unbounded)}. The "
            "interval is unbounded, and so null, and no test can reject there. Use quantiles "
            "nearer the median."
        )
        return warn_at("unbounded_draws", text, quantiles, unbounded.any(axis=1))
    inflated = (
        f"the data put no bound on {_terms(inputs, runaway)} in some draws, so standard errors "
        "there are inflated, and tests and bands lose power. Leave as_published out, or use "
        "quantiles nearer the median."
    )
    shrunk = (
        f"small fixed-effect groups or rare dummies leave the draws only {shares.min():.0%} "
        "of the variation that they should have, so standard errors and p-values may be too "
        "small. Leave as_published out: the default allows for this."
    )
    return [
        *warn_at("unbounded_draws", inflated, quantiles, runaway.any(axis=1)),
        *warn_at("perturbation_shrunk", shrunk, quantiles, shares < rules.INTACT_PERTURBATION),
    ]


def _terms(inputs: Inputs, marked: np.ndarray) -> str:
    """List, for a message, the terms that are marked at any quantile in a (T, p) array."""
    return listing([inputs.design.terms[j] for j in np.flatnonzero(marked.any(axis=0))])
