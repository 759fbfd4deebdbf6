"""Datasets. Two owners who upload the same content share an id and nothing else."""

from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.errors import DatasetInUse
from quantinfer.service.store.quota import Quota
from quantinfer.service.store.retention import discard
from quantinfer.service.store.schema import datasets

# Long enough for whoever has just looked up a replaced blob to read it.
_REPLACED_SECONDS = 600


class NewDataset(NamedTuple):
    id: str
    blob: str
    description: str
    size: int


class StoredDataset(NamedTuple):
    id: str
    blob: str
    description: str
    created_at: float


_COLUMNS = [datasets.c[name] for name in StoredDataset._fields]


def _key(owner: str, dataset_id: str) -> Any:
    return (datasets.c.owner == owner) & (datasets.c.id == dataset_id)


class Datasets:
    def __init__(self, database: Database, quota: Quota) -> None:
        self._database = database
        self._quota = quota

    def add(self, owner: str, new: NewDataset) -> StoredDataset:
        """A second upload replaces the first, as it may have been read with other options."""
        values, this = new._asdict() | {"used_at": Now()}, _key(owner, new.id)
        insert = self._database.upsert(datasets).values(owner=owner, created_at=Now(), **values)
        # On a conflict this locks the earlier row.
        locking = insert.on_conflict_do_update(
            index_elements=["owner", "id"], set_={"used_at": Now()}
        )
        with self._database.write() as connection:
            connection.execute(locking)
            earlier = connection.execute(sa.select(datasets).where(this)).one()
            if earlier.blob != new.blob:
                connection.execute(datasets.update().where(this).values(values))
                discard(self._database, connection, [earlier.blob], _REPLACED_SECONDS)
            # Clients upload before each job, so a repeat must pass even when the quota is full.
            if earlier.blob == new.blob or new.size > (earlier.size or 0):
                self._quota.enforce(connection, owner)
        return StoredDataset(new.id, new.blob, new.description, earlier.created_at)

    def get(self, owner: str, dataset_id: str) -> StoredDataset | None:
        row = self._database.row(sa.select(*_COLUMNS).where(_key(owner, dataset_id)))
        return None if row is None else StoredDataset(*row)

    def page(self, owner: str, after: str | None, limit: int) -> list[StoredDataset]:
        query = sa.select(*_COLUMNS).where(datasets.c.owner == owner, datasets.c.id > (after or ""))
        rows = self._database.rows(query.order_by(datasets.c.id).limit(limit))
        return [StoredDataset(*row) for row in rows]

    def delete(self, owner: str, dataset_id: str) -> str | None:
        """Return the path of the dataset's blob, or None if there is no such dataset."""
        this = _key(owner, dataset_id)
        locking = sa.select(datasets.c.blob).where(this).with_for_update()
        try:
            with self._database.write() as connection:
                blob: str | None = connection.scalar(locking)
                if blob is not None:
                    connection.execute(datasets.delete().where(this))
                    discard(self._database, connection, [blob])
                return blob
        except sa.exc.IntegrityError:
            raise DatasetInUse(
                "Unfinished jobs use this dataset. Wait for them, or cancel them."
            ) from None
