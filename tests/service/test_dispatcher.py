"""The dispatcher with real workers on threads, whose calls the tests hold up or break."""

import threading
import time
from contextlib import contextmanager
from functools import wraps

import pytest
from jax.errors import JaxRuntimeError

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine import devices
from quantinfer.engine.jobs.device_choice import GpuRecord
from quantinfer.service.store.errors import Unavailable
from quantinfer.workers.gathering import Gathering
from quantinfer.workers.messages import WorkerLost
from quantinfer.workers.worker import Worker
from tests.service.harness import running_dispatcher, running_service, until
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
from tests.service.threads import ThreadPool, ThreadWorker

SMALL = FIT | {"data": COLUMNS}
CHUNKED = BOOTSTRAP | {"data": COLUMNS}
ENDLESS = CHUNKED | {"draws": 2**24}


@pytest.fixture(scope="module")
def expected():
    return in_process(BOOTSTRAP)


def calls(pool, method):
    return [(worker, arguments) for worker, name, arguments in pool.calls if name == method]


def done(client, job_id):
    return client.job(job_id)["progress"]["done"]


def test_a_small_job_takes_one_round_trip(tmp_path):
    with running_service(tmp_path, workers=2) as service:
        service.client.run(SMALL)
        assert [method for _, method, _ in service.pool.calls] == ["begin"]


def test_workers_share_a_job_that_each_is_sent_once(tmp_path, expected):
    with running_service(tmp_path, workers=2, chunk_seconds=seconds_for(20)) as service:
        assert_same_findings(service.client.run(CHUNKED), expected)
        chunks = calls(service.pool, "chunk")
        workers = {worker for worker, _ in chunks}
        assert len(workers) == 2
        assert sum(any(delivery.values()) for _, (delivery, *_) in chunks) == 2
        assert sum(stop - start for _, (_, start, stop, _) in chunks) == 400
        assert not any(worker.worker._held for worker in workers)


def test_a_short_job_saves_no_checkpoint(tmp_path, monkeypatch, expected):
    monkeypatch.setattr("quantinfer.workers.gathering.CHECKPOINT_CHUNKS", 10**9)
    with running_service(tmp_path, chunk_seconds=seconds_for(100)) as service:
        assert_same_findings(service.client.run(CHUNKED), expected)
        assert len(calls(service.pool, "chunk")) > 1
    assert not list(tmp_path.glob("blobs/jobs/*/parts"))


def test_a_late_chunk_holds_up_no_checkpoint_and_still_takes_its_place(
    tmp_path, monkeypatch, database_url, expected
):
    monkeypatch.setattr("quantinfer.workers.gathering.BUNDLE_BYTES", 4000)
    proceed = threading.Event()
    options = {"workers": 2, "chunk_seconds": seconds_for(20), "database_url": database_url}
    with running_service(tmp_path, **options) as service:
        service.pool.before_call = lambda *call: call[:3:2] == ("chunk", 0) and proceed.wait()
        job_id = service.client.submit(CHUNKED)
        saved = until(lambda: list(service.store.jobs.checkpoints(job_id)))
        assert saved[0].start > 0
        proceed.set()
        assert_same_findings(service.client.result(job_id), expected)
        [(_, (_, bundles, *_))] = calls(service.pool, "finish")
        assert len(bundles) > 1


def test_a_worker_that_dropped_a_job_is_sent_it_again(tmp_path, expected):
    def forget(method, delivery, *_):
        if method == "chunk" and len(calls(service.pool, "chunk")) == 2:
            service.pool.calls[0][0].forget(*delivery)

    with running_service(tmp_path, chunk_seconds=seconds_for(20)) as service:
        service.pool.before_call = forget
        assert_same_findings(service.client.run(CHUNKED), expected)
        chunks = calls(service.pool, "chunk")
        assert sum(any(delivery.values()) for _, (delivery, *_) in chunks) == 2


@pytest.mark.parametrize(
    ("spec", "steps"),
    [
        (BOOTSTRAP | {"quantiles": [0.3, 0.5, 0.7]}, {"begin", "finish"}),
        (FIT | {"standard_errors": "rank"}, {"begin"}),
        (FIT | {"standard_errors": "rank", "quantiles": [0.3, 0.5]}, {"chunk"}),
    ],
)
def test_long_steps_are_shared_out_in_pieces_that_survive_a_death(
    tmp_path, monkeypatch, spec, steps
):
    monkeypatch.setattr("quantinfer.engine.pieces._WORTHWHILE", 0)
    monkeypatch.setattr("quantinfer.workers.runner.LONG_STEP_CHUNKS", 1e-9)
    monkeypatch.setattr("quantinfer.workers.runner.LONG_LAST_STEP_CHUNKS", 1e-9)
    pieces = []

    def die_in_the_first_piece_of_each_step(method, *arguments):
        replay = arguments[1][0].replay if method == "begin" else arguments[-1]
        if getattr(replay, "wanted", None):
            pieces.append(method)
            if pieces.count(method) == 1:
                raise WorkerLost

    chunk_seconds = 1e-9 if steps == {"chunk"} else seconds_for(200)
    with running_service(tmp_path, workers=2, chunk_seconds=chunk_seconds) as service:
        service.pool.before_call = die_in_the_first_piece_of_each_step
        assert_same_findings(service.client.run(spec | {"data": COLUMNS}), in_process(spec))
    assert set(pieces) == steps


def test_a_job_survives_a_death_in_each_of_its_steps(tmp_path, expected):
    doomed = {"begin", "chunk", "finish"}

    def die_once(method, *_):
        if method in doomed:
            doomed.discard(method)
            raise WorkerLost

    with running_service(tmp_path, workers=2, chunk_seconds=seconds_for(20)) as service:
        service.pool.before_call = die_once
        assert_same_findings(service.client.run(CHUNKED), expected)
    assert not doomed


def test_a_job_that_kills_its_workers_fails_alone(tmp_path, expected):
    def die(method, delivery, orders, *_):
        if method == "begin" and '"seed": 13' in orders[0].spec:
            raise WorkerLost

    with running_service(tmp_path, workers=2, chunk_seconds=seconds_for(20)) as service:
        service.pool.before_call = die
        client = service.client
        poison, innocent = client.submit(SMALL | {"seed": 13}), client.submit(CHUNKED)
        assert client.job(poison, wait=300)["error"]["code"] == "worker_lost"
        assert "memory" in assert_problem(
            client.get(f"/v1/jobs/{poison}/result"), 409, "job_failed"
        )
        assert_same_findings(client.result(innocent), expected)
        assert len(calls(service.pool, "begin")) == 3 + 1


@pytest.mark.parametrize(
    ("error", "status", "code"),
    [
        (InputError("singular", "No draw has full rank.", "formula"), 422, "singular"),
        (MemoryError(), 500, "out_of_memory"),
        (ZeroDivisionError("/private/path"), 500, "internal_error"),
    ],
)
def test_an_error_in_a_chunk_fails_the_job_with_a_reason(tmp_path, error, status, code):
    def fail(method, *_):
        if method == "chunk":
            raise error

    with running_service(tmp_path, chunk_seconds=seconds_for(20)) as service:
        service.pool.before_call = fail
        problem = service.client.job(service.client.submit(CHUNKED), wait=300)["error"]
        assert (problem["status"], problem["code"]) == (status, code)
        assert "/private" not in problem["detail"]


@pytest.mark.parametrize("times", [0, 2])
@pytest.mark.parametrize("unit", [0, 399])
def test_a_job_that_lacks_a_chunk_or_has_one_twice_gives_no_result(
    tmp_path, monkeypatch, unit, times
):
    collect = Gathering.collect

    async def miscollect(gathering, chunk):
        for _ in range(times if chunk.start <= unit < chunk.stop else 1):
            await collect(gathering, chunk)

    monkeypatch.setattr(Gathering, "collect", miscollect)
    with running_service(tmp_path, chunk_seconds=seconds_for(20)) as service:
        job = service.client.job(service.client.submit(CHUNKED), wait=300)
        assert job["error"]["code"] == "internal_error"


def test_cancelling_frees_the_workers(tmp_path):
    with running_service(tmp_path, chunk_seconds=seconds_for(20)) as service:
        client = service.client
        job_id = client.submit(ENDLESS)
        until(lambda: done(client, job_id))
        cancelled = client.post(f"/v1/jobs/{job_id}/cancel").json()
        assert cancelled["status"] == "cancelled"
        until(lambda: not service.pool.calls[0][0].worker._held)
        client.run(SMALL)
        assert client.job(job_id) == cancelled


def test_a_stuck_job_ends_at_its_time_limit_and_loses_its_worker(tmp_path, monkeypatch):
    monkeypatch.setattr("quantinfer.workers.scheduler.ABANDON_SECONDS", 0.1)
    unstick = threading.Event()
    with running_service(tmp_path, max_job_seconds=2) as service:
        service.pool.before_call = lambda *_: unstick.wait()
        job = service.client.job(service.client.submit(SMALL), wait=300)
        assert job["error"]["code"] == "time_limit"
        until(lambda: service.pool.calls[0][0].killed)
        unstick.set()


@pytest.mark.parametrize(
    ("places", "spec", "turns"), [(32, CHUNKED, 2), (2, SMALL, 2), (2, CHUNKED, 3)]
)
def test_a_new_job_passes_long_ones(tmp_path, monkeypatch, places, spec, turns):
    """If it needs a place, a long job has to give up its own, and must then get it back."""
    monkeypatch.setattr("quantinfer.service.dispatcher.claiming.LONG_JOB_SECONDS", 0)
    with running_service(
        tmp_path, chunk_seconds=seconds_for(20), max_running_jobs=places
    ) as service:
        client = service.client
        long = [client.submit(ENDLESS) for _ in range(2)]
        until(lambda: all(done(client, job_id) for job_id in long))
        client.run(spec)
        before = {job_id: done(client, job_id) for job_id in long}
        until(lambda: all(done(client, job_id) > before[job_id] for job_id in long))
        assert sum(client.job(job_id)["attempts"] for job_id in long) == turns


def test_a_stopped_dispatcher_hands_its_job_on_and_nothing_is_computed_twice(
    tmp_path, database_url, expected
):
    options = {"chunk_seconds": seconds_for(20), "database_url": database_url}
    with running_service(tmp_path, workers=0, **options) as service:
        client, pools = service.client, [ThreadPool(1), ThreadPool(2)]
        proceed = threading.Event()
        pools[0].before_call = lambda *_: len(calls(pools[0], "chunk")) == 2 and proceed.wait()
        job_id = client.submit(CHUNKED)

        def proceed_once_paused():
            until(lambda: not pools[0].scheduler.waiting)
            proceed.set()

        with running_dispatcher(service.store, service.settings, pools[0]):
            until(lambda: len(calls(pools[0], "chunk")) == 2 and pools[0].scheduler.waiting)
            threading.Thread(target=proceed_once_paused).start()
        assert client.job(job_id)["status"] == "queued"
        assert 0 < done(client, job_id) < 400
        with running_dispatcher(service.store, service.settings, pools[1]):
            assert_same_findings(client.result(job_id), expected)
        chunks = calls(pools[0], "chunk") + calls(pools[1], "chunk")
        assert sum(stop - start for _, (_, start, stop, _) in chunks) == 400


def test_a_job_waits_out_a_full_disk(tmp_path, expected, monkeypatch):
    monkeypatch.setattr("quantinfer.workers.gathering.UNSAVED_BYTES", 1)
    refusals = []

    def refuse(path):
        refusals.append(path)
        raise Unavailable("The blob store is unreachable or full.")

    with running_service(tmp_path, chunk_seconds=seconds_for(20)) as service:
        spec = BOOTSTRAP | {"dataset": service.client.upload(CSV)}
        with monkeypatch.context() as patch:
            patch.setattr(service.store.blobs, "create", refuse)
            job_id = service.client.submit(spec)
            until(lambda: len(refusals) > 4)
            assert_problem(service.client.get("/readyz"), 503, "store_unavailable")
            assert len(calls(service.pool, "chunk")) <= 3
        assert_same_findings(service.client.result(job_id), expected)


def test_a_gpu_job_accepted_before_any_dispatcher_fails_clearly(tmp_path):
    with running_service(tmp_path, workers=0) as service:
        job_id = service.client.submit(SMALL | {"device": "gpu"})
        with running_dispatcher(service.store, service.settings, ThreadPool(1)):
            problem = service.client.job(job_id, wait=300)["error"]
    assert (problem["status"], problem["code"], problem["field"]) == (422, "no_gpu", "device")


def test_auto_uses_a_gpu_only_while_it_is_expected_to_pay(tmp_path, expected, monkeypatch):
    use = devices.use

    @contextmanager
    def stand_in(choice):
        with use("cpu") as name:
            yield "gpu (stand-in)" if choice == "gpu" else name

    monkeypatch.setattr(devices, "use", stand_in)
    monkeypatch.setattr(ThreadWorker, "gpu", True)
    with running_service(tmp_path, workers=1, chunk_seconds=seconds_for(20)) as service:
        spec = BOOTSTRAP | {"dataset": service.client.upload(CSV)}
        assert service.client.run(spec)["provenance"]["device"] == "cpu"
        service.pool.scheduler.gpu_record = GpuRecord(speedup=8, compile_seconds=0)
        result = service.client.run(spec)
    assert "gpu (stand-in)" in result["provenance"]["device"]
    assert_same_findings(result, expected)


def test_jobs_that_wait_for_a_gpu_keep_no_other_job_waiting(tmp_path):
    with running_service(tmp_path, workers=0, max_running_jobs=2) as service:
        client, pool = service.client, ThreadPool(1)
        pool.scheduler.gpu_expected = True
        waiting = [client.submit(SMALL | {"device": "gpu"}) for _ in range(3)]
        with running_dispatcher(service.store, service.settings, pool):
            until(lambda: len(pool.scheduler.waiting) == 2)
            client.run(SMALL)
            assert [client.job(one)["status"] for one in waiting] == [
                "running",
                "running",
                "queued",
            ]


def test_a_worker_whose_device_failed_is_replaced_and_its_job_goes_on(
    tmp_path, monkeypatch, expected
):
    broken, chunk = [], Worker.chunk

    def fail(*_):
        raise JaxRuntimeError("INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS")

    @wraps(chunk)
    def break_the_first_device(worker, *arguments):
        broken.append(worker)
        return fail() if worker is broken[0] else chunk(worker, *arguments)

    monkeypatch.setattr(Worker, "chunk", break_the_first_device)
    monkeypatch.setattr("quantinfer.workers.faults._try_device", fail)
    with running_service(tmp_path, chunk_seconds=seconds_for(20)) as service:
        assert_same_findings(service.client.run(CHUNKED), expected)
        assert service.pool.calls[0][0].killed
    assert broken.count(broken[0]) == 1


def test_a_job_whose_checkpoints_pass_the_quota_fails_and_frees_them(tmp_path):
    options = {"chunk_seconds": seconds_for(200), "max_stored_bytes_per_owner": 30_000}
    with running_service(tmp_path, **options) as service:
        job = service.client.job(service.client.submit(ENDLESS), wait=300)
        assert (job["error"]["status"], job["error"]["code"]) == (413, "quota_exceeded")
        assert service.store.quota.used("local") == 0
        service.client.run(SMALL)


def test_the_retention_setting_deletes_old_jobs(tmp_path):
    with running_service(tmp_path, workers=0, retention_days=1e-8) as service:
        job_id = service.client.submit(SMALL)
        service.client.post(f"/v1/jobs/{job_id}/cancel")
        time.sleep(0.01)
        with running_dispatcher(service.store, service.settings, ThreadPool(1)):
            until(lambda: not (tmp_path / "blobs" / "jobs" / job_id).exists())
        assert_problem(service.client.get(f"/v1/jobs/{job_id}"), 404, "unknown_job")
