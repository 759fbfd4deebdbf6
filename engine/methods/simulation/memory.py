"""The memory model of `simulation`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import Footprint, Need
from quantinfer.engine.methods.simulation.inputs import Inputs

# Replications whose fits share a solver call: enough to fill it, within this many bytes.
_BATCH, _BATCH_BYTES = 64, 2**29
# A recorded row as Python objects, and as it is stored: 8 bytes a number, and 2 for its place.
_RECORDING_BYTES, _STORED_TEST_BYTES, _STORED_ESTIMATE_BYTES = 500, 18, 50
# What a part stores besides its rows: their keys, and the headers of the files.
_PART_BYTES = 4096
# A replication's warnings, at a guess.
_WARNINGS = 3


def batch_size(inputs: Inputs) -> int:
    return max(1, min(_BATCH, int(_BATCH_BYTES / _replication_bytes(inputs))))


def footprint(inputs: Inputs) -> Footprint:
    n_cells = len(inputs.samplers)
    total = n_cells * inputs.spec.replications
    rows = sum(trial.n_tests + trial.n_estimates + _WARNINGS for trial in inputs.trials)
    largest = max(need for trial in inputs.trials for need in trial.footprint.memory)
    batch = min(total, batch_size(inputs)) * _replication_bytes(inputs)
    needs = [
        Need(batch, "methods", f"Make the process smaller, or its methods. {largest.remedy}"),
        Need(2 * memory.ROW_BYTES * n_cells * rows, "grid", "Use fewer cells or quantiles"),
    ]
    remedy = "Set keep_replications to false, or ask for fewer replications, cells or quantiles"
    records = total * _stored_bytes(inputs) if inputs.spec.keeps_parts else 0
    stored = Need(records + _PART_BYTES * len(inputs.trials), "replications", remedy)
    return Footprint(needs, stored, total, rows * _RECORDING_BYTES)


def _stored_bytes(inputs: Inputs) -> int:
    return sum(
        trial.n_tests * _STORED_TEST_BYTES + trial.n_estimates * _STORED_ESTIMATE_BYTES
        for trial in inputs.trials
    )


def _replication_bytes(inputs: Inputs) -> float:
    """Methods take turns on the same table, and each keeps all its parts until it finishes."""
    return max(
        trial.table_bytes
        + sum(need.size for need in trial.footprint.memory)
        + trial.footprint.units * trial.footprint.per_unit
        for trial in inputs.trials
    )
