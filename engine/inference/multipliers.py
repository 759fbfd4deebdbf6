"""The wild bootstrap's multipliers. Every law has mean 0 and variance 1."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.specs.wild_bootstrap import Multipliers
from quantinfer.engine.inference.randomness import stream
from quantinfer.engine.inference.shared_draws import SharedUnits

_GOLDEN = (1 + np.sqrt(5)) / 2
# A law of two values: the chance of the second, and the values.
_TWO_VALUED = {
    "mammen": (_GOLDEN / np.sqrt(5), np.array([_GOLDEN, 1 - _GOLDEN])),
    "rademacher": (0.5, np.array([1.0, -1.0])),
}
_WEBB = np.array([-1, -1, -1, 1, 1, 1]) * np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5])
# Numbers are worked on this many at a time, so that they stay in cache.
_PIECE = 2**15
_PIECE_CLUSTERS = 2**9
# A bit that is set changes a sign, and the highest bit comes first.
_SIGNS_OF_BYTE = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


class TwoValuedDraws:
    """Draws `start` to `stop` of a law of two values, as a (B, C) matrix.

    They are drawn at first use, so never if a GPU draws them for itself. They take a byte each,
    because writing them out costs as much as drawing them.
    """

    def __init__(
        self,
        law: Multipliers,
        seed: int,
        start: int,
        stop: int,
        n_clusters: int,
        shared: SharedUnits | None = None,
    ) -> None:
        self.n_clusters, (self.chance, self.values) = n_clusters, _TWO_VALUED[law]
        self._law, self._seed, self._draws, self._shared = law, seed, range(start, stop), shared
        self._part_of: tuple[TwoValuedDraws, slice] | None = None

    def __len__(self) -> int:
        return len(self._draws)

    def __getitem__(self, draws: slice) -> Self:
        some = self._draws[draws]
        part = type(self)(self._law, self._seed, some.start, some.stop, self.n_clusters)
        part._part_of = self, draws
        return part

    @cached_property
    def second(self) -> np.ndarray:
        """Marks the multipliers that take the second value."""
        if self._part_of is not None:
            whole, draws = self._part_of
            return whole.second[draws]
        room = np.empty((len(self), self.n_clusters), bool)
        return _drawn(self._law, self._seed, self._draws.start, room, self._shared)

    def __matmul__(self, terms: Any) -> np.ndarray:
        """Multiply by a dense or sparse matrix with a row for each cluster."""
        count, n_clusters = self.second.shape
        width = min(n_clusters, max(_PIECE_CLUSTERS, _PIECE // max(count, 1)))
        sums, height = np.zeros((count, terms.shape[1])), _PIECE // width
        for left in range(0, n_clusters, width):
            some = terms if width == n_clusters else terms[left : left + width]
            for top in range(0, count, height):
                piece = self.second[top : top + height, left : left + width].astype(float)
                piece *= self.values[1] - self.values[0]
                piece += self.values[0]
                sums[top : top + height] += piece @ some
        return sums


class Packed(TwoValuedDraws):
    """Such draws from one stream, in its order, which a device can therefore make for itself."""

    def generator_state(self) -> tuple[int, int]:
        """Return the PCG64 state and increment from which a device can draw the same
        multipliers.
        """
        random = stream(self._seed, "multipliers", self._draws.start, self.n_clusters)
        words = random.bit_generator.state["state"]
        return words["state"], words["inc"]


def multipliers(
    law: Multipliers,
    seed: int,
    start: int,
    stop: int,
    n_clusters: int,
    shared: SharedUnits | None = None,
) -> np.ndarray:
    """Return one multiplier for each cluster in each of draws `start` to `stop`.

    With `shared`, a cluster has the same multipliers in all the members of a family.
    """
    drawn = packed_multipliers(law, seed, start, stop, n_clusters, shared)
    # Looking a value up is several times faster than branching on a random condition.
    return drawn.values.take(drawn.second) if isinstance(drawn, TwoValuedDraws) else drawn


def packed_multipliers(
    law: Multipliers,
    seed: int,
    start: int,
    stop: int,
    n_clusters: int,
    shared: SharedUnits | None = None,
) -> TwoValuedDraws | np.ndarray:
    """Return the same multipliers in `packed_bytes` each, for a caller that only takes products."""
    if shared is not None and shared.is_whole:
        shared = None
    if law not in _TWO_VALUED:
        return _drawn(law, seed, start, np.empty((stop - start, n_clusters)), shared)
    kind = Packed if shared is None else TwoValuedDraws
    return kind(law, seed, start, stop, n_clusters, shared)


def packed_bytes(law: Multipliers) -> int:
    """Return the bytes that one multiplier takes: 1 if the law has two values, and else 8."""
    return 1 if law in _TWO_VALUED else 8


def _drawn(
    law: Multipliers, seed: int, start: int, room: np.ndarray, shared: SharedUnits | None
) -> np.ndarray:
    """Fill `room` (B, C) with the multipliers from draw `start` on, or for a law of two values
    with marks of the second.
    """
    if shared is not None:
        for draws, block in shared.blocks(seed, "multipliers", start, start + len(room)):
            room[draws] = _from_uniforms(law, block)
        return room
    random = stream(seed, "multipliers", start, room.shape[1])
    uniforms = np.empty(min(_PIECE, room.size))
    for first in range(0, room.size, _PIECE):
        piece = room.reshape(-1)[first : first + _PIECE]
        piece[:] = _from_uniforms(law, random.random(out=uniforms[: piece.size]))
    return room


def _from_uniforms(law: Multipliers, u: np.ndarray) -> np.ndarray:
    """Turn uniforms into multipliers, or for a law of two values into flags of which is drawn."""
    match law:
        case "mammen" | "rademacher":
            return u < _TWO_VALUED[law][0]
        case "webb":
            return _WEBB.take((6 * u).astype(np.intp))
        case "normal":
            # A uniform can be exactly 0, whose normal quantile is infinite.
            return ndtri(np.maximum(u, 2.0**-54))
        case "exponential":
            return -np.log1p(-u) - 1


def sign_vectors(n_signs: int, start: int, stop: int, seed: int | None) -> np.ndarray:
    """Return sign changes as columns: all of them in order if there is no seed, else at random."""
    if seed is None:
        return 1.0 - 2.0 * ((np.arange(start, stop) >> np.arange(n_signs)[:, None]) & 1)
    width = -(-n_signs // 32)
    raw = stream(seed, "signs", start, width).bit_generator.random_raw((stop - start, width))
    # Each word's upper half, which is the first 32 bits of the uniform that it would make.
    octets = (raw >> 32).astype("<u4").view(np.uint8)[:, : -(-n_signs // 8)]
    signs = _SIGNS_OF_BYTE.take(octets, axis=0).reshape(stop - start, -1)[:, :n_signs]
    if start == 0:
        signs[0] = 1.0
    return signs.T
