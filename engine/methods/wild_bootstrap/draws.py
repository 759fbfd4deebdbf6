"""From the wild bootstrap's draws to errors, intervals and bands, a block of quantiles at a time.

Algorithm 3.2 of Hagemann (2017) bounds a perturbed problem with an added row. A term that only this
row holds *runs away*, and the other terms see only a share of the perturbation.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.api_schemas.specs.wild_bootstrap import AddedRow
from quantinfer.engine.data.messages import listing, warn_at
from quantinfer.engine.diagnostics import rules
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
from quantinfer.engine.methods.wild_bootstrap.influence import widening
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs
from quantinfer.engine.pieces import in_pieces


class Centres(NamedTuple):
    """The fits of K samples, from which their draws are measured. Each is (T, K, p)."""

    estimates: np.ndarray  # with the outcome measured from its median
    reported: np.ndarray  # with the outcome as it was given
    resolution: np.ndarray  # differences below this are rounding
    left_out: np.ndarray  # the variance that leaving out the heaviest clusters shows
    analytic: np.ndarray | None  # (T, K, p, p): the covariance to weight by, if any

    def at(self, span: slice) -> "Centres":
        """Keep a span of the quantiles."""
        return Centres._make(None if values is None else values[span] for values in self)


class Bootstrap(NamedTuple):
    """The verified draws of the reported terms in K samples, or with no such axis in one."""

    resolution: np.ndarray  # (T, K, p)
    restricted: np.ndarray  # (B, T, K, h): R (β* - β̂)
    covariance: np.ndarray  # (T, K, p, p)
    unbounded: np.ndarray  # (T, K, p), bool
    margins: Margins
    p_values: np.ndarray  # (T, K, p): of the test that each coefficient is zero
    runaways: np.ndarray  # (T, K, p), counts of draws
    # (T, K, 3): the draws that reach the added row, those with a runaway, and the mean `share`.
    marks: np.ndarray
    factors: np.ndarray  # (T, K, p), by which the draws were widened
    verified: np.ndarray  # marks them among all the draws

    def one(self, k: int) -> "Bootstrap":
        """Return one sample's."""
        return Bootstrap(
            self.resolution[:, k],
            self.restricted[:, :, k],
            self.covariance[:, k],
            self.unbounded[:, k],
            Margins._make([values[:, k] for values in self.margins]),
            self.p_values[:, k],
            self.runaways[:, k],
            self.marks[:, k],
            self.factors[:, k],
            self.verified,
        )

    @property
    def added_row(self) -> AddedRow:
        """What the added row did in one sample, at each quantile."""
        reached, runaway = self.marks[:, :2].T.astype(int).tolist()
        return AddedRow(reached=reached, runaway=runaway, mean_share=self.marks[:, 2].tolist())


class _Reading(NamedTuple):
    """The same for t consecutive quantiles, with no bands yet. Most arrays are (t, K p)."""

    restricted: np.ndarray
    covariance: np.ndarray
    unbounded: np.ndarray
    runaways: np.ndarray
    marks: np.ndarray
    factors: np.ndarray
    pointwise: Pointwise
    verified: np.ndarray


def side_by_side(parts: Sequence[Part]) -> Part:
    """Join the parts of K samples whose draws are all verified, as `summarise` reads them."""
    names = ("coefficients", "runaway", "reached", "share")
    joined = {name: np.dstack([part[name] for part in parts]) for name in names}
    return joined | {"verified": parts[0]["verified"]}


def summarise(stack: Sequence[Inputs], centres: Centres, parts: Iterable[Part]) -> Bootstrap:
    """Read the draws' parts into covariances, intervals, bands and the draws of the restrictions.

    The samples' terms lie side by side, since each term has an interval and a band of its own.
    A job is a stack of one, and so is any sample with a joint band.
    """
    spec, shape = stack[0].spec, centres.estimates.shape

    def read(span: slice) -> _Reading:
        """Summarise the draws at one span of quantiles."""
        return _read(stack, span, centres.at(span), parts)

    seconds = SECONDS_A_DEVIATION * spec.draws * centres.estimates.size
    readings = in_pieces(read, shape[0], seconds, MOST_PIECES)
    each_restricted, *by_quantile, pointwise, verified = zip(*readings, strict=True)
    covariance, unbounded, runaways, marks, factors = map(np.concatenate, by_quantile)
    margins = with_bands(
        pointwise,
        spec.alpha,
        joint=stack[0].joint,
        zero_width="half_step" if spec.corrections.floor_variances else "keep",
    )
    margins.intervals[unbounded] = np.inf
    return Bootstrap(
        resolution=centres.resolution,
        restricted=np.concatenate(each_restricted, axis=1),
        covariance=covariance,
        unbounded=unbounded.reshape(shape),
        margins=Margins._make(values.reshape(shape) for values in margins),
        p_values=np.concatenate([each.p_values for each in pointwise]).reshape(shape),
        runaways=runaways.reshape(shape),
        marks=marks,
        factors=factors.reshape(shape),
        verified=verified[0],
    )


def _read(
    stack: Sequence[Inputs], span: slice, centres: Centres, parts: Iterable[Part]
) -> _Reading:
    """Read the draws at a span of quantiles, which are those of the `centres`."""
    spec, analytic = stack[0].spec, centres.analytic
    matrix = np.stack([inputs.hypothesis.matrix[span] for inputs in stack], axis=1)
    n_quantiles, count, n_terms = centres.estimates.shape
    estimates, reported, resolution, left_out = (
        values.reshape(n_quantiles, -1) for values in centres[:4]
    )
    marks, runaways = np.zeros((n_quantiles, count, 3)), np.zeros(estimates.shape, int)
    covariance = np.empty((n_quantiles, count, n_terms, n_terms))
    unbounded, factors = np.zeros(estimates.shape, bool), np.ones(estimates.shape)
    verified = []

    def blocks() -> Iterator[Block]:
        """Yield the draws less the estimates, a block of quantiles at a time, with
        runaways capped.
        """
        for at, moves in coefficients.blocks():
            moves -= estimates[at]
            moves[np.abs(moves) <= resolution[at]] = 0.0
            if spec.corrections.repair_unbounded_draws and runaways[at].any():
                unbounded[at] = cap_runaways(moves, runaway.block(at), spec.alpha)
            if any(inputs.left_out for inputs in stack):
                factors[at] = widening(moves, left_out[at])
                moves *= factors[at]
            yield at, moves

    def spread(place: tuple[slice, slice], moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Record a block's covariance and restricted draws, and return its errors and
        band scales.
        """
        at, by_sample = place[0], moves.reshape(len(moves), -1, count, n_terms)
        restricted[at] = matrix[at] @ by_sample.transpose(1, 2, 3, 0)
        found = covariances(moves.reshape(len(moves), -1, n_terms))
        covariance[at] = found.reshape(-1, count, n_terms, n_terms)
        std_errors = np.where(unbounded[at], np.nan, _spreads(covariance[at], resolution[at]))
        weighting = covariance if spec.weighting == "bootstrap" else analytic
        scales = 1.0 if weighting is None else _spreads(weighting[at], resolution[at])
        return std_errors, np.where(np.isnan(std_errors), np.nan, scales)

    shape = spec.draws, n_quantiles, count * n_terms
    with Spool(*shape) as coefficients, Spool(*shape, dtype=bool) as runaway:
        for part in parts:
            verified.append(part["verified"].copy())
            kept = slice(None) if part["verified"].all() else part["verified"]
            coefficients.append(part["coefficients"][kept, span])
            runaway.append(running := part["runaway"][kept, span])
            if running.any():
                runaways += running.sum(axis=0)
                marks[..., 1] += running.reshape(-1, *centres.estimates.shape).any(axis=3).sum(0)
            reached, shares = (
                np.atleast_3d(part[name][kept, span]) for name in ("reached", "share")
            )
            marks[..., 0] += np.einsum("btk->tk", reached, dtype=int)
            marks[..., 2] += np.einsum("btk->tk", shares)
        unverified_warnings(len(coefficients), spec.draws)
        marks[..., 2] /= len(coefficients)
        restricted = np.empty((*matrix.shape[:3], len(coefficients)))
        pointwise = pointwise_margins(
            blocks(), estimates.shape, spread, spec.alpha, spec.pointwise, estimates=reported
        )
    return _Reading(
        restricted.transpose(3, 0, 1, 2),
        covariance,
        unbounded,
        runaways,
        marks,
        factors,
        pointwise,
        np.concatenate(verified),
    )


def unverified_warnings(kept: int, total: int) -> list[Notice]:
    """Warn of draws that failed their optimality check, or refuse if under two are left."""
    if kept == total:
        return []
    message = f"In {total - kept} of {total} draws a fit failed its optimality check"
    if kept < 2:
        raise InputError("unverified_fits", f"{message}. Try without extreme rows or weights.")
    return [Notice(code="unverified_fits", message=f"{message}. Those draws are left out.")]


def _spreads(covariance: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """Return the standard deviations (T, K p) of covariances, or NaN where only rounding."""
    spreads = np.sqrt(np.diagonal(covariance, axis1=2, axis2=3)).reshape(resolution.shape)
    return np.where(spreads > resolution, spreads, np.nan)


def contrast_rows(
    inputs: Inputs, estimates: np.ndarray, bootstrap: Bootstrap, analytic: np.ndarray | None
) -> list[Estimate]:
    """Return the estimate, standard error, interval and band of each restriction that is not a
    plain term.
    """
    if all(name in inputs.design.terms for name in inputs.hypothesis.names):
        return []
    spec, contrasts = inputs.spec, inputs.hypothesis.contrasts(inputs.design.terms)
    matrix, names = contrasts.matrix, contrasts.names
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
    if not np.count_nonzero(runaway) and min(shares.tolist()) >= rules.INTACT_PERTURBATION:
        return []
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
