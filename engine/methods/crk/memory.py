"""The memory model of `crk`."""

from quantinfer.engine.inference.memory import estimation_needs
from quantinfer.engine.jobs.footprint import Footprint, Need
from quantinfer.engine.methods.crk.inputs import Inputs
from quantinfer.engine.methods.crk.sign_changes import BLOCK


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `crk` job.

    A chunk keeps only the values near an order statistic, so its length needs no bound.
    """
    sizes, estimation = inputs.sizes, inputs.estimation
    field = "matchings" if sizes.between else "draws"
    remedy = "Ask for fewer matchings, draws or quantiles, or set `intervals` to false"
    curves = sizes.n_matchings * sizes.n_quantiles
    # A block has at least 16 sign changes.
    width = max(curves, sizes.n_signs)
    block = min(sizes.n_changes * width, max(BLOCK, 16 * width))
    numbers = 5 * (sizes.numbers_held + curves * sizes.n_signs) + 8 * block
    if not sizes.held_whole:
        numbers += 2 * sizes.pilot()[0] * sizes.n_matchings * sizes.n_series
    if sizes.studentized and sizes.constant_effect:
        numbers += 5 * sizes.n_changes * curves
    # Each block leaves its counts until the chunk ends.
    counts = sizes.n_changes * width / block * (2000 + 24 * sizes.n_series)
    needs = [
        *estimation_needs(estimation, estimation.model),
        Need(8 * numbers + counts, field, remedy),
    ]
    stored = max(10 * sizes.numbers_held, 8 * len(estimation.subsets) * sizes.n_quantiles)
    return Footprint(needs, Need(stored + 2000 + 24 * sizes.n_series, field, remedy), 1, 0)
