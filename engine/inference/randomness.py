"""Random numbers such that draw k depends on (seed, k) alone, however the draws are chunked."""

import zlib
from collections.abc import Iterable

import numpy as np


def uniforms(seed: int, purpose: str, start: int, stop: int, width: int) -> np.ndarray:
    """Return `width` uniforms on [0, 1) for each of draws `start` to `stop`.

    Each `purpose` has a stream of its own, in which draw k owns the k-th run of `width` numbers.
    """
    return stream(seed, purpose, start, width).random((stop - start, width))


def stream(seed: int, purpose: str, start: int, width: int) -> np.random.Generator:
    """Return the generator whose next uniforms are those of draw `start` and the draws after it."""
    bits = np.random.PCG64DXSM(_words([zlib.crc32(purpose.encode()), seed]))
    if start:
        bits.advance(int(start) * int(width))
    return np.random.Generator(bits)


def generator(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """Return a generator for one draw that needs an unknown amount of randomness."""
    # This is the entropy of SeedSequence(seed, spawn_key=key), which fills the seed up to 4 words.
    own = _words([seed]).tolist()
    entropy = _words([*own, *[0] * (4 - len(own)), zlib.crc32(purpose.encode()), *index])
    return np.random.Generator(np.random.PCG64DXSM(entropy))


def _words(numbers: Iterable[int]) -> np.ndarray:
    """Cut whole numbers into 32-bit words, the lowest first, as NumPy would more slowly."""
    words = []
    for number in numbers:
        while number >= 2**32:
            number, low = divmod(number, 2**32)
            words.append(low)
        words.append(number)
    return np.array(words, np.uint32)
