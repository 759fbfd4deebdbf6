"""The ways in which a treatment could have been assigned, and clusters matched."""

import itertools
import math
from math import comb, lgamma, log, prod
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from quantinfer.engine.inference.randomness import uniforms
from quantinfer.engine.inference.shared_draws import SharedUnits


class Assignments(NamedTuple):
    """The assignments of treatment that keep the number treated in each stratum.

    Units are rows or clusters. `units` maps rows to them; the other arrays are per unit.
    """

    units: np.ndarray
    strata: np.ndarray
    treated: np.ndarray

    @property
    def observed(self) -> np.ndarray:
        """The actual assignment of the rows."""
        return self.treated[self.units]

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of units, and of treated units, in each stratum."""
        sizes = np.bincount(self.strata)
        return sizes, np.bincount(self.strata[self.treated], minlength=sizes.size)

    def number(self, limit: int) -> int | None:
        """Return how many assignments there are, or None if they are more than `limit`."""
        pairs = list(zip(*(counts.tolist() for counts in self.counts()), strict=True))
        # The exact number can have millions of digits.
        if sum(lgamma(n + 1) - lgamma(m + 1) - lgamma(n - m + 1) for n, m in pairs) > log(
            2 * limit
        ):
            return None
        number = prod(comb(n, m) for n, m in pairs)
        return number if number <= limit else None

    def drawn(
        self, seed: int, purpose: str, start: int, stop: int, shared: SharedUnits | None = None
    ) -> np.ndarray:
        """Return random assignments `start` to `stop` of the rows, as (B, n) booleans."""
        if shared is None:
            keys = uniforms(seed, purpose, start, stop, self.strata.size)
        else:
            keys = shared.uniforms(seed, purpose, start, stop)
        return choose_within(keys, self.strata, self.counts()[1]).take(self.units, axis=1)

    def enumerated(self, start: int, stop: int) -> np.ndarray:
        """Return assignments `start` to `stop` of the rows, out of all that there are."""
        sizes, treated = self.counts()
        chosen = np.tile(self.treated, (stop - start, 1))
        index = np.arange(start, stop)
        for stratum in np.flatnonzero((treated > 0) & (treated < sizes)):
            size, count = int(sizes[stratum]), int(treated[stratum])
            index, rank = np.divmod(index, comb(size, count))
            chosen[:, self.strata == stratum] = ranked_subsets(size, count, rank)
        return chosen.take(self.units, axis=1)


def ranked_subsets(size: int, count: int, ranks: np.ndarray) -> np.ndarray:
    """Mark the subsets of `count` out of `size` that have these ranks, as (len(ranks), size).

    Ranks are those of the combinatorial number system, so rank 0 is the first `count` elements.
    """
    if 2 * count > size:
        return ~ranked_subsets(size, size - count, ranks)[:, ::-1]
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


def count_matchings(n_treated: int, n_control: int) -> int:
    """Count the ways to give each cluster on the smaller side its own partner on the other."""
    return math.perm(max(n_treated, n_control), min(n_treated, n_control))


def choose_matchings(n_treated: int, n_control: int, most: int, seed: int) -> np.ndarray:
    """Return all matchings of treated with control clusters, or `most` drawn without replacement.

    A row holds the pairs of one matching, each as treated * n_control + control: Hagemann (2023),
    equations (3.5) and (3.6).
    """
    few, many = sorted((n_treated, n_control))
    if count_matchings(n_treated, n_control) <= most:
        partners = np.array(list(itertools.permutations(range(many), few)))
    else:
        distinct: dict[bytes, np.ndarray] = {}
        batch, drawn = max(1, min(most, 2**20 // many)), 0
        while len(distinct) < most:
            keys = uniforms(seed, "matchings", drawn, drawn + batch, many)
            for row in np.argsort(keys, axis=1)[:, :few].copy():
                distinct.setdefault(row.tobytes(), row)
            drawn += batch
        partners = np.array(list(distinct.values())[:most])
    if n_treated <= n_control:
        return np.arange(few) * n_control + partners
    return partners * n_control + np.arange(few)
