"""The restrictions' own estimates, errors, intervals and bands, by the rules for a term's."""

import numpy as np

from quantinfer.api_schemas.results import Estimate
from quantinfer.engine.inference.bands import (
    band_widths,
    estimate_rows,
    largest_ratios,
    pointwise_widths,
)
from quantinfer.engine.methods.wild_bootstrap.draws import Bootstrap
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs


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
