"""The memory model of `placebo`."""

from quantinfer.engine.inference.memory import estimation_needs
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.placebo.assignments import BLOCK
from quantinfer.engine.methods.placebo.inputs import Inputs


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `placebo` job."""
    sizes, estimation = inputs.sizes, inputs.estimation
    remedy = "Ask for fewer draws or quantiles, or set `intervals` to false"
    # A statistic crosses the data's once, or up to three times if it is studentised.
    crossings = sizes.intervals * (3 if sizes.adjusted else 1)
    stored = sizes.n_quantiles * (8 + 13 * crossings) + 1
    width = max(sizes.treated.size, 8 * sizes.n_quantiles)
    block = 56 * min(sizes.level.size * width, BLOCK + width)
    needs = [
        *estimation_needs(estimation, inputs.regressions or estimation.model),
        Need(block + sizes.level.size * (3 * stored + 64), "draws", remedy),
    ]
    total = max(sizes.level.size * stored, 8 * len(estimation.subsets) * sizes.n_quantiles)
    return Footprint(needs, Need(total, "draws", remedy), sizes.level.size, PART_COPIES * stored)
