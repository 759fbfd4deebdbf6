"""Standard errors, pointwise intervals and uniform bands of the terms and of the contrasts."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.engine.data.messages import listing, warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.bands import (
    Pointwise,
    Spread,
    estimate_rows,
    margins_from_draws,
    p_values_of_zero,
    pointwise_margins,
    with_bands,
)
from quantinfer.engine.inference.draw_covariance import centred, spreads
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.methods.subsampling.inputs import Inputs

# What is left of the terms' moves when they cancel is rounding, below this share of their size.
_CANCELLED = 1e-9


class Summary(NamedTuple):
    """What intervals and bands need of the draws at t consecutive quantiles."""

    terms: Pointwise
    contrasts: np.ndarray  # (B, t, k): the deviations of each restriction that is no plain term


def summarise(
    inputs: Inputs, span: slice, estimates: np.ndarray, deviations: Spool, identified: np.ndarray
) -> Summary | None:
    """Summarise the terms' deviations at a span of quantiles. None if there is hardly a draw.

    A term's numbers come from the draws that identify it, which `identified` (B, p) marks.
    """
    if len(deviations) <= len(inputs.hypothesis.names):
        return None
    spec, shape = inputs.spec, (span.stop - span.start, identified.shape[1])
    spread, usable = _spread(inputs), _usable(identified)
    terms = pointwise_margins(
        deviations.blocks(), shape, spread, spec.alpha, spec.pointwise, usable, estimates
    )
    matrix = inputs.hypothesis.contrasts(inputs.design.terms).matrix
    moves, unused = np.empty((len(deviations), shape[0], matrix.shape[1])), ~matrix.any(axis=(0, 1))
    for at, block in deviations.blocks() if moves.size else ():
        block[:, :, unused] = 0.0
        weights = matrix[span][at]
        own = np.einsum("thp,btp->bth", weights, block)
        sizes = np.einsum("thp,btp->bth", np.abs(weights), np.abs(block))
        moves[:, at] = np.where(np.abs(own) <= _CANCELLED * sizes, 0.0, own)
    return Summary(terms, moves)


def varies(deviations: np.ndarray) -> np.ndarray:
    """Return whether draws, along the first axis, have a variance that can be divided by."""
    return np.count_nonzero(deviations, axis=0) > rules.MOVING_SHARE * len(deviations)


def term_rows(
    inputs: Inputs, estimates: np.ndarray, summaries: list[Summary], identified: np.ndarray
) -> tuple[list[Estimate], list[Notice]]:
    """Return each reported term's estimates with errors, intervals and bands, and any warnings."""
    spec, terms = inputs.spec, inputs.design.terms[: inputs.design.n_reported]
    usable = _usable(identified)
    shown = np.asarray(usable.any(axis=0))
    std_errors, scales, intervals, bands = with_bands(
        [summary.terms for summary in summaries], spec.alpha, joint=inputs.joint, usable=usable
    )
    text = (
        "some estimates hardly vary between draws, as happens when the outcome is tied. "
        "They have no standard error, interval or band."
    )
    notices = warn_at("zero_variance", text, spec.quantiles, np.isnan(scales[:, shown]).any(axis=1))
    p_values = np.concatenate([summary.terms.p_values for summary in summaries])
    rows = estimate_rows(terms, spec.quantiles, estimates, std_errors, intervals, bands, p_values)
    return rows, notices + _dropped(terms, np.mean(~identified, axis=0), shown)


def _usable(identified: np.ndarray) -> np.ndarray:
    """Mark the draws (B, p) that count for each term: none, if too few identify it."""
    return identified & (np.mean(~identified, axis=0, keepdims=True) <= rules.SINGULAR_SHARE)


def _spread(inputs: Inputs) -> Spread:
    """Return the rule for standard errors, and for the scales of bands."""
    weighting = inputs.spec.weighting

    def spread(_: object, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws' standard deviations and the scales of bands, NaN where they hardly
        move.
        """
        moving = varies(deviations)
        variances = np.sum(centred(deviations) ** 2, axis=0) / (len(deviations) - 1)
        scales = 1.0 if weighting == "none" else spreads(deviations, weighting)
        return np.where(moving, np.sqrt(variances), np.nan), np.where(moving, scales, np.nan)

    return spread


def _dropped(terms: list[str], missing: np.ndarray, shown: np.ndarray) -> list[Notice]:
    """Warn of the terms that some resamples do not identify. `missing` is each term's share of
    those.
    """
    if not missing.any():
        return []
    message = (
        f"Some resamples do not identify {listing([terms[at] for at in np.flatnonzero(missing)])} "
        f"(up to {100 * missing.max():.2g}% of them), so they were fitted without the redundant "
        "columns. The standard errors of those terms come from the other resamples."
    )
    if not shown.all():
        message += (
            f" Too few are left for {listing([terms[at] for at in np.flatnonzero(~shown)])} to "
            "have any; larger subsamples or sampling exponential would give them."
        )
    return [Notice(code="terms_dropped_in_resamples", message=message)]


def contrast_rows(
    inputs: Inputs, estimates: np.ndarray, summaries: list[Summary]
) -> list[Estimate]:
    """Return the estimate, standard error, interval and band of each restriction that is not a
    plain term.
    """
    spec, contrasts = inputs.spec, inputs.hypothesis.contrasts(inputs.design.terms)
    if not contrasts.names:
        return []
    moves = np.concatenate([summary.contrasts for summary in summaries], axis=1)
    std_errors, _, intervals, bands = margins_from_draws(
        moves, _spread(inputs), spec.alpha, spec.pointwise
    )
    values = contrasts.applied(estimates)
    p_values = p_values_of_zero(values, moves, std_errors, spec.pointwise)
    return estimate_rows(
        contrasts.names, spec.quantiles, values, std_errors, intervals, bands, p_values
    )
