"""Values that workers keep between calls: columns of datasets, and prepared jobs."""

import asyncio
import itertools
from collections.abc import Collection
from contextlib import suppress
from typing import Concatenate, Protocol

from quantinfer.workers.messages import (
    INLINE_BYTES,
    Delivery,
    Handle,
    NotHeld,
    P,
    Packed,
    Staged,
    Step,
    T,
)
from quantinfer.workers.scheduler import Scheduler

_numbers = itertools.count()


class Pool(Protocol):
    scheduler: Scheduler
    # How many bytes may stay staged for later jobs.
    cache_bytes: int

    def stage(self, value: object) -> Staged:
        """Copy a value to where workers can fetch it. This blocks, and any thread may call it."""


class Parcel:
    """A staged value, which each worker is sent once. Its key is never used for another."""

    def __init__(self, staged: Staged, size: int) -> None:
        self.key = str(next(_numbers))
        self.staged = staged
        self.size = size
        self.holders: set[Handle] = set()
        self.released = False

    def release(self) -> None:
        """Have the workers drop the value. From now on it is sent with each call that needs it."""
        self.released = True
        for worker in self.holders:
            worker.forget(self.key)
        self.holders.clear()


def stage_now(pool: Pool, value: object, size: int) -> Staged:
    """Stage a value, unless it is so small that it is better sent with each call."""
    return value if size <= INLINE_BYTES else pool.stage(value)


async def stage(pool: Pool, value: object, size: int) -> Staged:
    """The same, without holding up the event loop."""
    return value if size <= INLINE_BYTES else await asyncio.to_thread(pool.stage, value)


async def parcel_of(pool: Pool, packed: Packed) -> Parcel:
    return Parcel(await stage(pool, packed, packed.size), packed.size)


async def call_with(
    parcels: Collection[Parcel],
    worker: Handle,
    step: Step[Concatenate[Delivery, P], T],
    *arguments: P.args,
    **named: P.kwargs,
) -> T:
    """Run a step that needs some parcels. Only those that the worker lacks are sent."""
    lacking = {one.key: None if worker in one.holders else one.staged for one in parcels}
    for parcel in parcels:
        parcel.holders.add(worker)
    try:
        with suppress(NotHeld):
            return await worker.call(step, lacking, *arguments, **named)
        every = {one.key: one.staged for one in parcels}
        return await worker.call(step, every, *arguments, **named)
    finally:
        # The worker may have been told to forget one before this call gave it to it.
        for parcel in parcels:
            if parcel.released:
                parcel.holders.discard(worker)
                worker.forget(parcel.key)
