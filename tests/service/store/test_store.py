"""Each test runs on SQLite and on PostgreSQL."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import sqlalchemy as sa

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store, errors, schema
from quantinfer.service.store.datasets import NewDataset
from quantinfer.service.store.dispatchers import Presence
from quantinfer.service.store.jobs import Checkpoint, Filter
from quantinfer.service.store.leases import Success
from quantinfer.service.store.signals import QUEUED
from quantinfer.service.store.submissions import Idempotency, NewJob, new_job_id
from quantinfer.workers.meter import Spent
from tests.service.harness import until
from tests.service.store.samples import ANN, claim, succeed

PROBLEM = ProblemDocument.of(500, "broken", "It broke.")


def new_job(method="fit", device="auto", **fields):
    return NewJob(new_job_id(), method, device, "{}", **fields)


def submit(store, owner="ann", **fields):
    return store.submissions.add_jobs(owner, [new_job(**fields)])[0].id


def checkpoint(start, stop):
    return Checkpoint(start, stop, f"part-{start}", 10, 1.0, "cpu")


def let_lapse(store):
    with store.database.write() as connection:
        running = schema.jobs.update().where(schema.jobs.c.status == "running")
        connection.execute(running.values(lease_until=schema.jobs.c.renewed_at - 1))
    return store.leases.recover()


def test_a_job_from_queue_to_result(store):
    job_id = submit(store)
    held = claim(store)
    assert store.leases.claim("two", {ANN: 1}) == []
    store.leases.size(held, 10, "1")
    for part, saved in ((checkpoint(6, 10), 4), (checkpoint(0, 3), 7), (checkpoint(0, 3), 7)):
        store.leases.checkpoint(held, part, saved)
    job = store.jobs.get("ann", job_id)
    assert (job.status, job.progress.done, job.progress.total) == ("running", 7, 10)
    assert [part.start for part in store.jobs.checkpoints(job_id)] == [0, 6]

    assert succeed(store, held, "result", 2, 10)
    assert not store.leases.fail(held, PROBLEM)
    store.jobs.cancel("ann", job_id)
    job = store.jobs.get("ann", job_id)
    assert (job.status, job.progress.done, job.attempts) == ("succeeded", 10, 1)
    assert job.created_at <= job.started_at <= job.finished_at
    assert abs(job.created_at.timestamp() - time.time()) < 600
    assert store.jobs.result("ann", job_id) == ("result", None)
    assert list(store.jobs.checkpoints(job_id)) == []


def test_competing_dispatchers_claim_each_job_once(open_store):
    with ThreadPoolExecutor(4) as threads:
        # They also race to create the schema.
        stores = list(threads.map(lambda _: open_store(), range(4)))
        jobs = stores[0].submissions.add_jobs("ann", [new_job() for _ in range(60)])

        def drain(store):
            claimed = []
            while batch := store.leases.claim("any", {ANN: 2}):
                claimed += [one.id for one in batch]
            return claimed

        claimed = [job_id for ids in threads.map(drain, stores) for job_id in ids]
    assert sorted(claimed) == sorted(job.id for job in jobs)


def test_a_stalled_attempt_cannot_touch_its_successor(store):
    job_id = submit(store)
    stale = claim(store)
    store.leases.size(stale, 10, "1")
    store.leases.checkpoint(stale, checkpoint(0, 4), 4)
    assert store.leases.recover() == []
    assert let_lapse(store) == [job_id]
    current = claim(store, "two")
    store.leases.size(current, 10, "1")

    assert store.leases.held_by("one") == set()
    store.leases.advance({stale: (9, Spent())})
    with pytest.raises(errors.LeaseLost):
        store.leases.checkpoint(stale, checkpoint(4, 8), 8)
    with pytest.raises(errors.LeaseLost):
        store.leases.size(stale, 99, "1")
    assert not succeed(store, stale, "stale", 2, 10)
    assert not store.leases.fail(stale, PROBLEM)
    store.leases.release([stale])

    job = store.jobs.get("ann", job_id)
    assert (job.status, job.progress.done, job.attempts) == ("running", 4, 2)
    assert store.leases.held_by("two") == {(job_id, 2)}


def test_a_lease_runs_out_by_the_clock_unless_it_is_renewed(open_store):
    brief, lasting = open_store(lease_seconds=0.2), open_store(lease_seconds=3600)
    _, lost = submit(lasting), submit(lasting)
    kept, _ = brief.leases.claim("one", {ANN: 2})
    lasting.leases.renew([kept])
    assert until(lasting.leases.recover) == [lost]


def test_lapses_are_bounded_and_forgiven_by_progress(store):
    job_id = submit(store)
    for attempt in range(4):
        held = claim(store)
        if attempt == 2:
            store.leases.size(held, 10, "1")
            store.leases.checkpoint(held, checkpoint(0, 1), 1)
        let_lapse(store)
    store.leases.release([claim(store)])
    assert store.jobs.get("ann", job_id).status == "queued"
    claim(store)
    assert store.leases.recover("one") == [job_id]
    assert store.jobs.get("ann", job_id).error.code == "dispatcher_lost"


def test_checkpoints_of_another_release_are_not_mixed_in(store):
    job_id = submit(store)
    held = claim(store)
    store.leases.size(held, 10, "1")
    store.leases.checkpoint(held, checkpoint(0, 4), 4)
    store.leases.size(held, 10, "2")
    assert list(store.jobs.checkpoints(job_id)) == []
    assert store.jobs.get("ann", job_id).progress.done == 0


def test_progress_beyond_the_checkpoints_is_shown_until_the_job_resumes(store):
    job_id = submit(store)
    held = claim(store)
    store.leases.size(held, 10, "1")
    store.leases.advance({held: (7, Spent())})
    store.leases.checkpoint(held, checkpoint(0, 4), 4)
    assert store.jobs.get("ann", job_id).progress.done == 7
    let_lapse(store)
    store.leases.size(claim(store), 10, "1")
    assert store.jobs.get("ann", job_id).progress.done == 4


def test_new_jobs_are_claimed_first_and_gpu_jobs_only_on_request(store):
    started = submit(store)
    held = claim(store)
    store.leases.size(held, 10, "1")
    store.leases.release([held])
    assert store.leases.waiting() == [(ANN, 1, False, started)]
    gpu, fresh = submit(store, device="gpu"), submit(store)
    assert [claim(store).id for _ in range(2)] == [fresh, started]
    gpu_line = ANN._replace(needs_gpu=True)
    assert store.leases.waiting() == [(gpu_line, 1, True, gpu)]
    assert store.leases.claim("one", {ANN: 1}) == []
    assert [one.id for one in store.leases.claim("one", {gpu_line: 9})] == [gpu]


def test_small_jobs_have_a_line_of_their_own_until_they_prove_long(store):
    small = ANN._replace(small=True)
    first, _, last = (submit(store, small=True) for _ in range(3))
    assert store.leases.claim("one", {ANN: 9}) == []
    assert [one.id for one in store.leases.claim("one", {small: 1}, newest=True)] == [last]
    store.leases.release(store.leases.claim("one", {small: 1}), long=True)
    assert (ANN, 1, True, first) in store.leases.waiting()


def test_a_group_of_results_leaves_out_the_jobs_that_were_withdrawn(store):
    ids = [job.id for job in store.submissions.add_jobs("ann", [new_job() for _ in range(1200)])]
    claims = store.leases.claim("one", {ANN: len(ids)})
    store.jobs.cancel("ann", ids[0])
    store.jobs.delete("ann", ids[1])
    successes = [Success(one, None, one.id.encode(), 1) for one in claims]
    assert {one.id for one in store.leases.succeed(successes)} == set(ids[2:])
    assert store.leases.succeed(successes) == set()
    assert store.jobs.result("ann", ids[-1]).content == ids[-1].encode()
    assert store.jobs.result("ann", ids[0]) is store.jobs.result("bob", ids[-1]) is None


def test_an_idempotency_key_makes_one_job_even_in_a_race(store):
    key = Idempotency("key", "hash")
    with ThreadPoolExecutor(4) as threads:
        replies = threads.map(
            lambda _: store.submissions.add_jobs("ann", [new_job()], key), range(8)
        )
        assert len({jobs[0].id for jobs in replies}) == 1
    with pytest.raises(errors.KeyReused):
        store.submissions.add_jobs("ann", [new_job()], Idempotency("key", "other"))
    store.submissions.add_jobs("bob", [new_job()], key)
    assert store.jobs.census().jobs == {"queued": 2}


def test_the_queue_is_bounded_and_a_batch_is_all_or_nothing(open_store):
    store = open_store(max_queued_jobs=3, max_queued_jobs_per_owner=2)
    submit(store)
    with pytest.raises(errors.QueueFull, match="You have 1 "):
        store.submissions.add_jobs("ann", [new_job(), new_job()])
    with pytest.raises(errors.DatasetGone):
        store.submissions.add_jobs("bob", [new_job(), new_job(needed_dataset="gone")])
    store.submissions.add_jobs("bob", [new_job(), new_job()])
    with pytest.raises(errors.QueueFull, match="The service has 3 "):
        submit(store, "cy")


def test_a_dataset_stays_while_a_job_needs_it(store):
    store.datasets.add("ann", NewDataset("same", "first", "{}", 4))
    store.datasets.add("bob", NewDataset("same", "bob's", "{}", 4))
    job_id = submit(store, needed_dataset="same")
    with pytest.raises(errors.DatasetInUse):
        store.datasets.delete("ann", "same")
    assert store.datasets.delete("bob", "same") == "bob's"
    store.datasets.add("ann", NewDataset("same", "second", "{}", 4))
    assert store.leases.data_blob(claim(store)) == "second"
    store.jobs.cancel("ann", job_id)
    assert store.datasets.delete("ann", "same") == "second"
    assert store.datasets.delete("ann", "same") is None


def test_retention_removes_only_what_is_old_and_unneeded(store):
    for name in ("needed", "idle"):
        store.blobs.write(f"datasets/{name}", b"rows")
        store.datasets.add("ann", NewDataset(name, f"datasets/{name}", "{}", 4))
    done = submit(store)
    store.blobs.write(f"jobs/{done}/result", b"{}")
    succeed(store, claim(store), f"jobs/{done}/result", 2, 1)
    queued = submit(store, needed_dataset="needed")
    store.retention.expire(3600)
    assert (
        len(store.datasets.page("ann", None, 9))
        == len(store.jobs.page("ann", Filter(), None, 9))
        == 2
    )

    store.retention.expire(-1)
    store.retention.collect()
    assert [job.id for job in store.jobs.page("ann", Filter(), None, 9)] == [queued]
    assert [one.id for one in store.datasets.page("ann", None, 9)] == ["needed"]
    assert store.blobs.read("datasets/needed") == b"rows"
    for path in ("datasets/idle", f"jobs/{done}/result"):
        with pytest.raises(FileNotFoundError):
            store.blobs.read(path)


def test_the_database_refuses_an_impossible_job(store):
    submit(store)
    for values in ({"status": "running"}, {"status": "succeeded", "finished_at": 1}, {"done": 1}):
        with pytest.raises(sa.exc.IntegrityError), store.database.write() as connection:
            connection.execute(schema.jobs.update().values(values))


def test_keys_are_stored_hashed_and_revoking_the_last_keeps_the_door_shut(store):
    assert not store.keys.required()
    key = store.keys.create("ann'; --")
    assert store.keys.holder_of(key) == (("ann'; --", key.split("_")[1], False), "active")
    assert store.keys.holder_of(key + "0") is None
    assert key.split("_")[2] not in str(store.database.rows(sa.select(schema.api_keys)))
    [record] = store.keys.all()
    assert store.keys.revoke(record.id)
    assert store.keys.holder_of(key)[1] == "revoked"
    assert store.keys.required()
    with pytest.raises(InputError):
        store.keys.create("two\nlines")


def test_a_silent_dispatcher_is_not_counted(open_store):
    brief, lasting = open_store(lease_seconds=0.2), open_store(lease_seconds=3600)
    presence = Presence("one", "cluster", 2, 1, False, 0.5, 0)
    lasting.dispatchers.announce(presence)
    brief.dispatchers.announce(presence._replace(name="silent"))
    until(lambda: lasting.dispatchers.living() == [presence])


def test_a_commit_wakes_another_process(open_store):
    writer, waiter = open_store(), open_store()
    heard = []
    waiter.signals.subscribe(heard.append)
    if writer.database.is_sqlite:
        for store, end in zip(
            (writer, waiter), socket.socketpair(type=socket.SOCK_DGRAM), strict=True
        ):
            store.signals.link(end)
    # The listener may not be connected for the first.
    until(lambda: submit(writer) and QUEUED in heard)


def test_a_lost_database_is_an_outage_and_loses_nothing(postgresql, tmp_path):
    settings = Settings(data_dir=tmp_path, database_url=postgresql.new_database())
    with closing(Store.open(settings)) as store:
        job_id = submit(store)
        postgresql.crash()
        with pytest.raises(errors.Unavailable):
            submit(store)
        postgresql.start()
        assert [job.id for job in store.jobs.page("ann", Filter(), None, 9)] == [job_id]


def test_a_process_that_stalls_in_a_transaction_loses_its_locks(postgresql, tmp_path):
    settings = Settings(data_dir=tmp_path, database_url=postgresql.new_database())
    with closing(Store.open(settings)) as store:
        stalled = Store(settings.model_copy(update={"lease_seconds": 0.5}))
        job_id = submit(store)

        def stall():
            with stalled.database.write() as connection:
                connection.execute(schema.jobs.update().values(method="never committed"))
                store.jobs.cancel("ann", job_id)

        with closing(stalled), pytest.raises(errors.Unavailable):
            stall()
        job = store.jobs.get("ann", job_id)
        assert (job.status, job.method) == ("cancelled", "fit")


def test_a_role_that_does_not_own_the_database_is_told_so(postgresql, tmp_path):
    url = postgresql.new_database()
    postgresql.run("createuser", "-h", "127.0.0.1", "-p", str(postgresql.port), "-U", "test", "ann")
    settings = Settings(data_dir=tmp_path, database_url=url.replace("test@", "ann@"))
    with pytest.raises(InputError, match=r'ALTER DATABASE "test.*" OWNER TO "ann"') as refusal:
        Store.open(settings)
    administrator = Store(Settings(data_dir=tmp_path, database_url=url))
    with closing(administrator), administrator.database.write() as connection:
        connection.exec_driver_sql(refusal.value.message.rpartition("run: ")[2])
    Store.open(settings).close()


def test_a_blob_that_cannot_be_deleted_is_not_forgotten(store, monkeypatch, caplog):
    for name in ("kept", "removed"):
        store.blobs.write(f"datasets/{name}", b"rows")
        store.datasets.add("ann", NewDataset(name, f"datasets/{name}", "{}", 4))
        store.datasets.delete("ann", name)
    files = store.blobs._files
    remove = files.rm
    with monkeypatch.context() as patch:
        # As s3fs does with a key that S3 refuses to delete.
        patch.setattr(files, "rm", lambda path, **how: "kept" in path or remove(path, **how))
        store.retention.collect()
    assert list(store.blobs.sizes("datasets")) == ["datasets/kept"]
    assert "refused to delete" in caplog.text
    with store.database.write() as connection:
        connection.execute(schema.garbage.update().values(due_at=0))
    store.retention.collect()
    assert store.blobs.sizes("datasets") == {}


def test_an_sqlite_that_is_too_old_is_named_and_bad_sql_is_no_outage(tmp_path, monkeypatch):
    settings = Settings(data_dir=tmp_path)
    with closing(Store.open(settings)) as store, pytest.raises(sa.exc.OperationalError):
        store.database.rows(sa.text("SELECT something FROM the future"))
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 7, 17))
    with pytest.raises(InputError, match=r"needs 3\.24"):
        Store.open(settings)
