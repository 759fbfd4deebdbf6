"""Sorting rows by cluster and outcome, in time that is nearly linear in their number.

Sorting positions by a key reads the key at random, which is slow once it outgrows the cache. So
each row's cluster, the leading bits of its outcome and its position go into one integer, and the
integers themselves are sorted. The few rows that this leaves tied are then compared in full.
"""

from collections.abc import Callable

import numpy as np

from quantinfer.engine.data.column import Labels

_BITS = 63
# This many outcomes are enough to find a typical one.
_SAMPLED = 64


def sorted_positions(
    n_rows: int,
    clusters: Labels | None,
    outcome: np.ndarray | None,
    tie_breakers: Callable[[np.ndarray], list[np.ndarray]],
) -> np.ndarray:
    """Return the order of rows by cluster, outcome, the keys in `tie_breakers(positions)`,
    position.
    """
    position_bits = n_rows.bit_length()
    cluster_bits = len(clusters.names).bit_length() if clusters else 0
    outcome_bits = _BITS - cluster_bits - position_bits
    assert outcome_bits > 0
    keys = np.zeros(n_rows, np.int64) if outcome is None else _leading_bits(outcome, outcome_bits)
    if clusters:
        keys += clusters.codes << outcome_bits
    keys <<= position_bits
    keys += np.arange(n_rows)
    keys.sort()
    order = keys & (2**position_bits - 1)
    keys >>= position_bits
    repeats = keys[1:] == keys[:-1]
    if np.count_nonzero(repeats):
        tied = np.append(repeats, False) | np.append(False, repeats)
        ties = order[tied]
        exact = [] if outcome is None else [outcome[ties]]
        order[tied] = ties[np.lexsort([*reversed(tie_breakers(ties)), *exact, keys[tied]])]
    return order


def _leading_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Map floats to signed integers of `bits` bits, in a way that keeps their (weak) order."""
    sample = np.sort(values[:: 1 + len(values) // _SAMPLED])
    # Floats are densest near zero, so centring tells most rows apart. Halves cannot overflow.
    gaps = values * 0.5
    gaps -= sample[len(sample) // 2] * 0.5
    gaps += 0.0  # Turns -0.0 into 0.0.
    keys = gaps.view(np.int64)
    # The bits of a negative float rise with its size, so all but the sign are flipped.
    flips = keys >> _BITS
    flips &= 2**_BITS - 1
    keys ^= flips
    keys >>= 64 - bits
    return keys
