"""What a job needs of memory and storage, and the refusal of a job that could not finish.

A method's `memory.footprint` is its model. It counts the arrays that grow with the job, from above.
"""

import sys
from typing import Literal, NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits

# What a worker holds before it has a job: the interpreter, JAX and Ray.
IDLE_BYTES = 400 * 2**20
# A chunk has no more units than fit in this, however quick they are.
CHUNK_BYTES = 2**27
# A part is joined from its blocks, encoded, and sent.
PART_COPIES = 4
# No machine that runs a worker has less, so a job within this does not ask what it has.
_LEAST_MEMORY = 2**29


class Need(NamedTuple):
    """Bytes, the field of the spec that most decides them, and how to need fewer."""

    size: float
    field: str
    remedy: str
    # How long they are held. A family holds a step's for one member at a time, and the result's
    # for all its members at once.
    held_for: Literal["job", "step", "result"] = "job"


class Footprint(NamedTuple):
    """A worker may hold all of `memory` at once, and `per_unit` bytes for each unit of a chunk."""

    memory: list[Need]
    checkpoints: Need
    units: int
    per_unit: float

    @property
    def most_units(self) -> int:
        """The longest chunk."""
        return max(1, int(CHUNK_BYTES / self.per_unit)) if self.per_unit else sys.maxsize

    @property
    def peak(self) -> float:
        """The most bytes that the job adds to a worker, in any step."""
        chunk = min(self.units, self.most_units) * self.per_unit
        return sum(need.size for need in self.memory) + chunk


def require_room(footprint: Footprint, limits: Limits) -> None:
    """Refuse a job that would run out of storage or of memory, with the remedy that saves most."""
    stored, limit = footprint.checkpoints, limits.max_checkpoint_bytes
    if stored.size > limit:
        raise _refusal(stored.size, "storage for its checkpoints", limit, "CHECKPOINT", stored)
    peak = IDLE_BYTES + footprint.peak
    if peak > (limit := limits.max_job_memory_bytes or _machine_memory(peak)):
        raise _refusal(peak, "a worker's memory", limit, "JOB_MEMORY", max(footprint.memory))


def _machine_memory(wanted: float) -> int:
    """Return the memory that a job may use here. For a small need, the machine is not asked."""
    if wanted <= _LEAST_MEMORY:
        return _LEAST_MEMORY
    from quantinfer.engine.machine import usable_memory

    return usable_memory()


def _refusal(size: float, what: str, limit: int, setting: str, largest: Need) -> InputError:
    """Make the error for a job that needs too much, with the remedy for its largest need."""
    message = (
        f"The job would need about {_in_words(size)} of {what}, and the limit is "
        f"{_in_words(limit)}. {largest.remedy}. Where there is room, raise "
        f"QUANTINFER_MAX_{setting}_BYTES."
    )
    return InputError("limit_exceeded", message, largest.field)


def _in_words(size: float) -> str:
    """Write a number of bytes in GiB or MiB."""
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
