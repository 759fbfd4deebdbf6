"""Datasets. Two owners who upload the same content share an id and nothing else."""

from typing import Any, NamedTuple

import sqlalchemy as sa

from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.errors import DatasetInUse
from quantinfer.service.store.retention import discard
from quantinfer.service.store.schema import datasets

# Long enough for whoever has just looked up a replaced blob to read it.
_REPLACED_SECONDS = 600


class StoredDataset(NamedTuple):
    id: str
    blob: str
    description: str
    created_at: float


_COLUMNS = [datasets.c[name] for name in StoredDataset._fields]


def _key(owner: str, dataset_id: str) -> Any:
    return (datasets.c.owner == owner) & (datasets.c.id == dataset_id)


class Datasets:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, owner: str, dataset_id: str, blob: str, description: str) -> StoredDataset:
        """A second upload replaces the first, as it may have been read with other options."""
        values = {"blob": blob, "description": description, "used_at": Now()}
        insert = self._database.upsert(datasets).values(
            owner=owner, id=dataset_id, created_at=Now(), **values
        )
        # On a conflict this locks the earlier row and returns it.
        locking = insert.on_conflict_do_update(
            index_elements=["owner", "id"], set_={"used_at": Now()}
        )
        with self._database.write() as connection:
            earlier = connection.execute(locking.returning(*_COLUMNS)).one()
            if earlier.blob != blob:
                connection.execute(datasets.update().where(_key(owner, dataset_id)).values(values))
                discard(self._database, connection, earlier.blob, _REPLACED_SECONDS)
        return StoredDataset(dataset_id, blob, description, earlier.created_at)

    def get(self, owner: str, dataset_id: str) -> StoredDataset | None:
        row = self._database.row(sa.select(*_COLUMNS).where(_key(owner, dataset_id)))
        return None if row is None else StoredDataset(*row)

    def page(self, owner: str, after: str | None, limit: int) -> list[StoredDataset]:
        query = sa.select(*_COLUMNS).where(datasets.c.owner == owner, datasets.c.id > (after or ""))
        rows = self._database.rows(query.order_by(datasets.c.id).limit(limit))
        return [StoredDataset(*row) for row in rows]

    def delete(self, owner: str, dataset_id: str) -> str | None:
        """Return the path of the dataset's blob, or None if there is no such dataset."""
        delete = datasets.delete().where(_key(owner, dataset_id)).returning(datasets.c.blob)
        try:
            with self._database.write() as connection:
                blob: str | None = connection.scalar(delete)
                if blob is not None:
                    discard(self._database, connection, blob)
                return blob
        except sa.exc.IntegrityError:
            raise DatasetInUse(
                "Unfinished jobs use this dataset. Wait for them, or cancel them."
            ) from None
