"""What an exception in a worker means for its job, and for the worker."""

import re
import traceback
from importlib import import_module

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine import devices
from quantinfer.workers.messages import LacksColumn, NotHeld, WorkerFault, WorkerLost

# XLA has one class of error. It gives a failed allocation one of several statuses, by who made it.
_EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|bad_alloc|ALLOC_FAILED", re.IGNORECASE)


def diagnose(error: Exception) -> Exception:
    """Return an exception of a class that the dispatcher can import, and knows how to act on."""
    if isinstance(error, InputError | NotHeld | LacksColumn | WorkerLost):
        return error
    # Most faults of a GPU last until its process ends, and would fail every later job.
    try:
        _try_device()
    except Exception as failure:
        return WorkerLost(f"Its device has failed: {failure}")
    if isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | ValueError) and _EXHAUSTED.search(str(error))
    ):
        return MemoryError(str(error))
    return WorkerFault("".join(traceback.format_exception(error)))


def _try_device() -> None:
    with devices.use(devices.own_device()):
        float(import_module("jax.numpy").arange(3.0).sum())
