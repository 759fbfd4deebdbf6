"""The memory model of `wild_bootstrap`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.inference.kept_draws import KEPT_DRAW_BYTES
from quantinfer.engine.inference.multipliers import packed_bytes
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs

# Multipliers are drawn for as many draws at a time as fill this many bytes.
MULTIPLIER_BYTES = 2**25


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `wild_bootstrap` job."""
    spec, design, n_clusters = inputs.spec, inputs.design, inputs.n_clusters
    (n_rows, n_terms), shown = design.x.shape, design.n_reported
    n_quantiles, rank = len(spec.quantiles), len(inputs.hypothesis.names)
    stored = 9 * n_quantiles * (shown + 1) + 1
    stored += 8 * n_quantiles * shown * (inputs.corrected and inputs.points is not None)
    if spec.relative:
        stored += 8 * n_quantiles
    if spec.keep_draws:
        stored += KEPT_DRAW_BYTES * n_quantiles * shown
    # Each cluster's gradient at every quantile, with a sparse part for the fixed effects.
    cells = min(n_rows, n_clusters * design.n_groups)
    gradients = n_quantiles * (8 * n_clusters * (n_terms + 1) + 40 * cells)
    # Corrected gradients come in up to two sets, beside their scaled copies.
    gradients *= 4 if inputs.corrected else 1
    per_draw = packed_bytes(spec.multipliers) * n_clusters
    multipliers = 1.5 * min(spec.draws * per_draw, MULTIPLIER_BYTES + per_draw)
    needs = [
        memory.rows_need(n_rows, n_terms),
        memory.dummies_need(inputs.spec, design),
        memory.model_need(design, n_quantiles),
        memory.predictions_need(inputs.points, n_quantiles, spec.draws),
        memory.residuals_need(design, n_quantiles),
        memory.fits_need(spec.draws * n_quantiles, n_rows, n_terms, design.n_groups),
        Need(gradients + multipliers, "quantiles", "Ask for fewer quantiles, or use fewer terms"),
        memory.last_step_need(spec.draws, n_quantiles, shown, rank),
        memory.result_need(n_quantiles, shown, covariances=True),
        memory.draws_need(memory.NUMBER_BYTES * min(n_quantiles * rank, 1000) ** 2)._replace(
            held_for="result"
        ),
    ]
    return Footprint(
        needs, memory.draws_need(spec.draws * stored), spec.draws, PART_COPIES * stored
    )
