"""The memory model of `permutation`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.permutation.inputs import Inputs

# Numbers held for one block of permutations: few enough to stay in cache when they are only
# sorted, and enough to fill the solver's batches when they are fitted.
SORTED_AT_ONCE = 2**17
FITTED_AT_ONCE = 2**22
# A statistic and two marks.
_STORED = 10


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of a `permutation` job."""
    spec, design, n_samples = inputs.spec, inputs.design, len(inputs.samples)
    (n_rows, n_terms), n_quantiles = design.x.shape, len(spec.quantiles)
    draws = spec.draws * spec.permutes
    # Subgroups are copies of the rows.
    needs = [memory.rows_need(n_rows * (1 + (n_samples > 1)), n_terms)]
    each = n_rows + 4 * n_quantiles
    if design.groups is None and n_terms == 2:
        block = 80 * min(draws * each, SORTED_AT_ONCE + each)
    else:
        each = 4 * each + design.x.size
        block = 40 * min(draws * each, FITTED_AT_ONCE + each)
        needs.append(memory.fits_need((draws + 1) * n_quantiles, n_rows, n_terms, design.n_groups))
    needs += [
        Need(block, "formula", "Use fewer rows or terms"),
        memory.result_need(n_quantiles, design.n_reported + n_samples, covariances=False),
        memory.draws_need(6 * _STORED * draws * n_samples),
    ]
    total = draws * n_samples
    return Footprint(needs, memory.draws_need(_STORED * total), total, PART_COPIES * _STORED)
