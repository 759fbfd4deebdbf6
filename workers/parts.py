"""A chunk's outcome as bytes. It is stored, so it is read back without pickle."""

import io

import numpy as np

from quantinfer.engine.jobs.protocol import Part


def encode_part(part: Part) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **part)
    return buffer.getvalue()


def decode_part(content: bytes) -> Part:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)
