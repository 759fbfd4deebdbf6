"""Checkpoints in the blob store.

A checkpoint's blob holds the parts that the job's last step reads. If those are a study's summary,
the records of its replications follow, from the byte `records_at`. Each of the two sections ends
with its CRC-32.
"""

import io
import zlib
from collections.abc import Iterator

import numpy as np

from quantinfer.engine.jobs.protocol import Part
from quantinfer.service.store.blobs import Blobs
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.workers.messages import Chunk
from quantinfer.workers.parts import Encoded, decode_parts, encode_part

_CHECKSUM_BYTES = 4


def write_checkpoint(blobs: Blobs, blob: str, chunk: Chunk) -> Checkpoint:
    """Store a chunk, and return the row that points to it."""
    sections = [chunk.parts, chunk.records] if chunk.records else [chunk.parts]
    ends = []
    with blobs.create(blob) as file:
        for section in sections:
            checksum = 0
            for encoded in section:
                file.write(encoded.data)
                checksum = zlib.crc32(encoded.data, checksum)
            file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))
            ends.append(file.tell())
    records_at = ends[0] if chunk.records else None
    return Checkpoint(
        chunk.start, chunk.stop, blob, ends[-1], chunk.seconds, chunk.device, records_at
    )


def read_chunk(blobs: Blobs, checkpoint: Checkpoint) -> Chunk:
    """Read back a checkpoint without its records."""
    parts = _read_section(blobs, checkpoint.blob, 0, checkpoint.records_at)
    start, stop = checkpoint.start, checkpoint.stop
    return Chunk(start, stop, [parts], [], checkpoint.seconds, checkpoint.device)


def read_parts(blobs: Blobs, checkpoint: Checkpoint, as_computed: bool) -> Iterator[Part]:
    """Yield what the last step reads of a checkpoint, or the parts `as_computed`, not folded."""
    if as_computed:
        return decode_parts(_read_section(blobs, checkpoint.blob, checkpoint.records_at or 0, None))
    return decode_parts(_read_section(blobs, checkpoint.blob, 0, checkpoint.records_at))


def _read_section(blobs: Blobs, blob: str, start: int, stop: int | None) -> Encoded:
    content = blobs.read(blob, start, stop)
    # Up to release 0.4.0, a checkpoint was one part in NumPy's own format.
    if blob.endswith(".npz"):
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return encode_part(dict(arrays))
    encoded = np.frombuffer(content, np.uint8)[:-_CHECKSUM_BYTES]
    if zlib.crc32(encoded.data).to_bytes(_CHECKSUM_BYTES, "little") != content[-_CHECKSUM_BYTES:]:
        raise FileNotFoundError(f"The checkpoint {blob} is damaged.")
    return encoded
