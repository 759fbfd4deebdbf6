"""What ending a job adds to events, usage and batches. Each test runs on both databases."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime, timedelta

import pytest

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store, endings, errors, schema
from quantinfer.service.store.jobs import Filter
from quantinfer.service.store.keys import id_of
from quantinfer.service.store.leases import Success
from quantinfer.service.store.submissions import Idempotency, NewJob, Origin, new_job_id
from quantinfer.workers.meter import Spent
from tests.service.harness import until
from tests.service.store.samples import ANN

PROBLEM = ProblemDocument.of(422, "broken", "It broke.")


def new_jobs(count, **fields):
    return [NewJob(new_job_id(), "fit", "auto", "{}", **fields) for _ in range(count)]


def add_batch(store, new, *further, owner="ann"):
    return store.submissions.add_batch(owner, new_job_id(), {}, new, *further)


def counts(store, batch_id):
    return {status: n for status, n in store.batches.get("ann", batch_id).counts if n}


def usage(store, owner="ann"):
    today = datetime.now(UTC).date()
    return store.accounts.usage(owner, None, today - timedelta(1), date.max)


def test_a_batch_counts_each_way_in_which_a_job_can_end_once(open_store):
    store = open_store(max_attempts=1)
    new = new_jobs(6) + new_jobs(1, error=PROBLEM.model_dump_json())
    batch = add_batch(store, new)
    succeeding, failing, deleted = store.leases.claim("one", {ANN: 3})
    store.leases.claim("dying", {ANN: 1})
    assert counts(store, batch) == {"total": 7, "queued": 2, "running": 4, "failed": 1}

    # An outage can hide a commit, so a dispatcher may write anything twice.
    for _ in range(2):
        store.leases.succeed([Success(succeeding, None, b"{}", 1, Spent(2, 0.5))])
        store.leases.fail(failing, PROBLEM, Spent(1, 0))
        store.leases.advance({deleted: (0, Spent(4, 0))})
        store.jobs.delete("ann", deleted.id)
        store.leases.recover("dying")
        store.jobs.cancel("ann", new[4].id)
    assert not store.batches.get("ann", batch).finished
    store.leases.succeed([Success(*store.leases.claim("one", {ANN: 9}), None, b"[1]", 1)])

    ended = store.batches.get("ann", batch)
    assert counts(store, batch) == {"total": 7, "succeeded": 2, "failed": 3, "cancelled": 2}
    assert (ended.status, ended.cpu_seconds, ended.gpu_seconds) == ("completed", 7, 0.5)
    *of_jobs, last = store.events.page("ann", None, None, 99).events
    assert sorted(event.id for event in of_jobs) == sorted(job.id for job in new)
    assert [event.id for event in of_jobs if event.job is None] == [deleted.id]
    assert (last.type, last.cursor, last.batch) == ("batch", "8", ended)

    assert store.batches.delete("ann", batch) == []
    assert store.jobs.census().jobs == {}
    [total] = usage(store).owners
    assert (total.jobs, total.cpu_seconds, total.gpu_seconds, total.stored_bytes) == (7, 7, 0.5, 0)
    assert sum(row.stored_bytes for row in usage(store).rows) == len(b"{}[1]")
    assert usage(store, "bob").rows == []


def test_a_reader_misses_no_event_while_several_processes_end_jobs(open_store):
    stores = [open_store() for _ in range(3)]
    new = {owner: new_jobs(45) for owner in ("ann", "bob")}
    batches = {owner: add_batch(stores[0], jobs, owner=owner) for owner, jobs in new.items()}
    lines = [ANN, ANN._replace(owner="bob")]

    def work(store, lines):
        # Each transaction ends jobs of both owners.
        while claims := store.leases.claim("any", dict.fromkeys(lines, 2)):
            store.leases.succeed([Success(one, None, b"{}", 1) for one in claims])

    seen, cursor = [], 0
    with ThreadPoolExecutor(3) as threads:
        working = threads.map(work, stores, [lines, lines[::-1], lines])
        while batches["ann"] not in seen:
            page = stores[0].events.page("ann", cursor, None, 7)
            seen += [event.id for event in page.events]
            cursor = int(page.next_cursor)
        list(working)
    assert sorted(seen[:-1]) == sorted(job.id for job in new["ann"])
    # As after a restart.
    assert open_store().events.page("ann", cursor - 1, None, 7).events[0].id == batches["ann"]


def test_a_later_ending_cannot_commit_before_an_earlier_one(postgresql, tmp_path):
    """With numbers from a sequence it would, and a reader's cursor would pass the earlier."""
    settings = Settings(data_dir=tmp_path, database_url=postgresql.new_database())
    with closing(Store.open(settings)) as store:
        first, second = store.submissions.add_jobs("ann", new_jobs(2))
        later = threading.Thread(target=store.jobs.cancel, args=["ann", second.id])
        with store.database.write() as connection:
            endings.cancel_jobs(store.database, connection, schema.jobs.c.id == first.id)
            later.start()
            waits = "SELECT count(*) FROM pg_locks WHERE NOT granted"
            until(lambda: connection.exec_driver_sql(waits).scalar() or not later.is_alive())
            page = store.events.page("ann", 0, None, 9)
        later.join()
        rest = store.events.page("ann", int(page.next_cursor), None, 9)
    assert [event.id for event in page.events + rest.events] == [first.id, second.id]


def test_retention_keeps_a_batch_whole_and_says_when_events_were_lost(store):
    new = new_jobs(2)
    batch = add_batch(store, new)
    store.jobs.cancel("ann", new[0].id)
    store.retention.expire(-1)
    assert len(store.jobs.page("ann", Filter(batch=batch), None, 9)) == 2
    with pytest.raises(errors.CursorExpired):
        store.events.page("ann", 0, None, 9)
    with pytest.raises(errors.UnknownCursor):
        store.events.page("ann", 2, None, 9)

    store.batches.cancel("ann", batch)
    for cursor in (1, None):
        page = store.events.page("ann", cursor, "batch", 9)
        assert [(one.id, one.status) for one in page.events] == [(batch, "cancelled")]
    store.retention.expire(-1)
    assert (store.batches.get("ann", batch), store.jobs.census().jobs) == (None, {})
    assert usage(store).owners[0].jobs == 2


def test_a_cancelled_submission_gives_up_its_idempotency_key(store):
    key = Idempotency("key", "hash")
    batch = add_batch(store, new_jobs(2), key)
    assert add_batch(store, new_jobs(2), key) == batch
    with pytest.raises(errors.KeyReused):
        add_batch(store, new_jobs(2), key._replace(request_hash="other"))
    store.batches.cancel("ann", batch)
    assert add_batch(store, new_jobs(2), key) != batch

    first = [job.id for job in store.submissions.add_jobs("ann", new_jobs(2), key)]
    for job_id, freed in zip(first, (False, True), strict=True):
        store.jobs.cancel("ann", job_id)
        again = store.submissions.add_jobs("ann", new_jobs(2), key)
        assert (again[0].id != first[0]) == freed


def test_revoking_a_key_cancels_its_jobs_and_no_others(store):
    revoked, rotated = (Origin(id_of(store.keys.create("ann"))) for _ in range(2))
    batches = [add_batch(store, new_jobs(2), None, origin) for origin in (revoked, rotated)]
    store.leases.claim("one", {ANN: 1})
    store.keys.revoke(revoked.key_id)
    store.keys.revoke(rotated.key_id, keep_jobs=True)
    assert store.batches.get("ann", batches[0]).status == "cancelled"
    assert counts(store, batches[1]) == {"total": 2, "queued": 2}
    # A request that was being checked meanwhile.
    with pytest.raises(errors.KeyRevoked):
        store.submissions.add_jobs("ann", new_jobs(1), None, revoked)


def test_a_filter_matches_a_whole_key_and_a_whole_value(store):
    texts = ["a", "A", "ab", "%", "_", 'x", "k": "a', "é\\", ""]
    tags = [{"k": text} for text in texts] + [{"kk": "a"}, {"other": '"k": "a"'}]
    new = [job for one in tags for job in new_jobs(1, metadata=json.dumps(one))]
    store.submissions.add_jobs("ann", new)
    for text in texts:
        found = store.jobs.page("ann", Filter(metadata={"k": text}), None, 99)
        assert [job.metadata for job in found] == [{"k": text}]
