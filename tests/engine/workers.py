"""A job's steps as the service's workers take them, in the test's own process."""

import pickle
from unittest import mock

from quantinfer.engine import pieces
from quantinfer.engine.pieces import Divided, Division, PieceDone
from quantinfer.workers.parts import decode_parts, encode_part


def read_only_copy(value):
    """Every array of the copy is read-only, as the large ones are on a worker."""
    buffers = []
    pickled = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(pickled, buffers=[bytes(buffer.raw()) for buffer in buffers])


def stored(part):
    return next(decode_parts(encode_part(part)))


def in_halves(step, shared=None, most=3):
    """Run a step with its first calls of `in_pieces` shared out, and note those in `shared`."""
    known = {}
    while True:
        with mock.patch.object(pieces, "_WORTHWHILE", 0 if len(known) < most else 1e99):
            try:
                return Division(0, known).run(step)
            except Divided as divided:
                call = divided.call
        spans = slice(0, call.total // 2), slice(call.total // 2, call.total)
        known[call] = [_piece(step, Division(0, known, (call, span))) for span in spans]
        if shared is not None:
            shared.append(call.task)


def _piece(step, division):
    try:
        division.run(step)
    except PieceDone as done:
        return read_only_copy(done.value)
    raise AssertionError("The step ran past the piece that was wanted.")
