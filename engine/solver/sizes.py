"""Array sizes. Each new size costs seconds of compilation, so there are few of them."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from quantinfer.engine.solver.program import FEW_TERMS

# Lanes on a CPU, with few terms and with more: their working sets then fit its second-level cache.
_CPU_LANES = 64, 32
# With more terms, one lane's working set fills that cache.
_CPU_MANY_TERMS = 32
# Fewer lanes than this leave its vectors part empty, and one alone vectorises along the rows.
_CPU_FEWEST_LANES = 8
# Rows times lanes in a tile.
_CPU_TILE = 2**13
# Bytes that the lanes may hold between them.
_CPU_LANE_BYTES = 2**27
_CPU_BATCH_BYTES = 2**23
_CPU_BATCH = 1024
# With this many rows, idle lanes beside a few programs cost more than another compilation.
_LONG_ROWS, _FEW = 2**16, 6
_GPU_LANES = 8192
# The share of a GPU's memory that one call may take.
_GPU_SHARE = 0.25
# Vectors of one number a row that an attempt holds at once, with room to spare.
_VECTORS = 16


class Load(NamedTuple):
    """The programs that one kernel is to solve."""

    n_rows: int
    n_terms: int
    n_groups: int
    working_rows: int | None
    own_numbers: int  # that each program brings and does not share
    n_programs: int
    rare: bool  # there are seldom more than a few


class Batching(NamedTuple):
    lanes: int  # programs solved side by side
    capacity: int  # programs in one call, a multiple of `lanes`
    tile: int  # rows that a pass takes at a time
    walks_alone: bool  # the simplex takes the lanes one at a time


def padded_rows(count: int) -> int:
    """Round up to one of two sizes an octave, or of four where padding costs real time."""
    if count <= 128:
        return 128
    return _round_up(count, 2 if count <= 2048 else 4)


def padded_groups(count: int) -> int:
    return count and max(8, _round_up(count, 2))


def current_device() -> Any:
    return jax.default_device.value or jax.devices()[0]


def batching(device: Any, load: Load) -> Batching:
    """Size the calls of one kernel."""
    n = load.n_rows
    if device.platform != "cpu":
        budget = _GPU_SHARE * device.memory_stats()["bytes_limit"]
        working = (load.n_terms + _VECTORS) * (load.working_rows or 0)
        each = 8 * (_VECTORS * n + working + 3 * load.own_numbers)
        lanes = _power_of_two(min(_GPU_LANES, int(budget / each)))
        return Batching(lanes, lanes, n, walks_alone=False)
    lanes = cpu_lanes(n, load.n_terms, load.n_groups, load.own_numbers)
    if load.rare or (n > _LONG_ROWS and load.n_programs < _FEW):
        lanes = 1
    capacity = _power_of_two(min(_CPU_BATCH, _CPU_BATCH_BYTES // (8 * load.own_numbers)))
    # A tile would add up all the groups again.
    tile = n if load.n_groups else math.gcd(n, _CPU_TILE // lanes)
    walks_alone = lanes > 1 and load.n_terms > _CPU_MANY_TERMS
    return Batching(lanes, max(lanes, capacity), tile, walks_alone)


def cpu_lanes(n_rows: int, n_terms: int, n_groups: int, own_numbers: int = 0) -> int:
    # A lane holds its own numbers twice, and grades each row in a byte.
    fitting = _CPU_LANE_BYTES // (16 * own_numbers + n_rows)
    # Sums by group gain nothing from being side by side.
    if n_groups or fitting < _CPU_FEWEST_LANES:
        return 1
    return _power_of_two(min(_CPU_LANES[n_terms > FEW_TERMS], fitting))


def aligned(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Return an empty array that JAX can read in place, which needs 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _round_up(count: int, per_octave: int) -> int:
    step = max(1, _power_of_two(count - 1) // per_octave)
    return -(-count // step) * step


def _power_of_two(limit: int) -> int:
    """Return the largest power of two up to `limit`, and at least 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)
