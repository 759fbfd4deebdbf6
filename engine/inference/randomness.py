"""Random numbers such that draw k depends on (seed, k) alone, however the draws are chunked."""

import zlib

import numpy as np


def uniforms(seed: int, purpose: str, start: int, stop: int, width: int) -> np.ndarray:
    """Return `width` uniforms on [0, 1) for each of draws `start` to `stop`.

    Each `purpose` has a stream of its own, in which draw k owns the k-th run of `width` numbers.
    """
    bits = np.random.PCG64DXSM([zlib.crc32(purpose.encode()), seed])
    bits.advance(int(start) * int(width))
    return np.random.Generator(bits).random((stop - start, width))


def generator(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """Return a generator for one draw that needs an unknown amount of randomness."""
    key = (zlib.crc32(purpose.encode()), *index)
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=key)))
