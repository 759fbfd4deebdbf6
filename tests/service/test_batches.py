import csv
import io
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from quantinfer.service import intake
from tests.service.harness import PATIENCE, running_service, until
from tests.service.samples import (
    BOOTSTRAP,
    COLUMNS,
    CSV,
    FIT,
    STUDY,
    assert_problem,
    assert_same_findings,
    in_process,
)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service")) as service:
        yield service


@pytest.fixture(scope="module")
def client(service):
    return service.client


@pytest.fixture(scope="module")
def dataset(client):
    return {"dataset": client.upload(CSV)}


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """A client of a service whose jobs stay queued."""
    limits = {"max_queued_jobs_per_owner": 40, "max_request_bytes": 100_000}
    with running_service(tmp_path_factory.mktemp("idle"), workers=0, **limits) as service:
        yield service.client


def submit(client, jobs, **fields):
    reply = client.post("/v1/batches", json={"jobs": jobs} | fields)
    assert reply.status_code == 202, reply.text
    return reply.headers["location"]


def lines_of(client, path, **query):
    reply = client.get(f"{path}/results", params=query)
    assert reply.status_code == 200, reply.text
    return [json.loads(line) for line in reply.text.splitlines()]


def run(client, jobs, **fields):
    path = submit(client, jobs, **fields)
    assert client.get(path, params={"wait": PATIENCE}).json()["status"] == "completed"
    return path


MIXED = {
    "fit": {"metadata": {"arm": "=1+1"}, "user": "kim"},
    "empty": {"where": "school > 99"},
    "bootstrap": BOOTSTRAP | {"draws": 39},
    "misspelt": {"formlua": "y ~ x"},
    "inline": {"dataset": None, "data": COLUMNS},
    "@urgent": {"priority": 11, "user": "lee"},
}


@pytest.fixture(scope="module")
def mixed(client, dataset):
    jobs = [fields | {"custom_id": name} for name, fields in MIXED.items()]
    defaults = FIT | dataset | {"metadata": {"experiment": "7"}}
    return run(client, [*jobs, "fit"], defaults=defaults, metadata={"night": "1"})


def test_each_faulty_item_fails_alone_and_the_others_give_the_engines_results(client, mixed):
    batch, lines = client.get(mixed).json(), lines_of(client, mixed)
    counts = {"total": 7, "queued": 0, "running": 0, "succeeded": 3, "failed": 4, "cancelled": 0}
    assert (batch["counts"], batch["metadata"]) == (counts, {"night": "1"})
    assert [line["custom_id"] for line in lines] == [*MIXED, None]
    for position, spec in ((0, FIT), (2, MIXED["bootstrap"]), (4, FIT)):
        assert_same_findings(lines[position]["result"], in_process(spec))
    faults = [line["error"] and line["error"]["field"] for line in lines]
    assert faults == [None, "where", None, "formlua", None, "priority", None]
    assert lines[-1]["error"]["code"] == "invalid_spec"
    jobs = [client.job(line["id"]) for line in lines]
    assert jobs[0]["metadata"] == {"experiment": "7", "arm": "=1+1"}
    assert (jobs[5]["user"], jobs[5]["priority"]) == ("lee", 0)
    assert batch["cpu_seconds"] == pytest.approx(sum(job["cpu_seconds"] for job in jobs))
    assert all(client.get(f"/ui/jobs/{job['id']}").status_code == 200 for job in jobs)


def test_the_table_has_every_row_and_says_which_jobs_have_none(client, mixed, monkeypatch):
    monkeypatch.setattr("quantinfer.service.batch_results._CELLS_AT_ONCE", 60)
    monkeypatch.setattr("quantinfer.service.store.batches._MEMBERS_PER_QUERY", 2)
    reply = client.get(f"{mixed}/results", params={"table": "estimates", "format": "parquet"})
    table = pq.read_table(io.BytesIO(reply.content))
    rows = table.to_pylist()
    for line in lines_of(client, mixed):
        own = [row for row in rows if row["job_id"] == line["id"]]
        if line["error"]:
            assert [(row["job_error"], row["term"]) for row in own] == [
                (line["error"]["code"], None)
            ]
            continue
        # Only the bootstrap's rows have every column.
        for row, estimate in zip(own, line["result"]["estimates"], strict=True):
            assert row | estimate == row
    assert table.column_names[:5] == [
        *("custom_id", "job_id", "user", "metadata.arm", "metadata.experiment")
    ]
    reply = client.get(f"{mixed}/results", params={"table": "tests"})
    assert pq.read_table(io.BytesIO(reply.content)).schema.field("subgroup").type == pa.string()

    sheet = list(csv.DictReader(io.StringIO(client.get(f"{mixed}/results?format=csv").text)))
    assert [row["estimate"] and float(row["estimate"]) for row in sheet] == [
        "" if row["estimate"] is None else row["estimate"] for row in rows
    ]
    assert (sheet[0]["metadata.arm"], sheet[-2]["custom_id"]) == ("'=1+1", "'@urgent")
    assert_problem(client.get(f"{mixed}/results?table=estimate"), 422, "unknown_table", "table")


def test_jobs_and_batches_are_found_again(client, dataset, mixed):
    def found(**query):
        reply = client.get("/v1/jobs", params={"batch": mixed.rpartition("/")[2]} | query)
        return [job["custom_id"] for job in reply.json()["jobs"]]

    assert found(**{"metadata.experiment": "7", "metadata.arm": "=1+1"}) == ["fit"]
    assert found(**{"metadata.experiment": "8"}) == []
    assert found(method="wild_bootstrap") == ["bootstrap"]
    assert found(user="kim") == found(custom_id="fit") == ["fit"]
    assert found(status="succeeded", **dataset) == ["bootstrap", "fit"]
    [batch] = client.get("/v1/batches?metadata.night=1&status=completed").json()["batches"]
    assert client.get("/v1/batches?metadata.night=2").json()["batches"] == []
    assert len(found(created_after="2020-01-01")) == 7
    assert found(created_after=batch["finished_at"]) == []
    assert found(tag="ignored, as it always was") == found()
    for path in ("/v1/batches", mixed, f"{mixed}/results", "/v1/events", "/v1/usage"):
        assert_problem(client.get(path, params={"tag": "x"}), 422, "invalid_request", "tag")
    assert_problem(client.get("/v1/events?metadata.a=b"), 422, "invalid_request")
    assert_problem(client.get("/v1/jobs?metadata.a=b&metadata.a=c"), 422, "invalid_request")


@pytest.mark.parametrize(
    "options",
    [
        {"custom_id": "x" * 201},
        {"custom_id": 7},
        {"user": "two\nlines"},
        {"metadata": {"a": "\0"}},
        {"metadata": {"a b": "c"}},
        {"metadata": {"a": "x" * 501}},
        {"metadata": dict.fromkeys("abcdefghijklmnopq", "")},
        {"time_limit": 0},
    ],
)
def test_options_have_their_limits(idle, options):
    reply = idle.post("/v1/jobs", json=FIT | {"data": COLUMNS} | options)
    assert_problem(reply, 422, "invalid_request")
    assert reply.json()["field"].startswith(next(iter(options)))


def test_a_users_text_stays_text_in_the_page(idle):
    text = "<img src=x>"
    metadata = {"a": text, "file": text}
    job_id = idle.submit(FIT | {"data": COLUMNS, "custom_id": text, "metadata": metadata})
    page = idle.get(f"/ui/jobs/{job_id}").text
    assert page.count("&lt;img src=x&gt;") >= 2
    assert text not in page


@pytest.mark.parametrize(
    ("body", "code", "field"),
    [
        ({"jobs": []}, "invalid_request", "jobs"),
        ({"jobs": [FIT], "default": {}}, "invalid_request", "default"),
        ({"jobs": [FIT], "defaults": {"data": COLUMNS}}, "invalid_request", "defaults.data"),
        ({"jobs": [{}, {}], "defaults": {"custom_id": "a"}}, "duplicate_custom_id", "jobs"),
        ({"jobs": [{}] * 41}, "limit_exceeded", "jobs"),
        ({"jobs": [{}] * 11, "defaults": {"where": " " * 10**4}}, "limit_exceeded", "defaults"),
    ],
)
def test_a_fault_of_the_whole_batch_refuses_it(idle, body, code, field):
    assert_problem(idle.post("/v1/batches", json=body), 422, code, field)


def test_an_item_that_breaks_its_check_or_takes_all_memory_fails_alone(idle, monkeypatch):
    check = intake.check_job

    def breaking(context, owner, fields, blob_of):
        if error := {2: MemoryError, 4: ZeroDivisionError}.get(fields["seed"]):
            raise error
        return check(context, owner, fields, blob_of)

    monkeypatch.setattr(intake, "check_job", breaking)
    defaults = FIT | {"dataset": idle.upload(CSV)}
    path = submit(idle, [{"seed": seed} for seed in range(6)], defaults=defaults)
    codes = [line["error"]["code"] for line in lines_of(idle, path, partial=True)]
    assert codes == ["out_of_memory", "internal_error"]
    assert idle.get(path).json()["counts"]["queued"] == 4


def test_waiting_cancelling_and_deleting(tmp_path, monkeypatch):
    # With no looking at intervals, only wake-ups can end the waits.
    monkeypatch.setattr("quantinfer.service.backend._LOOK_SECONDS", 3600)
    with running_service(tmp_path, workers=0) as service, ThreadPoolExecutor(2) as threads:
        idle, body = service.client, {"jobs": [FIT | {"data": COLUMNS}] * 3}
        paths = [
            idle.post("/v1/batches", json=body, headers={"Idempotency-Key": "k"}).headers[
                "location"
            ]
            for _ in range(2)
        ]
        [path] = set(paths)
        assert idle.get(path, params={"wait": 0.05}).json()["counts"]["queued"] == 3
        assert_problem(idle.get(f"{path}/results"), 409, "batch_unfinished")
        waits = [
            threads.submit(idle.get, f"{url}wait={PATIENCE}")
            for url in (f"{path}?", "/v1/events?cursor=0&type=batch&")
        ]
        until(lambda: len(service.app.state.backend.watch._events) == 2)
        cancelled = idle.post(f"{path}/cancel").json()
        assert (cancelled["status"], cancelled["counts"]["cancelled"]) == ("cancelled", 3)
        assert waits[0].result(30).json() == cancelled
        assert [event["batch"] for event in waits[1].result(30).json()["events"]] == [cancelled]
        assert idle.get("/v1/events?cursor=now").json() == {"events": [], "next_cursor": "4"}
        assert {line["error"]["code"] for line in lines_of(idle, path)} == {"job_cancelled"}

        assert idle.delete(path).status_code == 204
        assert_problem(idle.get(path), 404, "unknown_batch")
        assert idle.get("/v1/jobs").json()["jobs"] == []
        assert not list(tmp_path.glob("blobs/jobs/*"))


def test_reuse_takes_only_the_result_of_an_identical_job(service, client, dataset):
    spec = BOOTSTRAP | dataset | {"draws": 29, "seed": 5}
    first = client.submit(spec | {"custom_id": "first"})
    result, calls = client.result(first), len(service.pool.calls)
    for same in (dict(reversed(spec.items())), spec | {"seed": None, "user": "kim"}):
        job = client.post("/v1/jobs", json=same | {"reuse": True}).json()
        assert (job["status"], job["spec"]["seed"], job["cpu_seconds"]) == ("succeeded", 5, 0)
        assert job["reused_from"]
        assert client.result(job["id"]) == result
    assert len(service.pool.calls) == calls

    other_data = {"dataset": client.upload(CSV.rpartition(b"\n")[0])}
    for change in ({"seed": 6}, {"alpha": 0.1}, other_data, {"reuse": False}):
        assert client.job(client.submit(spec | {"reuse": True} | change))["reused_from"] is None


def test_a_reused_job_outlasts_the_first_with_its_blobs(client, monkeypatch):
    monkeypatch.setattr("quantinfer.service.dispatcher.ledger.DATABASE_RESULT_BYTES", 0)
    study = STUDY | {"replications": 2}
    first = client.submit(study)
    result = client.result(first)
    replications = client.get(f"/v1/jobs/{first}/replications").content
    path = run(client, [study | {"reuse": True}])
    assert client.delete(f"/v1/jobs/{first}").status_code == 204
    [line] = lines_of(client, path)
    assert line["result"] == result
    assert client.get(f"/v1/jobs/{line['id']}/replications").content == replications


def test_a_job_fails_at_its_own_time_limit_and_is_charged_for_its_time(service, client, dataset):
    go_on = threading.Event()
    service.pool.before_call = lambda *_: go_on.wait()
    try:
        job = client.job(client.submit(FIT | dataset | {"time_limit": 0.3}), wait=PATIENCE)
    finally:
        go_on.set()
    assert (job["error"]["code"], job["error"]["field"]) == ("time_limit", "time_limit")
    assert job["cpu_seconds"] > 0
