"""Spreads tied outcomes apart, so that they have a density: Machado and Santos Silva (2005).

They average fits over random jitters. One evenly spread jitter does about as well, and needs no
seed: the multiples of the golden ratio are nearly uniform on (0, 1) in any run of rows.
"""

import numpy as np

_GOLDEN = (np.sqrt(5) - 1) / 2


def jittered(y: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
    """Return y with each tied value spread evenly, up to halfway to the neighbouring values.

    The rows are in canonical order. `shares` in (0, 1) may place each of the sorted rows within its
    stretch.
    """
    order = np.argsort(y, kind="stable")
    values, counts = np.unique(y, return_counts=True)
    if values.size < 2:
        return y
    halves = np.diff(values) / 2
    below, above = np.append(halves[0], halves), np.append(halves, halves[-1])
    lows = np.where(counts > 1, values - below, values).repeat(counts)
    widths = np.where(counts > 1, below + above, 0.0).repeat(counts)
    spread = np.empty(y.size)
    shares = (0.5 + _GOLDEN * np.arange(y.size)) % 1 if shares is None else shares
    spread[order] = lows + widths * shares
    return spread
