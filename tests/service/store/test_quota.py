from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from quantinfer.service.store.datasets import NewDataset
from quantinfer.service.store.errors import QuotaExceeded
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.service.store.submissions import Idempotency, NewJob, new_job_id
from tests.service.store.samples import claim, succeed


@pytest.fixture
def store(open_store):
    return open_store(max_stored_bytes_per_owner=100)


def upload(store, size, name=None, owner="ann"):
    store.datasets.add(owner, NewDataset(name or new_job_id(), new_job_id(), "{}", size))


def submit(store, size, key=None):
    new = NewJob(new_job_id(), "fit", "auto", "{}", None, "inline", size)
    return store.submissions.add_jobs("ann", [new], key)[0].id


@pytest.mark.parametrize(("keeps_parts", "kept"), [(False, 0), (True, 4)])
def test_all_that_an_owner_keeps_counts_until_it_is_gone(store, keeps_parts, kept):
    upload(store, 1, "data")
    job_id = submit(store, 2)
    held = claim(store)
    store.leases.size(held, 10, "1", keeps_parts)
    store.leases.checkpoint(held, Checkpoint(0, 10, "part", 4, 1.0, "cpu"), 10)
    assert (store.quota.used("ann"), store.quota.used("bob")) == (1 + 2 + 4, 0)
    succeed(store, held, "result", 8, 10)
    assert store.quota.used("ann") == 1 + kept + 8
    store.jobs.delete("ann", job_id)
    store.datasets.delete("ann", "data")
    assert store.quota.used("ann") == 0


def test_a_full_quota_refuses_only_what_is_new_and_only_to_its_owner(store, open_store):
    key = Idempotency("key", "hash")
    upload(store, 60, "data")
    job_id = submit(store, 40, key=key)
    lowered = open_store(max_stored_bytes_per_owner=50)
    for add in (upload, submit):
        with pytest.raises(QuotaExceeded, match="101 bytes"):
            add(store, 1)
    upload(lowered, 60, "data")
    assert submit(lowered, 40, key=key) == job_id
    upload(store, 100, owner="bob")
    assert store.quota.used("ann") == 100


def test_simultaneous_uploads_cannot_pass_the_quota_together(store):
    def try_one(_):
        with suppress(QuotaExceeded):
            upload(store, 30)

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(try_one, range(16)))
    assert store.quota.used("ann") == 90
