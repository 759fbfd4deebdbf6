"""P-values and critical values from a resampling distribution, which always agree."""

from typing import NamedTuple

import numpy as np

# Fits are reproducible to about this relative error, so closer statistics are ties.
TIE_TOLERANCE = 1e-9


class Decision(NamedTuple):
    """A test's outcome. `critical_value` is None when there are too few draws for any statistic to
    reject.
    """

    p_value: float
    critical_value: float | None
    reject: bool


def decide(statistic: float, reference: np.ndarray, alpha: float, scale: float = 0.0) -> Decision:
    """Return the p-value, critical value and decision of a test that rejects for large values.

    The p-value is the share of `reference` at or above `statistic`, and `reference` holds the
    observed statistic too. `scale` is the size of the numbers that the statistic was computed from:
    where they cancel, ties are judged against it and not against rounding noise.
    """
    ties = TIE_TOLERANCE * max(abs(statistic), scale)
    p_value = int(np.count_nonzero(reference >= statistic - ties)) / reference.size
    return Decision(p_value, critical_value(reference, alpha), p_value <= alpha)


def decide_with_draws(
    statistic: float, draws: np.ndarray, alpha: float, scale: float = 0.0
) -> Decision:
    """Decide as `decide` does, against random draws, with the observed statistic added to them."""
    return decide(statistic, np.concatenate([draws.ravel(), [statistic]]), alpha, scale)


def critical_value(reference: np.ndarray, alpha: float) -> float | None:
    """Return the value of `reference` that a statistic must exceed for p <= alpha."""
    allowed = tail_count(reference.size, alpha)
    if allowed == 0:
        return None
    rank = reference.size - allowed - 1
    return float(np.partition(reference, rank)[rank])


def tail_count(size: int, alpha: float) -> int:
    """Return the largest k with k / size <= alpha, as floating point evaluates it."""
    count = int(alpha * size) + 1
    while count / size > alpha:
        count -= 1
    return count
