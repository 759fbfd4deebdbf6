"""The memory model of `decomposition`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.decomposition.inputs import Inputs
from quantinfer.engine.methods.decomposition.specification import COPIES, MOST_ROWS

# The rows of the draws that are made together come to about this many, and so stay in cache.
_BLOCK_ROWS = 2**17


def draws_at_once(inputs: Inputs) -> int:
    """Count the draws that are made together."""
    n_rows, n_terms = inputs.design.x.shape
    n_cells = len(inputs.reference.x) + len(inputs.other.x)
    most = min(_BLOCK_ROWS // n_rows, 8 * _BLOCK_ROWS // (n_cells * n_terms), inputs.spec.draws)
    return max(1, most)


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `decomposition` job."""
    spec, (n_rows, n_terms) = inputs.spec, inputs.design.x.shape
    columns = 3 + 2 * len(inputs.covariates)
    reported = columns + 3 * spec.relative
    stored = 8 * inputs.wanted.size * columns
    n_cells = len(inputs.reference.x) + len(inputs.other.x)
    block = draws_at_once(inputs) * (20 * n_rows + 3 * n_cells * n_terms)
    needs = [
        memory.rows_need(n_rows, n_terms),
        Need(8 * block, "formula", "Use fewer rows or terms"),
        memory.result_need(inputs.wanted.size, reported, covariances=False),
        memory.draws_need(8 * 8 * inputs.wanted.size * reported * spec.draws),
    ]
    if spec.estimator == "quantile_regression":
        values = spec.regressions * max(len(inputs.reference.x), len(inputs.other.x))
        pooling = values * (64 if "gini" in spec.measures else 24)
        fits = 2 * spec.regressions * draws_at_once(inputs)
        needs += [
            Need(pooling + 26 * n_rows * spec.regressions, "regressions", "Use fewer regressions"),
            memory.fits_need(fits, n_rows, n_terms),
        ]
    else:
        copied = max(2 * n_rows, min(COPIES * n_rows, 2 * MOST_ROWS))
        needs.append(Need(8 * 16 * copied, "formula", "Use fewer rows"))
    checkpoints = memory.draws_need(stored * spec.draws)
    return Footprint(needs, checkpoints, spec.draws, PART_COPIES * stored)
