"""A chunk's outcome as bytes. It is stored, so it is read back without pickle.

A part is the length of its header in 8 bytes, a JSON header with the name, type and shape of each
array, and the arrays, each padded to a multiple of 8 bytes. So several parts can be joined, and an
array is read where it lies, with no copy.
"""

import json
import math
from collections.abc import Iterator

import numpy as np

from quantinfer.engine.jobs.protocol import Part

# One or more encoded parts, as an array of uint8. Ray passes arrays on without copying them.
Encoded = np.ndarray

_WORD = 8


def encode_part(part: Part) -> Encoded:
    arrays = {name: np.asarray(array, order="C") for name, array in part.items()}
    layout = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    header = json.dumps(layout).encode()
    header = header.ljust(_padded(len(header)))
    pieces = [np.frombuffer(len(header).to_bytes(_WORD, "little") + header, np.uint8)]
    for array in arrays.values():
        padding = np.zeros(_padded(array.nbytes) - array.nbytes, np.uint8)
        pieces += [array.reshape(-1).view(np.uint8), padding]
    return np.concatenate(pieces)


def decode_parts(encoded: Encoded) -> Iterator[Part]:
    """Yield each part. Its arrays are read-only views of `encoded`."""
    content, at = encoded.data.toreadonly(), 0
    while at < len(content):
        length = int.from_bytes(content[at : at + _WORD], "little")
        layout = json.loads(bytes(content[at + _WORD : at + _WORD + length]))
        at += _WORD + length
        part = {}
        for name, dtype, shape in layout:
            part[name] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape)
            at += _padded(part[name].nbytes)
        yield part


def _padded(size: int) -> int:
    return size + -size % _WORD
