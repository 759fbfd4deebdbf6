import json
import threading

import pytest

from tests.service.harness import running_service, until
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


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service"), workers=2) as service:
        yield service


@pytest.fixture
def client(service):
    return service.client


@pytest.fixture
def dataset(client):
    return {"dataset": client.upload(CSV)}


@pytest.fixture
def idle(tmp_path):
    """A client of a service whose jobs stay queued."""
    limits = {"max_queued_jobs": 5, "max_batch_jobs": 4, "max_request_bytes": 100_000}
    with running_service(tmp_path, workers=0, **limits) as service:
        yield service.client


def test_a_job_gives_the_result_of_the_bare_engine(client, dataset):
    reply = client.post("/v1/jobs", json=BOOTSTRAP | dataset)
    assert reply.status_code == 202
    assert reply.json()["status"] == "queued"
    job = client.get(reply.headers["location"], params={"wait": 300}).json()
    assert (job["status"], job["progress"]) == ("succeeded", {"done": 400, "total": 400})
    result = client.result(job["id"])
    assert_same_findings(result, in_process(BOOTSTRAP))
    assert result["provenance"]["device"] == "cpu"
    assert result["provenance"]["data_hash"] == dataset["dataset"]


def test_inline_data_are_an_upload_that_is_not_kept(service, client, dataset):
    job_id = client.submit(FIT | {"data": COLUMNS})
    inline, uploaded = client.result(job_id), client.run(FIT | dataset)
    assert_same_findings(inline, uploaded)
    assert inline["provenance"]["data_hash"] == dataset["dataset"]
    assert "data" not in client.job(job_id)["spec"]
    service.store.retention.collect()
    assert not (service.settings.data_dir / "blobs" / "jobs" / job_id / "data.parquet").exists()


def test_a_seed_is_chosen_at_submission(client, dataset):
    job_id = client.submit(BOOTSTRAP | dataset | {"seed": None})
    assert client.job(job_id)["spec"]["seed"] == client.result(job_id)["provenance"]["seed"]


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"formula": "y ~ height"}, "formula", "height"),
        ({"cluster": "district"}, "cluster", "district"),
        ({"quantiles": [0.5, 1]}, "quantiles.1", "between 0 and 1"),
        ({"cluster": "one"}, "cluster", "cluster"),
        ({"formula": "y ~ one + x", "target": "one"}, None, "one"),
        ({"alpha": float("nan")}, "alpha", "NaN"),
        ({"dataset": None, "data": {"y": [1, float("inf")]}}, "data.y.1", "null"),
        ({"formula": "y ~ print(x)"}, "formula", "print"),
        ({"formula": "y ~ I(__import__('math').pi * x)"}, "formula", ""),
        ({"draws": 10**9}, "draws", "limit"),
        ({"draw": 99}, "draw", "spelling"),
        ({"method": "ols"}, "method", "wild_bootstrap"),
        ({"dataset": "0" * 64}, "dataset", "Upload"),
        ({"dataset": "\0"}, "dataset", "Upload"),
        ({"dataset": None}, None, "data"),
        ({"data": COLUMNS}, "data", "not both"),
        ({"device": "gpu"}, "device", "has none"),
    ],
)
def test_a_bad_job_is_refused_at_submission(client, dataset, change, field, words):
    before = client.get("/v1/jobs").json()
    reply = client.post("/v1/jobs", content=json.dumps(BOOTSTRAP | dataset | change))
    assert words in assert_problem(reply, 422, reply.json().get("code"), field)
    assert client.get("/v1/jobs").json() == before


@pytest.mark.parametrize("body", [b"", b"{", b"\xff\xfe{}", b'{"a": "\\ud800"}', b"[" * 10_000])
def test_a_body_that_is_not_json_is_a_400(client, body):
    assert_problem(client.post("/v1/jobs", content=body), 400, "invalid_json")


def test_every_other_error_is_a_problem_document_too(client):
    assert_problem(client.post("/v1/jobs", json=[FIT]), 422, "invalid_spec")
    assert_problem(client.get("/v1/nothing"), 404, "not_found")
    assert_problem(client.put("/v1/jobs"), 405, "method_not_allowed")
    assert_problem(client.get("/v1/jobs/%00"), 404, "unknown_job")
    assert_problem(client.get("/v1/jobs/1?wait=nan"), 422, "invalid_request", "wait")
    assert_problem(client.get("/v1/jobs?status=done"), 422, "invalid_request", "status")


def test_a_byte_order_mark_is_no_fault(idle):
    body = json.dumps(FIT | {"data": COLUMNS}).encode("utf-8-sig")
    assert idle.post("/v1/jobs", content=body).status_code == 202


def test_a_large_body_is_refused_with_or_without_a_length(idle):
    for content in (b" " * 100_001, iter([b" " * 60_000] * 2)):
        assert "dataset" in assert_problem(
            idle.post("/v1/jobs", content=content), 413, "limit_exceeded"
        )


def test_an_idempotency_key_returns_the_first_job(idle):
    spec = BOOTSTRAP | {"dataset": idle.upload(CSV), "seed": None}
    headers = {"Idempotency-Key": "first try"}
    first = idle.post("/v1/jobs", json=spec, headers=headers).json()
    again = idle.post("/v1/jobs", json=dict(reversed(spec.items())), headers=headers)
    assert (again.status_code, again.json()["id"]) == (202, first["id"])
    other = idle.post("/v1/jobs", json=spec | {"draws": 9}, headers=headers)
    assert_problem(other, 422, "idempotency_key_reused")
    idle.post(f"/v1/jobs/{first['id']}/cancel")
    anew = [idle.post("/v1/jobs", json=spec, headers=headers).json() for _ in range(2)]
    assert anew[0]["status"] == "queued"
    assert anew[0]["id"] == anew[1]["id"] != first["id"]


def test_an_idempotency_key_outlasts_the_dataset_of_a_job_that_succeeded(client):
    spec = FIT | {"dataset": client.upload(CSV.rpartition(b"\n")[0])}
    headers = {"Idempotency-Key": "once"}
    first = client.post("/v1/jobs", json=spec, headers=headers).json()["id"]
    client.result(first)
    assert client.delete(f"/v1/datasets/{spec['dataset']}").status_code == 204
    assert client.post("/v1/jobs", json=spec, headers=headers).json()["id"] == first


def test_a_batch_is_all_or_nothing_and_a_full_queue_says_when_to_return(idle, tmp_path):
    spec = FIT | {"data": COLUMNS}

    def post(*specs):
        return idle.post("/v1/jobs/batch", json={"jobs": specs})

    assert_problem(post(spec, spec | {"alpha": 2}), 422, "invalid_spec", "jobs.1.alpha")
    assert_problem(post(), 422, "invalid_spec", "jobs")
    assert_problem(post(*[spec] * 5), 422, "limit_exceeded", "jobs")
    jobs = post(*(spec | {"seed": seed} for seed in range(4))).json()["jobs"]
    assert [job["spec"]["seed"] for job in jobs] == [0, 1, 2, 3]
    full = post(spec, spec)
    assert_problem(full, 429, "queue_full")
    assert int(full.headers["retry-after"]) > 0
    stored = {folder.name for folder in (tmp_path / "blobs" / "jobs").iterdir()}
    assert stored == {job["id"] for job in jobs}


def test_listing_by_page_and_status(idle):
    ids = [idle.submit(FIT | {"data": COLUMNS}) for _ in range(4)]
    assert idle.post(f"/v1/jobs/{ids[1]}/cancel").json()["status"] == "cancelled"
    first = idle.get("/v1/jobs", params={"limit": 2}).json()
    second = idle.get("/v1/jobs", params={"limit": 2, "cursor": first["next_cursor"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    assert second["next_cursor"] is None
    assert [job["id"] for job in idle.get("/v1/jobs?status=cancelled").json()["jobs"]] == [ids[1]]


def test_there_is_no_result_until_a_job_succeeds(idle):
    job_id = idle.submit(FIT | {"data": COLUMNS})
    assert idle.job(job_id, wait=0.05)["status"] == "queued"
    assert_problem(idle.get(f"/v1/jobs/{job_id}/result"), 409, "job_unfinished")
    idle.post(f"/v1/jobs/{job_id}/cancel")
    assert_problem(idle.get(f"/v1/jobs/{job_id}/result"), 409, "job_cancelled")


def test_deleting_a_job_removes_its_result(service, client, dataset):
    job_id = client.submit(FIT | dataset)
    client.result(job_id)
    assert client.delete(f"/v1/jobs/{job_id}").status_code == 204
    assert_problem(client.get(f"/v1/jobs/{job_id}/result"), 404, "unknown_job")
    assert not (service.settings.data_dir / "blobs" / "jobs" / job_id).exists()


def test_events_follow_a_job_to_its_end(tmp_path, monkeypatch):
    # With no looking at intervals, only wake-ups can move the job and the stream along.
    monkeypatch.setattr("quantinfer.service.backend._LOOK_SECONDS", 3600)
    monkeypatch.setattr("quantinfer.service.dispatcher.loop._LOOK_SECONDS", 3600)
    allowed = threading.Semaphore(0)
    with running_service(tmp_path, chunk_seconds=seconds_for(20), lease_seconds=14_400) as service:
        service.pool.before_call = lambda method, *_: method == "chunk" and allowed.acquire()
        job_id = service.client.submit(BOOTSTRAP | {"data": COLUMNS})
        until(lambda: service.client.job(job_id)["progress"]["total"])
        states = []
        with service.client.stream("GET", f"/v1/jobs/{job_id}/events") as stream:
            assert stream.headers["content-type"].startswith("text/event-stream")
            for line in stream.iter_lines():
                if line.startswith("data:"):
                    states.append(json.loads(line.removeprefix("data:")))
                    allowed.release()
    done = [state["progress"]["done"] for state in states]
    assert done == sorted(done)
    assert done[0] == 0 < done[1] < done[-1] == 400
    assert states[-1]["status"] == "succeeded"
