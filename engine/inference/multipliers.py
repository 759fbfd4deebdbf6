"""The wild bootstrap's multipliers. Every law has mean 0 and variance 1."""

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.specs.wild_bootstrap import Multipliers
from quantinfer.engine.inference.randomness import stream

_GOLDEN = (1 + np.sqrt(5)) / 2
# Looking a value up is several times faster than branching on a random condition.
_MAMMEN, _RADEMACHER = np.array([_GOLDEN, 1 - _GOLDEN]), np.array([1.0, -1.0])
_WEBB = np.array([-1, -1, -1, 1, 1, 1]) * np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5])
# Uniforms become multipliers this many at a time, while they are still in cache.
_PIECE = 2**14


def multipliers(law: Multipliers, seed: int, start: int, stop: int, n_clusters: int) -> np.ndarray:
    """Return one multiplier for each cluster in each of draws `start` to `stop`."""
    random = stream(seed, "multipliers", start, n_clusters)
    drawn = np.empty((stop - start) * n_clusters)
    for first in range(0, drawn.size, _PIECE):
        piece = drawn[first : first + _PIECE]
        piece[:] = _from_uniforms(law, random.random(out=piece))
    return drawn.reshape(stop - start, n_clusters)


def _from_uniforms(law: Multipliers, u: np.ndarray) -> np.ndarray:
    match law:
        case "mammen":
            return _MAMMEN.take(u < _GOLDEN / np.sqrt(5))
        case "rademacher":
            return _RADEMACHER.take(u < 0.5)
        case "webb":
            return _WEBB.take((6 * u).astype(np.intp))
        case "normal":
            # A uniform can be exactly 0, whose normal quantile is infinite.
            return ndtri(np.maximum(u, 2.0**-54))
        case "exponential":
            return -np.log1p(-u) - 1
