"""Subsets of a given size: listed by rank, or drawn at random within strata."""

import numpy as np
from scipy.special import binom


def subsets(size: int, count: int, ranks: np.ndarray) -> np.ndarray:
    """Mark the subsets of `count` out of `size` that have these ranks, as (len(ranks), size).

    Ranks are those of the combinatorial number system, so rank 0 is the first `count` elements.
    """
    if 2 * count > size:
        return ~subsets(size, size - count, ranks)[:, ::-1]
    members = np.zeros((ranks.size, size), dtype=bool)
    for left in range(count, 0, -1):
        preceding = np.rint(binom(np.arange(size), left)).astype(np.int64)
        largest = np.searchsorted(preceding, ranks, "right") - 1
        members[np.arange(ranks.size), largest] = True
        ranks = ranks - preceding[largest]
    return members


def choose_within(keys: np.ndarray, strata: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark, in each row of uniform `keys` (B, n), the `counts` lowest of each stratum."""
    sizes = np.bincount(strata)
    keys = keys if sizes.size == 1 else keys + strata[None]
    first_left_out = np.minimum(np.cumsum(sizes) - sizes + counts, strata.size - 1)
    cutoffs = np.sort(keys, axis=1)[:, first_left_out]
    cutoffs[:, counts == sizes] = np.inf
    return keys < (cutoffs if sizes.size == 1 else cutoffs.take(strata, axis=1))
