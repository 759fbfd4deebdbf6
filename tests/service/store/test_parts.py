import io

import numpy as np
import pytest

from quantinfer.service.store.blobs import Blobs
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.service.store.parts import read_chunk, read_parts, write_checkpoint
from quantinfer.workers.messages import Chunk
from quantinfer.workers.parts import decode_parts, encode_part


def encoded(*values):
    return [encode_part({"value": np.array([value])}) for value in values]


def values(parts):
    return [part["value"].item() for part in parts]


@pytest.mark.parametrize(("records", "as_computed"), [([], [1, 2]), ([3, 4, 5], [3, 4, 5])])
def test_a_checkpoint_gives_back_its_parts_and_its_records(tmp_path, records, as_computed):
    blobs = Blobs(str(tmp_path))
    row = write_checkpoint(blobs, "one", Chunk(2, 5, encoded(1, 2), encoded(*records), 1.5, "cpu"))
    assert row.size == (tmp_path / "one").stat().st_size
    assert values(read_parts(blobs, row, as_computed=False)) == [1, 2]
    assert values(read_parts(blobs, row, as_computed=True)) == as_computed
    start, stop, [parts], kept, seconds, device, *_ = read_chunk(blobs, row)
    assert (start, stop, kept, seconds, device) == (2, 5, [], 1.5, "cpu")
    assert values(decode_parts(parts)) == [1, 2]


def test_a_changed_bit_is_found(tmp_path):
    blobs = Blobs(str(tmp_path))
    row = write_checkpoint(blobs, "one", Chunk(0, 1, encoded(1), [], 1.0, "cpu"))
    content = bytearray((tmp_path / "one").read_bytes())
    content[-6] ^= 1
    (tmp_path / "one").write_bytes(content)
    with pytest.raises(FileNotFoundError, match="damaged"):
        read_chunk(blobs, row)


def test_an_old_checkpoint_is_never_unpickled(tmp_path):
    blobs, stored = Blobs(str(tmp_path)), io.BytesIO()
    np.savez(stored, objects=np.array([{}]))
    blobs.write("old.npz", stored.getvalue())
    with pytest.raises(ValueError, match="allow_pickle"):
        read_chunk(blobs, Checkpoint(0, 1, "old.npz", 1, 1.0, "cpu"))
