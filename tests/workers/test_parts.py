import numpy as np
import pytest

from quantinfer.workers.parts import decode_parts, encode_part

PART = {
    "draws": np.array([[0.1, np.nan]]),
    "none": np.zeros((0, 3), bool),
    "text": np.array(["é"]),
    "odd length": np.array([True, False, True]),
    "strided": np.arange(12).reshape(3, 4).T[::2],
    "scalar": np.array(2.5),
}


def test_joined_parts_survive_exactly():
    decoded = list(decode_parts(np.concatenate([encode_part(PART), encode_part(PART)])))
    assert len(decoded) == 2
    for part in decoded:
        assert part.keys() == PART.keys()
        for name, array in PART.items():
            np.testing.assert_array_equal(part[name], array, strict=True)
            assert part[name].flags.aligned


def test_a_part_that_is_cut_short_is_not_read():
    with pytest.raises(ValueError, match="buffer is smaller"):
        list(decode_parts(encode_part(PART)[:-8]))


def test_a_part_holds_no_objects():
    with pytest.raises(TypeError):
        encode_part({"objects": np.array([{}])})
