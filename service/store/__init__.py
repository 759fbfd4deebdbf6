"""The record of datasets, jobs and their owners: rows in a database, and bytes in a blob store."""

from typing import Self

from quantinfer.service.settings import Settings
from quantinfer.service.store.accounts import Accounts
from quantinfer.service.store.batches import Batches
from quantinfer.service.store.blobs import Blobs
from quantinfer.service.store.database import Database
from quantinfer.service.store.datasets import Datasets
from quantinfer.service.store.dispatchers import Dispatchers
from quantinfer.service.store.events import Events
from quantinfer.service.store.jobs import Jobs
from quantinfer.service.store.keys import Keys
from quantinfer.service.store.leases import Leases
from quantinfer.service.store.quota import Quota
from quantinfer.service.store.retention import Retention
from quantinfer.service.store.submissions import Submissions
from quantinfer.service.store.sweep import Sweep


class Store:
    """Safe to use from many threads and processes. Every method blocks."""

    def __init__(self, settings: Settings) -> None:
        self.database = Database(
            settings.database_url or f"sqlite:///{settings.data_dir / 'quantinfer.db'}",
            settings.lease_seconds,
        )
        self.signals = self.database.signals
        self.blobs = Blobs(settings.blob_url or str(settings.data_dir / "blobs"))
        self.quota = Quota(self.database, settings.max_stored_bytes_per_owner)
        self.datasets = Datasets(self.database, self.quota)
        self.jobs = Jobs(self.database)
        self.batches = Batches(self.database)
        self.submissions = Submissions(self.database, self.quota, settings)
        self.events = Events(self.database)
        self.accounts = Accounts(self.database, self.quota)
        self.leases = Leases(self.database, settings)
        self.dispatchers = Dispatchers(self.database, settings)
        self.keys = Keys(self.database)
        self.retention = Retention(self.database, self.blobs)
        self.sweep = Sweep(self.database, self.blobs)

    @classmethod
    def open(cls, settings: Settings) -> Self:
        """Create the store, or bring its schema up to date."""
        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        store = cls(settings)
        store.database.migrate()
        return store

    def close(self) -> None:
        self.database.close()
