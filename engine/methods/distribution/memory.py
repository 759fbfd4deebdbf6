"""The memory model of `distribution`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.distribution.inputs import Inputs
from quantinfer.engine.methods.distribution.scores import CELLS, MOST_MULTIPLIERS

# The largest distance of the test and of two bands.
_STORED = 24


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `distribution` job."""
    spec, design = inputs.spec, inputs.design
    n_rows, n_terms = design.x.shape
    # A member of a family has multipliers from two streams.
    most = MOST_MULTIPLIERS * (1 if inputs.shared is None else 2)
    directions = 32 * spec.thresholds * min(design.n_clusters or n_rows, most)
    needs = [
        # The loadings, scores and curves take as much as two more terms.
        memory.rows_need(n_rows, n_terms + 2),
        Need(4 * directions + 128 * CELLS, "thresholds", "Ask for fewer thresholds"),
        memory.result_need(len(spec.quantiles) + spec.thresholds, 1, covariances=False),
        memory.draws_need(4 * _STORED * spec.draws),
    ]
    stored = memory.draws_need(_STORED * spec.draws)
    return Footprint(needs, stored, spec.draws, PART_COPIES * _STORED)
