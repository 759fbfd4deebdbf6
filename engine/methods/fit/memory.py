"""The memory model of `fit`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.fit.inputs import Inputs

# Rank intervals are found for as many points at a time as have this many rows between them.
_ROWS_AT_ONCE, _MOST_POINTS = 2**21, 64


def points_at_once(inputs: Inputs) -> int:
    """Count the prediction points whose rank intervals are found together."""
    return min(_MOST_POINTS, max(1, _ROWS_AT_ONCE // inputs.design.y.size))


def inverted_points(inputs: Inputs) -> int:
    """Count the predictions that get rank intervals."""
    ranked = inputs.standard_errors == "rank" and not inputs.design.effects
    return len(inputs.points.at) if inputs.points and ranked else 0


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `fit` job."""
    design, kind, n_quantiles = inputs.design, inputs.standard_errors, len(inputs.spec.quantiles)
    (n_rows, n_terms), shown = design.x.shape, design.n_reported
    stored = 8 * (shown + 4 + (kind != "none") * shown**2)
    rank, units = len(inputs.hypothesis.names), n_rows
    if inputs.clustered:
        units = n_rows + sum(design.two_way.values()) if design.two_way else design.n_clusters or 0
    # The restrictions' scores, which a test across the quantiles keeps.
    across, scores = inputs.compares_quantiles, 8 * units * rank
    stored += 8 * rank * (rank + 4) + (across + inputs.gives_scores) * scores
    inverted = inverted_points(inputs)
    stored += 8 * (design.n_parameters + 3 * inverted)
    # Densities from neighbouring quantiles take two more fits, with their residuals.
    fits = 3 if kind == "nid" else 1
    per_unit = memory.residuals_need(design, fits).size + 16 * n_terms**2 + PART_COPIES * stored
    per_unit += scores
    result = memory.result_need(n_quantiles, shown, covariances=kind != "none")
    of_tests = across * (4 * scores + 48 * n_quantiles * rank**2) + inputs.gives_scores * 3 * scores
    needs = [
        memory.rows_need(n_rows, n_terms),
        memory.dummies_need(inputs.spec, design),
        memory.steps_need(inputs.spec, design, n_quantiles),
        memory.model_need(design, n_quantiles),
        memory.predictions_need(inputs.points, n_quantiles),
        memory.fits_need(fits * n_quantiles, n_rows, n_terms, design.n_groups),
        Need(64 * n_rows * min(inverted, points_at_once(inputs)), "predict_at", "Use fewer rows"),
        result,
        Need(n_quantiles * of_tests, "quantiles", result.remedy),
    ]
    return Footprint(needs, result._replace(size=n_quantiles * stored), n_quantiles, per_unit)
