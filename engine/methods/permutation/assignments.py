"""The ways in which treatment could have been assigned: as many units of each stratum."""

from math import comb, lgamma, log, prod
from typing import NamedTuple

import numpy as np

from quantinfer.engine.inference.randomness import uniforms
from quantinfer.engine.inference.subsets import choose_within, subsets


class Assignments(NamedTuple):
    """Units are rows or clusters. `units` maps rows to them; the other arrays are per unit."""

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

    def drawn(self, seed: int, purpose: str, start: int, stop: int) -> np.ndarray:
        """Return random assignments `start` to `stop` of the rows, as (B, n) booleans."""
        keys = uniforms(seed, purpose, start, stop, self.strata.size)
        return choose_within(keys, self.strata, self.counts()[1]).take(self.units, axis=1)

    def enumerated(self, start: int, stop: int) -> np.ndarray:
        """Return assignments `start` to `stop` of the rows, out of all that there are."""
        sizes, treated = self.counts()
        chosen = np.tile(self.treated, (stop - start, 1))
        index = np.arange(start, stop)
        for stratum in np.flatnonzero((treated > 0) & (treated < sizes)):
            size, count = int(sizes[stratum]), int(treated[stratum])
            index, rank = np.divmod(index, comb(size, count))
            chosen[:, self.strata == stratum] = subsets(size, count, rank)
        return chosen.take(self.units, axis=1)
