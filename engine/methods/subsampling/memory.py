"""The memory model of `subsampling`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.inference.kept_draws import KEPT_DRAW_BYTES
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.subsampling.inputs import Inputs

# Numbers held for one block of draws.
_AT_ONCE = 2**21
# A call of the solver is what large blocks spare. With none, so few draws stay in the cache.
_WITH_NO_SOLVER = 80
# Scores are reduced to a triangle this many at a time, while they are in the cache.
SCORES_AT_ONCE = 2**20


def share(inputs: Inputs) -> float:
    """Return the share of the rows that a draw holds."""
    return inputs.scheme.size / inputs.scheme.strata.size


def draws_at_once(inputs: Inputs) -> int:
    """Count the draws that are fitted in one block."""
    count = max(1, _AT_ONCE // _numbers_a_draw(inputs))
    return count if inputs.spec.traits.minimises_check_loss else min(count, _WITH_NO_SOLVER)


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `subsampling` job."""
    design, draws = inputs.design, inputs.draws
    (n_rows, n_terms), shown = design.x.shape, design.n_reported
    n_quantiles, rank = len(inputs.spec.quantiles), len(inputs.hypothesis.names)
    fitted = n_quantiles * shown * (1 + (inputs.spec.hypothesis == "exogeneity"))
    stored = 8 * (fitted + max(n_quantiles, shown) + 1) + shown + 1
    stored += 8 * (len(inputs.spec.measures) * shown + inputs.spec.relative * n_quantiles)
    if inputs.spec.keep_draws:
        stored += KEPT_DRAW_BYTES * n_quantiles * shown
    block = 1 if inputs.spec.sampling == "scores" else min(draws, draws_at_once(inputs))
    needs = [
        memory.rows_need(n_rows, n_terms),
        memory.dummies_need(inputs.spec, design),
        memory.steps_need(inputs.spec, design, n_quantiles, block, share(inputs) * n_rows),
        _scores_need(inputs, fitted),
        memory.model_need(design, n_quantiles),
        memory.predictions_need(inputs.points, n_quantiles, draws),
        memory.residuals_need(design, n_quantiles),
        memory.fits_need(block * n_quantiles, n_rows, n_terms, design.n_groups),
        Need(48 * block * _numbers_a_draw(inputs), "formula", "Use fewer rows or terms"),
        memory.last_step_need(draws, n_quantiles, shown, rank),
        memory.result_need(n_quantiles, shown, covariances=False),
    ]
    return Footprint(needs, memory.draws_need(draws * stored), draws, PART_COPIES * stored)


def _scores_need(inputs: Inputs, width: int) -> Need:
    """Return the bytes that the sampling `scores` needs.

    It holds every cluster's scores at every quantile, the rows' at one, and their triangular root.
    """
    design, size = inputs.design, 0
    if inputs.spec.sampling == "scores":
        units = (
            design.y.size + sum(design.two_way.values()) if design.two_way else inputs.scheme.size
        )
        reducing = 3 * min(units * width, SCORES_AT_ONCE) + 20 * width * min(width, units)
        size = 8 * (units * width + 8 * design.x.size + reducing)
    return Need(size, "quantiles", "Ask for fewer quantiles, or use fewer terms")


def _numbers_a_draw(inputs: Inputs) -> int:
    """Count the numbers that one draw holds while it is fitted."""
    design = inputs.design
    # A small subsample is fitted on a copy of its rows.
    copied = int(share(inputs) * design.x.size) if share(inputs) < 0.5 else 0
    return design.y.size + copied + len(inputs.spec.quantiles) * design.n_parameters
