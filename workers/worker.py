"""What a worker does. It is sent all that it needs, so it has no use for a shared disk."""

import io
import json
import pickle
import tempfile
import time
from collections.abc import Iterator
from typing import IO

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import devices
from quantinfer.engine.data import load_table
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Part
from quantinfer.workers.messages import Chunk, Finished, NotHeld, Order, PackedJob
from quantinfer.workers.parts import decode_part, encode_part

# Beyond this, the prepared jobs that were used least recently are dropped and sent again.
_HELD_BYTES = 2**30
_SPOOL_MEMORY_BYTES = 2**20


class Worker:
    """Takes one call at a time, apart from `forget`, which may come from another thread."""

    def __init__(self) -> None:
        self._held: dict[str, tuple[job.PreparedJob, int]] = {}
        self._spools: dict[str, IO[bytes]] = {}

    def begin(self, order: Order, data: bytes | None, whole_steps: float) -> Finished | PackedJob:
        """Prepare a job, and run it too if it has at most `whole_steps` steps of work."""
        table = None if data is None else load_table(io.BytesIO(data))
        prepared = job.prepare(parse_spec(json.loads(order.spec)), table, order.limits)
        total, step = prepared.work
        whole = min(max(1, whole_steps * step), prepared.most_units)
        if total <= whole and not order.checkpoint_always:
            started = time.perf_counter()
            part = job.chunk(prepared, 0, total)
            return Finished(
                _json(job.finish(prepared, [part], time.perf_counter() - started)), total
            )
        parcel = pickle.dumps(prepared, pickle.HIGHEST_PROTOCOL)
        self._hold(order.key, prepared, len(parcel))
        return PackedJob(parcel, total, step, prepared.most_units)

    def chunk(self, key: str, parcel: bytes | None, start: int, stop: int) -> Chunk:
        prepared = self._open(key, parcel)
        started = time.perf_counter()
        part = job.chunk(prepared, start, stop)
        seconds = time.perf_counter() - started
        with devices.use(prepared.spec.device) as device:
            return Chunk(start, stop, encode_part(part), seconds, device)

    def spool(self, key: str, piece: bytes, first: bool) -> None:
        """Take a piece of the parts for `finish`. They wait on disk, so memory stays flat."""
        if first:
            self._spools[key] = tempfile.SpooledTemporaryFile(_SPOOL_MEMORY_BYTES)  # noqa: SIM115
        self._spools[key].write(piece)

    def finish(
        self, key: str, parcel: bytes | None, sizes: list[int], seconds: float, device: str
    ) -> bytes:
        prepared = self._open(key, parcel)
        file = self._spools.pop(key)

        def parts() -> Iterator[Part]:
            file.seek(0)
            for size in sizes:
                yield decode_part(file.read(size))

        with file:
            result = job.finish(prepared, parts(), seconds)
        result.provenance.device, result.provenance.solver = device, job.solver_name(device)
        return _json(result)

    def forget(self, key: str) -> None:
        self._held.pop(key, None)
        if spool := self._spools.pop(key, None):
            spool.close()

    def _open(self, key: str, parcel: bytes | None) -> job.PreparedJob:
        if (held := self._held.pop(key, None)) is None:
            if parcel is None:
                raise NotHeld(key)
            held = pickle.loads(parcel), len(parcel)
        self._hold(key, *held)
        return held[0]

    def _hold(self, key: str, prepared: job.PreparedJob, size: int) -> None:
        room = _HELD_BYTES - size
        for other, (_, other_size) in reversed(list(self._held.items())):
            room -= other_size
            if room < 0:
                self._held.pop(other, None)
        self._held[key] = prepared, size


def _json(result: Result) -> bytes:
    return result.model_dump_json().encode()
