"""Small jobs: the columns that they read, their groups, and their way past other work."""

import threading

import numpy as np
import pytest

from quantinfer.engine.data.storage import StoredTable
from quantinfer.engine.jobs import job
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.schema import jobs
from quantinfer.workers.messages import WorkerLost
from tests.service.harness import Client, running_dispatcher, running_service, until
from tests.service.samples import (
    BOOTSTRAP,
    COLUMNS,
    CSV,
    FIT,
    assert_problem,
    assert_same_findings,
    in_process,
    seconds_for,
)
from tests.service.threads import ThreadPool

N_JOBS = 24
MARKED = 13


def submit_batch(client, specs):
    reply = client.post("/v1/jobs/batch", json={"jobs": specs})
    assert reply.status_code == 202, reply.text
    return [one["id"] for one in reply.json()["jobs"]]


def slices(count=N_JOBS):
    """Jobs that all have different answers, and whose seeds are their positions."""
    return [BOOTSTRAP | {"draws": 19, "seed": k, "where": f"school != {k}"} for k in range(count)]


def on_dataset(client, specs):
    dataset = {"dataset": client.upload(CSV)}
    return [spec | dataset for spec in specs]


def group_sizes(pool):
    return [len(arguments[1]) for _, name, arguments in pool.calls if name == "begin"]


@pytest.fixture
def preparing(monkeypatch):
    """Lets a test act, by setting `preparing[seed]`, as a worker prepares the job of that seed."""
    actions, prepare = {}, job.prepare

    def acting(spec, *arguments):
        if threading.current_thread() is not threading.main_thread():
            actions.get(spec.seed, lambda: None)()
        return prepare(spec, *arguments)

    monkeypatch.setattr(job, "prepare", acting)
    return actions


@pytest.fixture
def columns_read(monkeypatch):
    read, column = [], StoredTable.column

    def noting(stored, position):
        read.append(list(COLUMNS)[position])
        return column(stored, position)

    monkeypatch.setattr(StoredTable, "column", noting)
    return read


def test_a_batch_runs_in_groups_and_reads_its_columns_once(tmp_path, database_url, columns_read):
    with running_service(tmp_path, workers=2, database_url=database_url) as service:
        ids = submit_batch(service.client, on_dataset(service.client, slices()))
        for job_id, spec in zip(ids, slices(), strict=True):
            assert_same_findings(service.client.result(job_id), in_process(spec))
        assert len(group_sizes(service.pool)) < N_JOBS
    # Once to validate them, and once for the workers. No job names the column "one".
    assert sorted(columns_read) == ["school", "school", "x", "x", "y", "y"]
    assert not (tmp_path / "blobs" / "jobs").exists()


def test_a_job_that_reads_more_than_was_recorded_gets_the_whole_table(tmp_path):
    with running_service(tmp_path, workers=0) as service:
        ids = submit_batch(service.client, on_dataset(service.client, slices(3)))
        with service.store.database.write() as connection:
            connection.execute(jobs.update().values(columns="[0]"))
        with running_dispatcher(service.store, service.settings, ThreadPool(1)):
            for job_id, spec in zip(ids, slices(3), strict=True):
                assert_same_findings(service.client.result(job_id), in_process(spec))


def test_owners_share_no_cached_column(tmp_path, columns_read):
    with running_service(tmp_path) as service:
        keys = [service.store.keys.create(owner) for owner in ("ann", "bob")]
        with Client(service.url, keys[0]) as ann, Client(service.url, keys[1]) as bob:
            [spec] = on_dataset(ann, [FIT])
            ann.run(spec)
            assert_problem(bob.post("/v1/jobs", json=spec), 422, "unknown_dataset")
            columns_read.clear()
            # Equal data get one id, but how long a job takes must not show that another has them.
            assert on_dataset(bob, [FIT]) == [spec]
            bob.run(spec)
            assert sorted(columns_read) == ["x", "x", "y", "y"]
            assert ann.delete(f"/v1/datasets/{spec['dataset']}").status_code == 204
            assert_problem(ann.post("/v1/jobs", json=spec), 422, "unknown_dataset")


def test_large_columns_are_mapped_from_files_that_have_no_name(tmp_path, monkeypatch):
    monkeypatch.setattr("quantinfer.service.tables._MAPPED_BYTES", 1)
    with running_service(tmp_path) as service:
        for spec, sent in zip(slices(2), on_dataset(service.client, slices(2)), strict=True):
            assert_same_findings(service.client.run(sent), in_process(spec))
        with open("/proc/self/maps") as maps:
            assert sum(str(tmp_path / "scratch") in line for line in maps) == 3
        assert not list(tmp_path.glob("scratch/*"))


def test_workers_drop_columns_that_leave_the_cache_and_inline_data(tmp_path):
    with running_service(tmp_path, workers=0) as service:
        client, pool = service.client, ThreadPool(1)
        pool.cache_bytes = 1
        with running_dispatcher(service.store, service.settings, pool):
            client.run(FIT | {"data": COLUMNS})
            assert not pool.calls[0][0].worker._held
            for spec, sent in zip(slices(3), on_dataset(client, slices(3)), strict=True):
                assert_same_findings(client.run(sent), in_process(spec))
            # The cache keeps the last that it was given, however large.
            assert len(pool.calls[0][0].worker._held) <= 1


def test_a_job_that_kills_its_groups_worker_fails_alone(tmp_path, database_url, preparing):
    def die():
        raise WorkerLost

    preparing[MARKED] = die
    with running_service(tmp_path, workers=2, database_url=database_url) as service:
        ids = submit_batch(service.client, on_dataset(service.client, slices()))
        ends = [service.client.job(job_id, wait=300) for job_id in ids]
    assert ends.pop(MARKED)["error"]["code"] == "worker_lost"
    assert {(end["status"], end["attempts"]) for end in ends} == {("succeeded", 1)}


def test_an_error_in_a_group_spoils_no_other_job(tmp_path, preparing):
    preparing[MARKED] = lambda: 1 / 0
    with running_service(tmp_path) as service:
        ids = submit_batch(service.client, on_dataset(service.client, slices()))
        ends = [service.client.job(job_id, wait=300) for job_id in ids]
    assert ends.pop(MARKED)["error"]["code"] == "internal_error"
    assert {end["status"] for end in ends} == {"succeeded"}


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_slow_job_holds_up_none_of_its_group(tmp_path, monkeypatch, preparing, cancelled):
    """The only worker is stuck with it. Cancelling it ends that worker."""
    monkeypatch.setattr("quantinfer.workers.groups.GROUP_SECONDS", 3600)
    monkeypatch.setattr("quantinfer.workers.groups.OVERDUE_SECONDS", 0.2)
    monkeypatch.setattr("quantinfer.workers.scheduler.ABANDON_SECONDS", 0.1)
    unstick = threading.Event()
    preparing[MARKED] = unstick.wait
    with running_service(tmp_path, spare=True) as service:
        client = service.client
        ids = submit_batch(client, on_dataset(client, slices()))
        slow = ids.pop(MARKED)
        for job_id in ids:
            client.result(job_id)
        assert client.job(slow)["status"] == "running"
        assert max(group_sizes(service.pool)) > MARKED + 1
        if cancelled:
            client.post(f"/v1/jobs/{slow}/cancel")
            until(lambda: any(worker.killed for worker, _, _ in service.pool.calls))
        unstick.set()
        assert client.job(slow, wait=300)["status"] == ("cancelled" if cancelled else "succeeded")


def test_the_spare_worker_takes_small_jobs_and_no_others(tmp_path, preparing):
    unstick = threading.Event()
    preparing[MARKED] = unstick.wait
    with running_service(tmp_path, spare=True) as service:
        client = service.client
        stuck = client.submit(FIT | {"data": COLUMNS, "seed": MARKED})
        until(lambda: service.pool.calls)
        large = client.submit(BOOTSTRAP | {"data": COLUMNS, "draws": 2**24})
        until(lambda: service.pool.scheduler.waiting)
        client.run(FIT | {"data": COLUMNS})
        assert client.job(large)["progress"]["total"] == 0
        unstick.set()
        client.result(stuck)


def test_the_job_that_came_last_passes_its_owners_backlog(tmp_path, database_url, preparing):
    order, proceed = [], threading.Semaphore(0)
    for seed in range(101):
        preparing[seed] = lambda seed=seed: order.append(seed) or proceed.acquire()
    with running_service(tmp_path, database_url=database_url) as service:
        client = service.client
        *backlog, last = on_dataset(client, [FIT | {"seed": seed} for seed in range(101)])
        ids = submit_batch(client, backlog)
        proceed.release()
        until(lambda: len(order) == 2)
        ids.append(client.submit(last))
        until(lambda: len(service.pool.scheduler.waiting) == 2)
        proceed.release(100)
        for job_id in ids:
            client.result(job_id)
    # It waits for the group under way, which has at most five jobs at first.
    assert order.index(100) <= 6
    assert [seed for seed in order if seed < 99] == list(range(99))


def test_a_stopped_dispatcher_hands_back_the_jobs_that_wait_for_a_group(tmp_path, database_url):
    with running_service(tmp_path, workers=0, database_url=database_url) as service:
        client, pool, proceed = service.client, ThreadPool(1), threading.Event()
        pool.before_call = lambda *_: proceed.wait()
        ids = submit_batch(client, on_dataset(client, slices()))

        def statuses():
            return [client.job(job_id)["status"] for job_id in ids]

        def proceed_once_handed_back():
            until(lambda: statuses().count("running") == group_sizes(pool)[0])
            proceed.set()

        with running_dispatcher(service.store, service.settings, pool):
            until(lambda: pool.calls and statuses().count("running") > 10)
            threading.Thread(target=proceed_once_handed_back).start()
        assert set(statuses()) == {"queued", "succeeded"}
        with running_dispatcher(service.store, service.settings, ThreadPool(2)):
            for job_id, spec in zip(ids, slices(), strict=True):
                assert_same_findings(client.result(job_id), in_process(spec))


def test_results_wait_out_an_outage_of_the_database(tmp_path, monkeypatch):
    refused = []
    with running_service(tmp_path, workers=0) as service:
        succeed = service.store.leases.succeed

        def refuse_thrice(successes):
            if len(refused) < 3:
                refused.append(successes)
                raise Unavailable("The database is unreachable, busy or full.")
            return succeed(successes)

        monkeypatch.setattr(service.store.leases, "succeed", refuse_thrice)
        ids = submit_batch(service.client, on_dataset(service.client, slices()))
        with running_dispatcher(service.store, service.settings, ThreadPool(1)):
            ends = [service.client.job(job_id, wait=300) for job_id in ids]
    assert {(end["status"], end["attempts"]) for end in ends} == {("succeeded", 1)}


def test_a_large_result_is_a_blob_and_a_small_one_goes_with_its_job(tmp_path, database_url):
    many = FIT | {"quantiles": np.linspace(0.2, 0.8, 300).tolist(), "standard_errors": "kernel"}
    with running_service(tmp_path, database_url=database_url) as service:
        client = service.client
        small, large = map(client.submit, on_dataset(client, [FIT, many]))
        assert [len(client.result(one)["quantiles"]) for one in (small, large)] == [1, 300]
        assert list(service.store.blobs.sizes("jobs")) == [f"jobs/{large}/result-1.json"]
        assert client.delete(f"/v1/jobs/{small}").status_code == 204
        with service.store.database.engine.connect() as connection:
            assert connection.exec_driver_sql("SELECT count(*) FROM results").scalar() == 0


def test_jobs_that_look_small_and_are_long_take_no_more_than_their_places(tmp_path, monkeypatch):
    # On a busy machine they would otherwise make way for each other.
    monkeypatch.setattr("quantinfer.service.dispatcher.claiming.LONG_JOB_SECONDS", 3600)
    options = {"chunk_seconds": seconds_for(20), "max_running_jobs": 2}
    with running_service(tmp_path, **options) as service:
        client, open_jobs, most = service.client, set(), 0

        def count(method, delivery, *_):
            nonlocal most
            if method == "chunk":
                open_jobs.update(delivery)
            elif method == "finish":
                open_jobs.difference_update(delivery)
            most = max(most, len(open_jobs))

        service.pool.before_call = count
        expected = in_process(BOOTSTRAP)
        for job_id in submit_batch(client, on_dataset(client, [BOOTSTRAP] * 6)):
            assert_same_findings(client.result(job_id), expected)
    assert most == 2
