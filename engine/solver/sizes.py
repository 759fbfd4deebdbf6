"""Array sizes. Each new size costs seconds of compilation, so there are few of them."""

from typing import Any, NamedTuple

import jax

# A CPU is fastest when the lanes' rows stay in its second-level cache.
_CPU_ROWS = 2**17
_CPU_LANES = 32
# Longer rows still gain from this many lanes sharing each pass over the design.
_CPU_SHARERS = 8
_CPU_MOST_ROWS = 2**23
_CPU_BATCH_BYTES = 2**21
_CPU_BATCH = 1024
_GPU_LANES = 8192
# The share of a GPU's memory that one call may take.
_GPU_SHARE = 0.25
# Vectors of one number a row that an attempt holds at once, with room to spare.
_VECTORS = 16


class Batching(NamedTuple):
    lanes: int  # programs solved side by side
    capacity: int  # programs in one call, a multiple of `lanes`


def padded_rows(count: int) -> int:
    """Round up to one of two sizes an octave, or of four where padding costs real time."""
    if count <= 128:
        return 128
    return _round_up(count, 2 if count <= 2048 else 4)


def padded_groups(count: int) -> int:
    return count and max(8, _round_up(count, 2))


def current_device() -> Any:
    return jax.default_device.value or jax.devices()[0]


def batching(device: Any, n_rows: int, own_numbers: int, alone: bool) -> Batching:
    """Size a call, for programs that each bring `own_numbers` that they do not share.

    With `alone`, a CPU takes one program at a time.
    """
    if device.platform == "cpu":
        fitting = max(_CPU_ROWS // n_rows, min(_CPU_SHARERS, _CPU_MOST_ROWS // n_rows))
        lanes = 1 if alone else _power_of_two(min(_CPU_LANES, fitting))
        capacity = _power_of_two(min(_CPU_BATCH, _CPU_BATCH_BYTES // (8 * own_numbers)))
        return Batching(lanes, max(lanes, capacity))
    budget = _GPU_SHARE * device.memory_stats()["bytes_limit"]
    lanes = _power_of_two(
        min(_GPU_LANES, int(budget / (8 * (_VECTORS * n_rows + 3 * own_numbers))))
    )
    return Batching(lanes, lanes)


def _round_up(count: int, per_octave: int) -> int:
    step = max(1, _power_of_two(count - 1) // per_octave)
    return -(-count // step) * step


def _power_of_two(limit: int) -> int:
    """Return the largest power of two up to `limit`, and at least 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)
