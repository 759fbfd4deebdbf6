"""Random numbers such that draw k depends on (seed, k) alone, however the draws are chunked."""

import zlib

import numpy as np


def uniforms(seed: int, purpose: str, start: int, stop: int, width: int) -> np.ndarray:
    """Return `width` uniforms on [0, 1) for each of draws `start` to `stop`.

    Each `purpose` has a stream of its own, in which draw k owns the k-th run of `width` numbers.
    """
    return stream(seed, purpose, start, width).random((stop - start, width))


def stream(seed: int, purpose: str, start: int, width: int) -> np.random.Generator:
    """Return the generator whose next uniforms are those of draw `start` and the draws after it."""
    bits = np.random.PCG64DXSM([zlib.crc32(purpose.encode()), seed])
    bits.advance(int(start) * int(width))
    return np.random.Generator(bits)


def generator(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """Return a generator for one draw that needs an unknown amount of randomness."""
    key = (zlib.crc32(purpose.encode()), *index)
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=key)))
