"""The order of an owner's jobs, by priority and by user."""

import threading

import pytest

from tests.service.harness import PATIENCE, running_dispatcher, running_service, until
from tests.service.samples import BOOTSTRAP, CSV, FIT
from tests.service.threads import ThreadPool


@pytest.fixture
def service(tmp_path):
    with running_service(tmp_path, workers=0, max_running_jobs=2) as service:
        yield service


def submit(client, jobs, spec):
    body = {"jobs": jobs, "defaults": spec | {"dataset": client.upload(CSV)}}
    return client.post("/v1/batches", json=body).json()["id"]


def test_small_jobs_go_by_priority_and_then_each_user_has_a_turn(service, monkeypatch):
    # A dispatcher then holds four jobs at a time.
    monkeypatch.setattr("quantinfer.workers.groups.Groups.full_group", lambda *_: 1)
    later = [{"user": "kim", "priority": -1}] * 2 + [{"user": "kim"}] * 14 + [{"user": "lee"}] * 4
    batch = submit(service.client, later + [{"user": "max", "priority": 1}] * 6, FIT)
    with running_dispatcher(service.store, service.settings, ThreadPool(1)):
        service.client.get(f"/v1/batches/{batch}", params={"wait": PATIENCE})
    jobs = service.client.get("/v1/jobs").json()["jobs"]
    started = sorted(jobs, key=lambda job: (job["started_at"], -job["priority"]))
    assert [job["priority"] for job in started] == [1] * 6 + [0] * 18 + [-1] * 2
    # By their age alone, all of Kim's fourteen would come before any of Lee's.
    assert [job["user"] for job in started[6:18]].count("lee") == 4


def test_a_long_job_makes_way_at_once_for_one_of_a_higher_priority(service, monkeypatch):
    monkeypatch.setattr("quantinfer.service.intake._SMALL_JOB_BYTES", 0)
    monkeypatch.setattr("quantinfer.service.dispatcher.claiming.LONG_JOB_SECONDS", 3600)
    client, pool, go_on = service.client, ThreadPool(1), threading.Event()
    pool.before_call = lambda *_: go_on.wait()

    def running():
        return [job["priority"] for job in client.get("/v1/jobs?status=running").json()["jobs"]]

    with running_dispatcher(service.store, service.settings, pool):
        try:
            # The first holds the worker, and the second a place.
            submit(client, [{"priority": 1}], BOOTSTRAP | {"draws": 9})
            until(lambda: pool.calls)
            low = submit(client, [{"priority": -1}], FIT)
            until(lambda: running() == [-1, 1])
            submit(client, [{}], FIT)
            until(lambda: running() == [0, 1])
        finally:
            go_on.set()
        ended = client.get(f"/v1/batches/{low}", params={"wait": PATIENCE}).json()
    assert ended["counts"]["succeeded"] == 1
