import os
import time
from contextlib import closing

from quantinfer.service.store import Store
from quantinfer.service.store.datasets import NewDataset
from quantinfer.service.store.jobs import Checkpoint
from quantinfer.service.store.submissions import NewJob, new_job_id
from quantinfer.service.store.sweep import GRACE_SECONDS
from tests.service.store.samples import claim, succeed

DATASET, ORPHAN, RECENT = (f"datasets/{digit * 32}.parquet" for digit in "123")


def write_old(store, settings, *paths):
    for path in paths:
        store.blobs.write(path, b"old")
        os.utime(settings.data_dir / "blobs" / path, (0, time.time() - GRACE_SECONDS - 60))


def stored(store):
    return {path for folder in ("datasets", "jobs", "probes") for path in store.blobs.sizes(folder)}


def test_only_old_blobs_of_ours_with_no_row_are_removed(store, settings):
    store.sweep.run()
    store.datasets.add("ann", NewDataset("data", DATASET, "{}", 3))
    study, queued, unknown = (f"jobs/{new_job_id()}" for _ in range(3))
    for folder in (study, queued):
        store.submissions.add_jobs("ann", [NewJob(folder[5:], "simulation", "auto", "{}")])
    held = claim(store)
    store.leases.size(held, 1, "1", keeps_parts=True)
    store.leases.checkpoint(held, Checkpoint(0, 1, f"{study}/parts/1-0.npz", 3, 1.0, "cpu"), 1)
    succeed(store, held, f"{study}/result-1.json", 3, 1)
    kept = {DATASET, f"{study}/parts/1-0.npz", f"{study}/result-1.json", f"{queued}/data.parquet"}
    kept |= {"datasets/notes.txt", "jobs/notes/today.txt"}
    orphans = ORPHAN, f"{study}/parts/0-0.npz", f"{unknown}/data.parquet", f"probes/{'0' * 16}"
    write_old(store, settings, *kept, *orphans)
    store.blobs.write(RECENT, b"its row is yet to come")

    store.sweep.run()
    assert stored(store) == kept | {RECENT}
    assert not (settings.data_dir / "blobs" / unknown).exists()


def test_a_database_spares_the_blobs_of_another(store, settings, caplog):
    store.sweep.run()
    store.datasets.add("ann", NewDataset("data", DATASET, "{}", 3))
    write_old(store, settings, DATASET)
    url = f"sqlite:///{settings.data_dir / 'mistaken.db'}"
    with closing(Store.open(settings.model_copy(update={"database_url": url}))) as mistaken:
        mistaken.sweep.run()
    assert stored(store) == {DATASET}
    assert "another database" in caplog.text


def test_a_new_database_spares_unmarked_blobs_until_it_is_told_otherwise(store, settings, caplog):
    write_old(store, settings, ORPHAN)
    for _ in range(2):
        store.sweep.run()
    assert stored(store) == {ORPHAN}
    assert "delete databases/earlier there" in caplog.text
    store.blobs.remove("databases/earlier")
    store.sweep.run()
    assert stored(store) == set()
