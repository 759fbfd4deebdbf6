"""Standard errors, pointwise intervals and uniform bands of the terms and of the contrasts."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.engine.data.messages import listing, warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.bands import estimate_rows, margins_from_draws
from quantinfer.engine.inference.draw_covariance import centred, spreads
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.methods.subsampling.draws import Resamples, varies
from quantinfer.engine.methods.subsampling.inputs import Inputs

# What is left of the terms' moves when they cancel is rounding, below this share of their size.
_CANCELLED = 1e-9


def term_rows(inputs: Inputs, draws: Resamples) -> tuple[list[Estimate], list[Notice]]:
    """Return each reported term's estimates with errors, intervals and bands, and their warnings.

    A term's numbers come from the draws that identify it.
    """
    spec, terms = inputs.spec, inputs.design.terms[: inputs.design.n_reported]
    missing = np.mean(~draws.identified, axis=0)
    shown = missing <= rules.SINGULAR_SHARE

    def spread(_: object, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moving = varies(deviations)
        variances = np.sum(centred(deviations) ** 2, axis=0) / (len(deviations) - 1)
        scales = 1.0 if spec.weighting == "none" else spreads(deviations, spec.weighting)
        return np.where(moving, np.sqrt(variances), np.nan), np.where(moving, scales, np.nan)

    std_errors, scales, intervals, bands = margins_from_draws(
        draws.deviations.blocks,
        draws.estimates.shape,
        spread,
        spec.alpha,
        spec.pointwise,
        joint=inputs.joint,
        usable=draws.identified & shown[None],
    )

    text = (
        "some estimates hardly vary between draws, as happens when the outcome is tied. "
        "They have no standard error, interval or band."
    )
    notices = warn_at("zero_variance", text, spec.quantiles, np.isnan(scales[:, shown]).any(axis=1))
    rows = estimate_rows(terms, spec.quantiles, draws.estimates, std_errors, intervals, bands)
    return rows, notices + _dropped(terms, missing, shown)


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


def contrast_rows(inputs: Inputs, draws: Resamples) -> list[Estimate]:
    """Return the estimate, standard error, interval and band of each restriction that is not a
    plain term.
    """
    contrasts = inputs.hypothesis.contrasts(inputs.design.terms)
    matrix, _, names = contrasts
    if not names:
        return []
    moves = np.empty((len(draws.deviations), *matrix.shape[:2]))
    for span, block in draws.deviations.blocks():
        block[:, :, ~matrix.any(axis=(0, 1))] = 0.0
        own = contrasts.applied(block, span)
        sizes = np.einsum("thp,btp->bth", np.abs(matrix[span]), np.abs(block))
        moves[:, span] = np.where(np.abs(own) <= _CANCELLED * sizes, 0.0, own)
    design = replace(inputs.design, terms=names, n_reported=len(names))
    with Spool(len(moves), len(matrix), len(names)) as deviations:
        deviations.append(moves)
        as_terms = draws._replace(
            estimates=contrasts.applied(draws.estimates),
            deviations=deviations,
            identified=np.ones((len(moves), len(names)), bool),
        )
        return term_rows(inputs._replace(design=design, joint=None), as_terms)[0]
