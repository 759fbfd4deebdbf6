import zlib

import numpy as np
import pytest

from quantinfer.engine.inference.randomness import generator, stream


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1, 2**32, 2**53 - 1, 2**130 + 5])
def test_streams_are_seeded_as_numpy_would_seed_them(seed):
    purpose = zlib.crc32(b"data")
    for index in ((), (0,), (3, 2**40)):
        sequence = np.random.SeedSequence(seed, spawn_key=(purpose, *index))
        state = generator(seed, "data", *index).bit_generator.state
        assert state == np.random.PCG64DXSM(sequence).state
    state = stream(seed, "data", 0, 1).bit_generator.state
    assert state == np.random.PCG64DXSM([purpose, seed]).state
