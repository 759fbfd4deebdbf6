"""The memory model of `simulation`."""

from quantinfer.engine.inference import memory
from quantinfer.engine.jobs.footprint import Footprint, Need
from quantinfer.engine.methods.simulation.inputs import Inputs

# Replications whose fits share a solver call: enough to fill it, within this many bytes.
_BATCH, _BATCH_BYTES = 64, 2**29
# A recorded row, as Python objects and as arrays.
_RECORDING_BYTES, _STORED_BYTES = 500, 80


def batch_size(inputs: Inputs) -> int:
    return max(1, min(_BATCH, int(_BATCH_BYTES / _replication_bytes(inputs))))


def footprint(inputs: Inputs) -> Footprint:
    n_cells = len(inputs.samplers)
    total = n_cells * inputs.spec.replications
    rows = sum(trial.n_records for trial in inputs.trials)
    largest = max(need for trial in inputs.trials for need in trial.footprint.memory)
    batch = min(total, batch_size(inputs)) * _replication_bytes(inputs)
    needs = [
        Need(batch, "methods", f"Make the process smaller, or its methods. {largest.remedy}"),
        Need(2 * memory.ROW_BYTES * n_cells * rows, "grid", "Use fewer cells or quantiles"),
    ]
    remedy = "Ask for fewer replications, cells or quantiles"
    stored = Need(total * rows * _STORED_BYTES, "replications", remedy)
    return Footprint(needs, stored, total, rows * _RECORDING_BYTES)


def _replication_bytes(inputs: Inputs) -> float:
    """Methods take turns on the same table, and each keeps all its parts until it finishes."""
    return max(
        trial.table_bytes
        + sum(need.size for need in trial.footprint.memory)
        + trial.footprint.units * trial.footprint.per_unit
        for trial in inputs.trials
    )
