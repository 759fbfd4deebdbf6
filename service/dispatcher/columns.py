"""The columns of datasets, staged in Ray's object store for all the jobs that read them."""

import asyncio
from collections.abc import Iterable
from weakref import WeakValueDictionary

from quantinfer.engine.data.storage import StoredTable
from quantinfer.service.store.blobs import Blobs
from quantinfer.workers.messages import Packed
from quantinfer.workers.parcels import Parcel, Pool, stage_now
from quantinfer.workers.recent import Recent
from quantinfer.workers.runner import TableParcels

# Also so that a deleted dataset does not stay for long.
_UNUSED_SECONDS = 300.0
# Each reader holds one column in this process, and only until it is staged.
_READERS = 8
# Stands for a table's outline among the positions of its columns.
_OUTLINE = -1


class Columns:
    """Kept by blob, which is an owner's own and never changes."""

    def __init__(self, blobs: Blobs, pool: Pool) -> None:
        self._blobs = blobs
        self._pool = pool
        self._staged: Recent[tuple[str, int], Parcel] = Recent(pool.cache_bytes, Parcel.release)
        self._reading: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._readers = asyncio.Semaphore(_READERS)

    async def shared(self, blob: str, positions: list[int] | None) -> TableParcels:
        """Return some columns of a dataset, or all, and keep them for later jobs."""
        if table := self._whole_in_cache(blob, positions):
            return table
        # Jobs that come together wait here for the first to read what they all need.
        async with self._reading.setdefault(blob, asyncio.Lock()):
            return self._whole_in_cache(blob, positions) or await self._completed(blob, positions)

    async def private(self, blob: str, positions: list[int] | None) -> TableParcels:
        """Return columns of one job's inline data. The caller releases them."""
        return _table(await self._read(blob, positions, {}))

    def drop_unused(self) -> None:
        self._staged.drop_unused(_UNUSED_SECONDS)

    def _known(self, blob: str, positions: Iterable[int]) -> dict[int, Parcel]:
        found = ((one, self._staged.get((blob, one))) for one in (_OUTLINE, *positions))
        return {position: parcel for position, parcel in found if parcel}

    def _whole_in_cache(self, blob: str, positions: list[int] | None) -> TableParcels | None:
        """Return some columns if none is missing. Only the blob says which are all of them."""
        if positions is None:
            return None
        known = self._known(blob, positions)
        return _table(known) if known.keys() >= {_OUTLINE, *positions} else None

    async def _completed(self, blob: str, positions: list[int] | None) -> TableParcels:
        known = await self._read(blob, positions, self._known(blob, positions or ()))
        for position, parcel in known.items():
            if self._staged.get((blob, position)) is not parcel:
                self._staged.put((blob, position), parcel, parcel.size)
        return _table(known)

    async def _read(
        self, blob: str, positions: list[int] | None, known: dict[int, Parcel]
    ) -> dict[int, Parcel]:
        """Return the parcels of an outline and of columns, reading those that are not `known`."""

        def parcel(value: object) -> Parcel:
            packed = Packed.of(value)
            return Parcel(stage_now(self._pool, packed, packed.size), packed.size)

        def read() -> dict[int, Parcel]:
            stored = StoredTable(self._blobs.open(blob))
            parcels = {_OUTLINE: known.get(_OUTLINE) or parcel(stored.outline)}
            for position in stored.outline.positions.values() if positions is None else positions:
                parcels[position] = known.get(position) or parcel(stored.column(position))
            return parcels

        async with self._readers:
            return await asyncio.to_thread(read)


def _table(parcels: dict[int, Parcel]) -> TableParcels:
    return TableParcels(parcels.pop(_OUTLINE), parcels)
