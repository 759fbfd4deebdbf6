"""Administration, keys that end, usage, and the ids of requests."""

import logging
from datetime import UTC, datetime, timedelta

import pytest

from quantinfer.service import logs
from quantinfer.service.store.schema import api_keys
from tests.service.harness import PATIENCE, Client, running_dispatcher, running_service, until
from tests.service.samples import COLUMNS, FIT, assert_problem
from tests.service.test_access import operations
from tests.service.threads import ThreadPool

JOB = FIT | {"data": COLUMNS}


@pytest.fixture
def service(tmp_path):
    with running_service(tmp_path, workers=0) as service:
        yield service


@pytest.fixture
def admin(service):
    with Client(service.url, service.store.keys.create("operations", admin=True)) as admin:
        yield admin


def new_key(admin, owner, **fields):
    reply = admin.post("/v1/admin/keys", json={"owner": owner} | fields)
    assert (reply.status_code, reply.headers["cache-control"]) == (201, "no-store"), reply.text
    return reply.json()


def test_with_no_keys_there_is_no_administrator(service):
    job_id = service.client.submit(JOB)
    routes = [(method, path) for method, path in operations(service) if "/admin/" in path]
    assert len(routes) == 7
    for method, path in routes:
        for headers in ({}, {"Authorization": "Bearer admin"}):
            url, body = path.format(job_id=job_id, key_id="0"), {"owner": "me", "admin": True}
            reply = service.client.request(method, url, json=body, headers=headers)
            assert_problem(reply, 403, "not_administrator")
    assert not service.store.keys.required()
    assert service.client.job(job_id)["status"] == "queued"


def test_an_administrator_lists_and_cancels_any_job_but_reads_no_result(service, admin):
    keys = [new_key(admin, owner) for owner in ("ann", "bob")]
    with (
        Client(service.url, keys[0]["secret"]) as ann,
        Client(service.url, keys[1]["secret"]) as bob,
    ):
        ids = [ann.submit(JOB | {"user": "kim"}), bob.submit(JOB)]
        listed = admin.get("/v1/admin/jobs").json()["jobs"][::-1]
        assert [(one["id"], one["owner"], one["key_id"]) for one in listed] == [
            (job_id, key["owner"], key["id"]) for job_id, key in zip(ids, keys, strict=True)
        ]
        for query in ("owner=ann", "user=kim"):
            assert admin.get(f"/v1/admin/jobs?{query}").json()["jobs"] == listed[:1]
        assert admin.post(f"/v1/admin/jobs/{ids[1]}/cancel").json()["status"] == "cancelled"
        assert [event["id"] for event in bob.get("/v1/events").json()["events"]] == ids[1:]
        assert ann.get("/v1/events").json()["events"] == []

        with running_dispatcher(service.store, service.settings, ThreadPool(1)):
            job = ann.job(ids[0], wait=PATIENCE)
        assert_problem(admin.get(f"/v1/jobs/{ids[0]}/result"), 404, "unknown_job")
        assert admin.get("/v1/jobs").json()["jobs"] == []

        [row], size = ann.get("/v1/usage").json()["rows"], service.store.quota.used("ann")
        assert (row["user"], row["day"]) == ("kim", job["finished_at"][:10])
        assert (row["cpu_seconds"], row["stored_bytes"]) == (job["cpu_seconds"], size)
        assert job["cpu_seconds"] > job["gpu_seconds"] == 0
        assert ann.get("/v1/usage?start=2020-01-01&end=2020-12-31").json()["rows"] == []
        assert_problem(ann.get("/v1/usage?start=2020-01-01"), 422, "invalid_request", "start")
        assert_problem(ann.get("/v1/usage?owner=bob"), 422, "invalid_request", "owner")
    everyone = admin.get("/v1/admin/usage").json()
    assert everyone["rows"][0] == row
    assert [(one["owner"], one["jobs"]) for one in everyone["owners"]] == [("ann", 1), ("bob", 1)]


def test_a_key_expires_and_a_revoked_one_takes_its_jobs_with_it(service, admin):
    tomorrow = datetime.now(UTC) + timedelta(1)
    keys = [new_key(admin, "ann", expires_at=tomorrow.isoformat()) for _ in range(3)]
    expiring, rotated, stolen = keys
    ids = []
    for key in keys:
        with Client(service.url, key["secret"]) as ann:
            ids.append(ann.submit(JOB))
    with service.store.database.write() as connection:
        this = api_keys.update().where(api_keys.c.id == expiring["id"])
        connection.execute(this.values(expires_at=api_keys.c.created_at))
    admin.post(f"/v1/admin/keys/{rotated['id']}/revoke?keep_jobs=true")
    admin.post(f"/v1/admin/keys/{stolen['id']}/revoke")

    for key, code in zip(keys, ("expired_key", "invalid_key", "invalid_key"), strict=True):
        with Client(service.url, key["secret"]) as ann:
            assert_problem(ann.get("/v1/jobs"), 401, code)
    statuses = [admin.get(f"/v1/admin/jobs/{one}").json()["status"] for one in ids]
    assert statuses == ["queued", "queued", "cancelled"]
    listed = admin.get("/v1/admin/keys?owner=ann")
    assert [key["state"] for key in listed.json()["keys"]] == ["expired", "revoked", "revoked"]
    assert "secret" not in listed.text
    assert "hash" not in listed.text
    assert_problem(admin.post("/v1/admin/keys/%00/revoke"), 404, "unknown_key")
    for fields in ({"expires_at": "2020-01-01T00:00:00Z"}, {"admin": "no"}, {"expires": None}):
        reply = admin.post("/v1/admin/keys", json={"owner": "ann"} | fields)
        assert_problem(reply, 422, "invalid_request", *fields)


def test_every_reply_and_each_log_line_has_its_requests_id(service, caplog, monkeypatch):
    client = service.client
    caplog.set_level(logging.INFO, "quantinfer")
    caplog.handler.addFilter(logs.add_ids)
    try:
        reply = client.post("/v1/jobs", json=JOB, headers={"X-Request-Id": "mine-1"})
        assert reply.headers["x-request-id"] == "mine-1"
        with running_dispatcher(service.store, service.settings, ThreadPool(1)):
            client.result(reply.json()["id"])
        monkeypatch.setattr(service.store.jobs, "page", lambda *_: 1 / 0)
        paths = ("/healthz", "/static/icon.svg", "/nothing", "/v1/jobs?limit=0", "/v1/jobs")
        replies = [client.get(path, headers={"X-Request-Id": "=not plain"}) for path in paths]
        until(lambda: any(record.exc_info for record in caplog.records))
    finally:
        caplog.handler.removeFilter(logs.add_ids)
    assert [reply.status_code for reply in replies] == [200, 200, 404, 422, 500]
    ids = [reply.headers["x-request-id"] for reply in replies]
    assert len(set(filter(str.isalnum, ids))) == len(paths)
    of_job = [(one.msg, one.request_id) for one in caplog.records if hasattr(one, "job_id")]
    assert of_job == [(f"Job {word}.", "mine-1") for word in ("accepted", "started", "succeeded")]
    assert [one.request_id for one in caplog.records if one.exc_info] == ids[-1:]
