import io

import numpy as np
import pytest

from quantinfer.workers.parts import decode_part, encode_part


def test_a_part_survives_exactly():
    part = {
        "draws": np.array([[0.1, np.nan]]),
        "none": np.zeros((0, 3), bool),
        "text": np.array(["é"]),
    }
    decoded = decode_part(encode_part(part))
    assert decoded.keys() == part.keys()
    for name, array in part.items():
        np.testing.assert_array_equal(decoded[name], array, strict=True)


def test_a_checkpoint_is_never_unpickled():
    stored = io.BytesIO()
    np.savez(stored, objects=np.array([{}]))
    with pytest.raises(ValueError, match="allow_pickle"):
        decode_part(stored.getvalue())
