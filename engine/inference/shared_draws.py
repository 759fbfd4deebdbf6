"""Random numbers that the members of a family share, by cluster or, with no clusters, by row.

Clusters that lie in several subgroups take their numbers from one common stream, as do all the
clusters of a job with no subgroups. Each subgroup has a further stream for the clusters that are
its own. So a cluster has the same number in every member, whichever others a member lacks, and no
member draws numbers for another subgroup's own clusters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quantinfer.engine.inference.randomness import generator, stream

# Numbers are drawn this many at a time, so that they stay in cache.
_PIECE = 2**15


class SharedUnits(NamedTuple):
    """Where one member's C clusters are among a draw's common numbers and its subgroup's own.

    With two dimensions of clusters, `places` holds those of the first and then of the second.
    """

    places: np.ndarray  # (C,); the own numbers follow the common ones
    n_common: int
    n_own: int
    subgroup: int

    @property
    def is_whole(self) -> bool:
        """Whether the member takes the common stream as it comes, as a job of its own would."""
        return self.n_own == 0 and np.array_equal(self.places, np.arange(self.n_common))

    def uniforms(self, seed: int, purpose: str, start: int, stop: int) -> np.ndarray:
        """Return each cluster's uniform (B, C) in draws `start` to `stop`."""
        found = np.empty((stop - start, self.places.size))
        for draws, block in self.blocks(seed, purpose, start, stop):
            found[draws] = block
        return found

    def blocks(
        self, seed: int, purpose: str, start: int, stop: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the same uniforms a few draws at a time, with those draws counted from `start`."""
        streams = [(stream(seed, name, start, width), width) for name, width in self._of(purpose)]
        step = max(1, _PIECE // (self.n_common + self.n_own))
        for first in range(0, stop - start, step):
            count = min(step, stop - start - first)
            drawn = [random.random((count, width)) for random, width in streams]
            joined = np.hstack(drawn) if len(drawn) > 1 else drawn[0]
            yield slice(first, first + count), joined.take(self.places, axis=1)

    def fresh(self, seed: int, purpose: str, *index: int) -> np.ndarray:
        """Return each cluster's uniform (C,) in one further draw, which `index` names."""
        drawn = [generator(seed, name, *index).random(width) for name, width in self._of(purpose)]
        return np.concatenate(drawn)[self.places]

    def folded(self, most: int) -> tuple["SharedUnits", np.ndarray]:
        """Wrap each stream round after `most` numbers, so that several clusters take the same one.

        Return the numbers that are in use, and each cluster's position among them.
        """
        n_common, n_own = min(self.n_common, most), min(self.n_own, most)
        own = n_common + (self.places - self.n_common) % most
        wrapped = np.where(self.places < self.n_common, self.places % most, own)
        used, index = np.unique(wrapped, return_inverse=True)
        return SharedUnits(used, n_common, n_own, self.subgroup), index

    def _of(self, purpose: str) -> list[tuple[str, int]]:
        """Name the streams that are in use, each with the numbers that a draw takes from it."""
        both = (purpose, self.n_common), (f"{purpose} of subgroup {self.subgroup}", self.n_own)
        return [(name, width) for name, width in both if width]
