"""The memory model of `event_study`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import PART_COPIES, Footprint, Need
from quantinfer.engine.methods.event_study.inputs import Inputs

# A block of draws works on about this many values, and on no more draws than this.
_BLOCK_VALUES, _BLOCK_DRAWS = 2**21, 256
# The arrays that are held at once for each of those values, and for each number that is stored.
_VALUE_COPIES, _LAST_STEP_COPIES = 5, 12


def values_per_draw(inputs: Inputs) -> int:
    """Count the values that one draw works on: its samples' rows, and its cells' distributions."""
    panel, grid = inputs.panel, inputs.spec.regressions
    treated = sum(panel.samples[each].size for cell in panel.cells for each in cell.treated)
    width = 2 + inputs.bounded
    if inputs.controls:
        width = grid // 2 + 2 if inputs.paired else 2 * grid
    return sum(rows.size for rows in panel.samples) + width * treated + inputs.scheme.strata.size


def draws_per_block(inputs: Inputs) -> int:
    """Return the number of draws that are computed together."""
    return min(_BLOCK_DRAWS, max(1, _BLOCK_VALUES // values_per_draw(inputs)))


def footprint(inputs: Inputs) -> Footprint:
    """Model the peak memory and the checkpoint bytes of an `event_study` job."""
    spec, panel, (n_rows, n_terms) = inputs.spec, inputs.panel, inputs.design.x.shape
    fewer = "Set `leads` and `lags`" + (", or fewer `regressions`" if inputs.controls else "")
    block = min(spec.draws, draws_per_block(inputs))
    n_effects = len(panel.effects) * inputs.summaries.size
    stored = 8 * n_effects * (2 + inputs.bounded) + 1
    needs = [
        # The cohorts, periods and working variances take as much as two more terms.
        memory.rows_need(n_rows, n_terms + 2),
        Need(8 * _VALUE_COPIES * block * values_per_draw(inputs), "leads", fewer),
        memory.draws_need(_LAST_STEP_COPIES * (1 + spec.relative) * stored * spec.draws),
        Need(memory.ROW_BYTES * (3 * n_effects + len(panel.cells)), "leads", fewer),
    ]
    if fitted := [panel.samples[sample].size for sample in inputs.fitted_samples]:
        width, n_fits = inputs.x.shape[1], block * spec.regressions
        kept = sum(fitted) * (2 * spec.regressions + 16 * (width + 8))
        kept += 8 * len(fitted) * n_fits * width + 24 * max(fitted) * spec.regressions
        needs += [Need(kept, "regressions", fewer), memory.fits_need(n_fits, max(fitted), width)]
    checkpoints = memory.draws_need(stored * spec.draws)
    return Footprint(needs, checkpoints, spec.draws, PART_COPIES * stored)
