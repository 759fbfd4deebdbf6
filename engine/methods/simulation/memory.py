"""The memory model of `simulation`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import Footprint, Need
from quantinfer.engine.methods.simulation.inputs import Inputs, Trial
from quantinfer.engine.simulation.supplied import SuppliedSampler

# Replications that take their steps together: enough to fill a call of the solver, and more while
# their samples are so small that a call of NumPy would take longer than its work.
_BATCH, _LONGEST_BATCH, _SAMPLE_BYTES = 64, 256, 2**23
_BATCH_BYTES = 2**29
# A recorded row as Python objects, and as it is stored: 8 bytes a number, and 2 for its place.
_RECORDING_BYTES, _STORED_TEST_BYTES, _STORED_ESTIMATE_BYTES = 500, 18, 50
# What a part stores besides its rows: their keys, and the headers of the files.
_PART_BYTES = 4096
# A replication's warnings, at a guess.
_WARNINGS = 3
# The numbers that a result holds of one method's p-values in one cell.
_P_VALUE_NUMBERS = 1000
# Sorting supplied samples takes this many arrays of one number for each row.
_SORTING_ARRAYS = 6


def batch_size(inputs: Inputs) -> int:
    """Count the replications that are held in memory at once."""
    small = _SAMPLE_BYTES // max(1, *(trial.table_bytes for trial in _trials(inputs)))
    wanted = min(max(_BATCH, small), _LONGEST_BATCH)
    return max(1, min(wanted, int(_BATCH_BYTES / _replication_bytes(inputs))))


def footprint(inputs: Inputs) -> Footprint:
    """Model a study's memory, for a batch of samples and its tables, and its stored records."""
    n_cells, total = len(inputs.samplers), inputs.cells.plan.total
    longest = [
        max((variant.trial for variant in variants), key=_stored_bytes)
        for variants in inputs.variants
    ]
    rows = sum(trial.n_tests + trial.n_estimates + _WARNINGS for trial in longest)
    largest = max(need for trial in _trials(inputs) for need in trial.footprint.memory)
    batch = min(total, batch_size(inputs)) * _replication_bytes(inputs)
    tables = 3 * memory.ROW_BYTES * rows + memory.NUMBER_BYTES * _P_VALUE_NUMBERS * len(longest)
    needs = [
        Need(batch, "methods", f"Make the process smaller, or its methods. {largest.remedy}"),
        Need(n_cells * tables, "grid", "Use fewer cells or quantiles"),
    ]
    if isinstance(sampler := inputs.samplers[0], SuppliedSampler):
        stack = 8 * sampler.stack.n_rows * (2 * len(sampler.stack.data) + _SORTING_ARRAYS)
        needs.append(Need(stack, "dataset", "Split the samples over several jobs, and merge them"))
    remedy = "Set keep_replications to false, or ask for fewer replications, cells or quantiles"
    records = total * sum(map(_stored_bytes, longest)) if inputs.spec.keeps_parts else 0
    stored = Need(records + _PART_BYTES * len(longest), "replications", remedy)
    return Footprint(needs, stored, total, rows * _RECORDING_BYTES)


def _trials(inputs: Inputs) -> list[Trial]:
    """List the trial of every variant of every method."""
    return [variant.trial for variants in inputs.variants for variant in variants]


def _stored_bytes(trial: Trial) -> int:
    """Return the bytes that one replication's tests and estimates take in storage."""
    return trial.n_tests * _STORED_TEST_BYTES + trial.n_estimates * _STORED_ESTIMATE_BYTES


def _replication_bytes(inputs: Inputs) -> float:
    """Methods take turns on the same table, and each keeps all its parts until it finishes."""
    return max(
        trial.table_bytes
        + sum(need.size for need in trial.footprint.memory)
        + trial.footprint.units * trial.footprint.per_unit
        for trial in _trials(inputs)
    )
