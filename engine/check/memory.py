"""The memory model of a job that checks its level."""

from quantinfer.engine.check.inputs import CheckPlan, Inputs
from quantinfer.engine.jobs.footprint import Footprint, Need

# Replications whose fits share a solver call: enough to fill it, within this many bytes.
_BATCH, _BATCH_BYTES = 64, 2**27
# A chunk may always hold this many blocks of the method's own units, or replications.
_BLOCKS = 256
# Copies of the regressors, and vectors as long as the rows, in the model of the outcome.
_MATRICES, _VECTORS, _PILOT_BYTES = 5, 40, 2**23
_REMEDY = "Leave `check` out, or check a part of the rows with `where`"


def largest_block(own: Footprint) -> int:
    """Return the most of the method's own units that may count as one unit of the checked job."""
    return max(1, min(own.units, own.most_units // _BLOCKS)) if own.per_unit else own.most_units


def batch_size(plan: CheckPlan) -> int:
    """Count the replications whose fits share a call of the solver."""
    return max(1, min(_BATCH, int(_BATCH_BYTES / _replication_bytes(plan))))


def footprint(inputs: Inputs) -> Footprint:
    """Model the memory and checkpoints of a checked job: the method's own, and the
    replications'.
    """
    own, plan = inputs.footprint, inputs.plan
    if plan is None:
        return own
    n_rows, width = plan.layout.x.shape
    model = 8 * n_rows * (_MATRICES * width + _VECTORS + len(plan.null_job.table.data))
    batch = min(plan.replications, batch_size(plan)) * _replication_bytes(plan)
    record = 8 * (len(inputs.spec.quantiles) + 1)
    needs = [
        Need(model + batch + _PILOT_BYTES, "check", _REMEDY),
        Need(3 * record * plan.replications, "check_replications", "Ask for fewer replications"),
    ]
    stored = own.checkpoints._replace(size=own.checkpoints.size + record * plan.replications)
    per_unit = max(own.per_unit * largest_block(own), record)
    return Footprint(own.memory + needs, stored, own.units + plan.replications, per_unit)


def _replication_bytes(plan: CheckPlan) -> float:
    """Return the peak bytes of one replication."""
    one = plan.footprint
    return sum(need.size for need in one.memory) + one.units * one.per_unit
