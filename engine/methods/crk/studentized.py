"""An end of the studentised test's interval for a constant effect."""

import numpy as np

from quantinfer.engine.inference.few_clusters.sides import Level, floored

# These narrow the range of the estimates to far less than the tolerance for ties.
HALVINGS = 44
# After these, a change of signs that is alike at both ends is taken to be so between them.
_ROUGH = 14


def lowest_accepted(
    curves: np.ndarray, means: np.ndarray, balance: np.ndarray, level: Level, ties: float
) -> float:
    """Bisect for the effect at which the test of `greater` stops rejecting.

    `curves` are (T, H, q); `means` (T, H, B) and `balance` (1, B) are those of the changed curves
    and of the signs. No change is as extreme as the data below every estimate, and all are above.
    """
    if np.count_nonzero(balance == 1) * means.shape[1] > level.allowed:
        return -np.inf
    centres, spreads = curves.mean(axis=2, keepdims=True), curves.std(axis=2, keepdims=True)

    def extreme(effect: float) -> np.ndarray:
        scales = floored(np.hypot(spreads, centres - effect), ties)
        changed = means - effect * balance
        changed /= scales
        return changed.max(axis=0) >= ((centres - effect) / scales).max(axis=0) - 1e-12

    low, high, allowed = float(curves.min()) - ties, float(curves.max()), level.allowed
    for halving in range(HALVINGS):
        if halving == _ROUGH:
            below, above = extreme(low), extreme(high)
            allowed -= int(np.count_nonzero(below & above))
            matchings, changes = np.nonzero(below != above)
            centres, spreads = centres[:, matchings, 0], spreads[:, matchings, 0]
            means, balance = means[:, matchings, changes], balance[0, changes]
        middle = (low + high) / 2
        low, high = (low, middle) if np.count_nonzero(extreme(middle)) > allowed else (middle, high)
    return high
