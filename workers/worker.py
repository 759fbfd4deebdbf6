"""What a worker does. It is sent all that it needs, so it has no use for a shared disk."""

import heapq
import json
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import devices
from quantinfer.engine.data import Column, Table
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.pieces import Divided, Division, PieceDone
from quantinfer.workers.faults import diagnose
from quantinfer.workers.messages import (
    Bundle,
    Chunk,
    Delivery,
    Failed,
    Finished,
    LacksColumn,
    NotHeld,
    Order,
    Outcomes,
    Packed,
    PackedJob,
    Piece,
    Replay,
    Staged,
    TableKeys,
    ToShare,
    WorkerLost,
)
from quantinfer.workers.parts import Encoded, decode_parts, encode_part
from quantinfer.workers.recent import Recent

# Beyond this, the parcels that were used least recently are dropped and sent again.
_HELD_BYTES = 2**30

Outcome = TypeVar("Outcome", bound=Finished | PackedJob | Chunk)


@dataclass
class _Group:
    """The jobs of one call to `begin`, named by the first."""

    name: str
    running: str | None = None
    outcomes: Outcomes = field(default_factory=dict)
    recalled: bool = False


class Worker:
    """Takes one call at a time, apart from `forget` and `recall`, which come from other threads."""

    def __init__(self, fetch: Callable[[Staged], Any]) -> None:
        """`fetch` gives the value that the dispatcher staged."""
        self._fetch = fetch
        self._held: Recent[str, Any] = Recent(_HELD_BYTES)
        self._group: _Group | None = None
        self._group_lock = threading.Lock()

    def begin(
        self,
        delivery: Delivery,
        orders: list[Order],
        limits: Limits,
        whole_steps: float,
        seconds: float,
    ) -> Outcomes:
        """Prepare jobs in turn, and run each too if it has at most `whole_steps` steps of work.

        No job but the first is started once `seconds` have passed.
        """
        deadline, group = time.perf_counter() + seconds, _Group(orders[0].key)
        parcels, self._group = self._receive(delivery), group
        try:
            for order in orders:
                with self._group_lock:
                    if group.outcomes and (group.recalled or time.perf_counter() > deadline):
                        break
                    group.running = order.key
                started = time.process_time()
                try:
                    step = partial(_begin, order, parcels, limits, whole_steps)
                    group.outcomes[order.key] = self._run(step, order.replay)
                except Exception as error:
                    if isinstance(fault := diagnose(error), WorkerLost):
                        raise fault from None
                    group.outcomes[order.key] = Failed(fault, time.process_time() - started)
        finally:
            self._group = None
        return group.outcomes

    def recall(self, name: str) -> tuple[Outcomes, str] | None:
        """Have `begin` start no more jobs. Return the outcomes so far, and the job under way.

        None if the call whose first job is `name` is not running.
        """
        with self._group_lock:
            group = self._group
            if group is None or group.name != name or group.running is None:
                return None
            group.recalled = True
            return dict(group.outcomes), group.running

    def chunk(
        self, delivery: Delivery, start: int, stop: int, replay: Replay
    ) -> Chunk | ToShare | Piece:
        [prepared] = self._receive(delivery).values()
        return self._run(partial(_chunk, prepared, start, stop, prepared.spec.device), replay)

    def chunk_on_gpu(
        self, delivery: Delivery, start: int, stop: int, replay: Replay
    ) -> Chunk | ToShare | Piece:
        """Do as `chunk` on this worker's GPU, which the device "auto" alone does not use."""
        [prepared] = self._receive(delivery).values()
        return self._run(partial(_chunk, prepared, start, stop, "gpu"), replay)

    def fold(self, delivery: Delivery, parts: list[Encoded]) -> Encoded:
        [prepared] = self._receive(delivery).values()
        return encode_part(job.fold(prepared, _decoded(parts)))

    def finish(
        self, delivery: Delivery, bundles: list[Bundle], seconds: float, device: str, replay: Replay
    ) -> Finished | ToShare | Piece:
        [prepared] = self._receive(delivery).values()

        def step() -> Finished:
            result = job.finish(prepared, self._parts(bundles, prepared.work.total), seconds)
            result.provenance.device, result.provenance.solver = device, job.solver_name(device)
            return Finished(_json(result), prepared.work.total)

        return self._run(step, replay)

    def forget(self, keys: list[str]) -> None:
        for key in keys:
            self._held.drop(key)

    def _run(self, step: Callable[[], Outcome], replay: Replay) -> Outcome | ToShare | Piece:
        """Run a step to its end, to a call that is too long, or for one piece of such a call."""
        known = {
            call: [self._fetch(piece).packed.unpack() for piece in pieces]
            for call, pieces in replay.known.items()
        }
        started, cpu_started = time.perf_counter(), time.process_time()
        outcome: Any
        try:
            outcome = Division(replay.longest, known, replay.wanted).run(step)
        except Divided as divided:
            outcome = ToShare(divided.call, divided.least_seconds)
        except PieceDone as done:
            outcome = Piece(Packed.of(done.value), time.perf_counter() - started)
        return outcome._replace(cpu_seconds=time.process_time() - cpu_started)

    def _receive(self, delivery: Delivery) -> dict[str, Any]:
        """Return the value of each parcel, and keep those that are new for later calls."""
        values = {key: self._held.get(key) for key in delivery}
        for key, staged in delivery.items():
            if values[key] is None:
                if staged is None:
                    raise NotHeld(key)
                packed = self._fetch(staged)
                values[key] = packed.unpack()
                self._held.put(key, values[key], packed.size)
        return values

    def _parts(self, bundles: list[Bundle], total: int) -> Iterator[Part]:
        """Yield the parts of all `total` units, in order."""
        reached = 0
        for chunk in self._in_order(bundles):
            if chunk.start != reached:
                break
            yield from _decoded(chunk.parts)
            reached = chunk.stop
        else:
            if reached == total:
                return
        # A draw that is missing or doubled would give a wrong p-value and no other sign.
        raise RuntimeError(f"The chunks have a gap or an overlap at unit {reached}.")

    def _in_order(self, bundles: list[Bundle]) -> Iterator[Chunk]:
        """Yield the chunks by their starts. A bundle is fetched only when it is due."""
        fetched: list[tuple[int, int, Chunk]] = []
        for bundle in sorted(bundles, key=lambda one: one.start):
            while fetched and fetched[0][0] < bundle.start:
                yield heapq.heappop(fetched)[-1]
            chunks = self._fetch(bundle.staged)
            for chunk in [chunks] if isinstance(chunks, Chunk) else chunks:
                heapq.heappush(fetched, (chunk.start, id(chunk), chunk))
        while fetched:
            yield heapq.heappop(fetched)[-1]


def _begin(
    order: Order, parcels: dict[str, Any], limits: Limits, whole_steps: float
) -> Finished | PackedJob:
    table = None if order.table is None else _table(order.table, parcels)
    prepared = job.prepare(parse_spec(json.loads(order.spec)), table, limits)
    (total, step), folds = prepared.work, job.folds(prepared)
    # Routes read a job's parts from its checkpoints, which a job that is run whole has none of.
    is_read = folds or prepared.spec.keeps_parts
    if is_read or total > min(max(1, whole_steps * step), prepared.most_units):
        return PackedJob(Packed.of(prepared), total, step, prepared.most_units, folds, is_read)
    started = time.perf_counter()
    part = job.chunk(prepared, 0, total)
    return Finished(_json(job.finish(prepared, [part], time.perf_counter() - started)), total)


def _chunk(prepared: job.PreparedJob, start: int, stop: int, device: str) -> Chunk:
    started = time.perf_counter()
    part, records = job.chunk(prepared, start, stop, device), []
    if job.folds(prepared):
        records = [encode_part(part)] if prepared.spec.keeps_parts else []
        part = job.fold(prepared, [part])
    seconds = time.perf_counter() - started
    with devices.use(device) as name:
        return Chunk(start, stop, [encode_part(part)], records, seconds, name)


def _table(keys: TableKeys, parcels: dict[str, Any]) -> Table:
    def column(position: int) -> Column:
        if position not in keys.columns:
            raise LacksColumn
        return parcels[keys.columns[position]]

    return parcels[keys.outline].table(column)


def _decoded(parts: Iterable[Encoded]) -> Iterator[Part]:
    for encoded in parts:
        yield from decode_parts(encoded)


def _json(result: Result) -> bytes:
    return result.model_dump_json().encode()
