"""Changes of sign, listed or drawn."""

import numpy as np

from quantinfer.engine.inference.randomness import uniforms

# A bit that is set changes a sign, and the highest bit comes first.
_SIGNS_OF_BYTE = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


def sign_vectors(n_signs: int, start: int, stop: int, seed: int | None) -> np.ndarray:
    """Return sign changes as columns: all of them in order if there is no seed, else at random."""
    if seed is None:
        return 1.0 - 2.0 * ((np.arange(start, stop) >> np.arange(n_signs)[:, None]) & 1)
    words = uniforms(seed, "signs", start, stop, -(-n_signs // 32)) * 2.0**32
    octets = words.astype("<u4").view(np.uint8)[:, : -(-n_signs // 8)]
    signs = _SIGNS_OF_BYTE.take(octets, axis=0).reshape(stop - start, -1)[:, :n_signs]
    if start == 0:
        signs[0] = 1.0
    return signs.T
