import re

import pytest
from fastapi.routing import iter_route_contexts

from quantinfer.cli import main
from tests.service.harness import Client, running_service
from tests.service.samples import CSV, FIT, assert_problem

OPEN_ROUTES = {"/", "/docs", "/openapi.json", "/healthz", "/readyz", "/metrics"}


@pytest.fixture
def service(tmp_path):
    with running_service(tmp_path, allowed_origins="https://lab.example/") as service:
        yield service


def operations(service):
    """Every route that is not open to all, from the application itself."""
    found = [
        (method, route.path)
        for route in iter_route_contexts(service.app.routes)
        for method in getattr(route, "methods", None) or ()
        if route.path not in OPEN_ROUTES
    ]
    assert len(found) >= 20
    return found


def test_no_route_shows_one_owner_the_data_of_another(service):
    keys = service.store.keys
    with (
        Client(service.url, keys.create("ann")) as ann,
        Client(service.url, keys.create("bob")) as bob,
    ):
        ids = {"dataset_id": ann.upload(CSV)}
        spec = FIT | {"dataset": ids["dataset_id"]}
        headers = {"Idempotency-Key": "shared"}
        ids["job_id"] = ann.post("/v1/jobs", json=spec, headers=headers).json()["id"]
        result = ann.result(ids["job_id"])
        batch = ann.post("/v1/batches", json={"jobs": [spec | {"user": "kim"}]}, headers=headers)
        ids["batch_id"] = batch.json()["id"]
        batch = ann.get(batch.headers["location"], params={"wait": 300}).json()
        ids["key_id"] = keys.all("ann")[0].id
        invented = {name: "f" * len(value) for name, value in ids.items()}

        def ask(method, path, ids):
            job = FIT | {"dataset": ids["dataset_id"]}
            design = {name: job[name] for name in ("dataset", "formula")}
            body = {
                "/v1/datasets": None,
                "/v1/jobs/batch": {"jobs": [job]},
                "/v1/batches": {"jobs": [job]},
                "/v1/advice": design,
                "/ui/advice": design,
                "/ui/jobs": design | {"method": "fit"},
                "/ui/studies": design
                | {"method": "fit", "study.effects": "1", "study.treatment": "x"},
            }.get(path, job)
            if path == "/v1/batches" and method == "POST":
                # Its one job fails alone.
                location = bob.post(path, json=body).headers["location"]
                error = bob.get(f"{location}/results").json()["error"]
                assert bob.delete(location).status_code == 204
                return error["status"], str(error)
            if path.endswith("/predict"):
                path += "?dataset={dataset_id}"
            reply = bob.request(method, path.format(**ids), json=body, headers=headers)
            return reply.status_code, reply.text

        for method, path in operations(service):
            status, text = ask(method, path, ids)
            # Ann's ids get the very answer that ids of nothing get.
            assert (status, text) == ask(method, path, invented), path
            assert not any(value in text for value in ids.values()), path
            if path.startswith("/v1/admin/"):
                assert (status, "not_administrator" in text) == (403, True), path
            elif "{" in path:
                assert status == 404, path
            elif method == "POST" and path != "/v1/datasets":
                assert "unknown_dataset" in text, path

        for query in ({"batch": ids["batch_id"]}, {"dataset": ids["dataset_id"]}, {"user": "kim"}):
            assert ann.get("/v1/jobs", params=query).json()["jobs"]
            assert not bob.get("/v1/jobs", params=query).json()["jobs"]
        assert not bob.get("/v1/usage", params={"user": "kim"}).json()["rows"]
        assert ann.get(f"/v1/batches/{batch['id']}").json() == batch

        assert bob.upload(CSV) == ids["dataset_id"]
        assert bob.post("/v1/jobs?dry_run=true", json=spec).json()["reusable"] is None
        assert bob.job(bob.submit(spec | {"reuse": True}))["reused_from"] is None
        assert bob.post("/v1/jobs", json=spec, headers=headers).json()["id"] != ids["job_id"]
        bob.result(bob.get("/v1/jobs").json()["jobs"][0]["id"])
        assert bob.delete(f"/v1/datasets/{ids['dataset_id']}").status_code == 204
        service.store.retention.collect()
        assert ann.result(ids["job_id"]) == result
        ann.run(spec)
        metrics = service.client.get("/metrics").text
        assert not any(secret in metrics for secret in (*ids.values(), '"ann"'))


def test_every_route_needs_a_key_once_there_is_one(service):
    service.store.keys.create("ann")
    for method, template in operations(service):
        path = re.sub("{.*?}", "0" * 32, template)
        reply = service.client.request(method, path)
        assert_problem(reply, 401, "missing_key")
        assert reply.headers["www-authenticate"] == "Bearer"
        reply = service.client.request(method, path, headers={"Authorization": "Bearer wrong"})
        assert_problem(reply, 401, "invalid_key")


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "https://other.example"}, "foreign_origin"),
        ({"Origin": "http://127.0.0.1:1"}, "foreign_origin"),
        ({"Origin": "null"}, "foreign_origin"),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}, "foreign_origin"),
        ({"Host": "other.example", "Origin": "http://other.example"}, "foreign_host"),
        ({"Host": "127.0.0.1.other.example"}, "foreign_host"),
        ({"X-Forwarded-For": "192.0.2.1"}, "proxied_request"),
        ({"Forwarded": "for=192.0.2.1"}, "proxied_request"),
        ({"X-Real-IP": "192.0.2.1"}, "proxied_request"),
    ],
)
def test_with_no_keys_a_foreign_page_is_refused_on_every_route(service, headers, code):
    for method, template in operations(service):
        reply = service.client.request(method, re.sub("{.*?}", "0" * 32, template), headers=headers)
        assert_problem(reply, 403, code)
        assert "access-control-allow-origin" not in reply.headers


def test_our_own_page_and_an_allowed_one_are_served(service):
    for headers in ({"Origin": service.url}, {"Host": "[::1]:8000"}, {"Host": "localhost"}):
        assert service.client.get("/v1/jobs", headers=headers).status_code == 200
    lab = {"Origin": "https://lab.example"}
    asking = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization",
    }
    for reply in (
        service.client.options("/v1/jobs", headers=lab | asking),
        service.client.get("/v1/jobs", headers=lab),
    ):
        assert reply.status_code == 200
        assert reply.headers["access-control-allow-origin"] == lab["Origin"]


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as exit:
        main(map(str, arguments))
    return exit.value.code, capsys.readouterr()


def test_keys_from_the_command_line_take_effect_at_once(service, capsys):
    folder = "--data-dir", service.settings.data_dir
    status, printed = command(capsys, "keys", "create", "ann", *folder)
    assert status == 0
    with Client(service.url, printed.out.strip()) as ann:
        assert ann.get("/v1/jobs").status_code == 200
        key_id, _, state, owner = command(capsys, "keys", "list", *folder)[1].out.split()
        assert (state, owner) == ("active", "ann")
        assert command(capsys, "keys", "revoke", key_id, *folder)[0] == 0
        assert ann.get("/v1/jobs").status_code == service.client.get("/v1/jobs").status_code == 401
    assert command(capsys, "keys", "revoke", "unknown", *folder)[0] == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--host", "0.0.0.0"], "keys create"),
        (["--role", "worker"], "--role"),
        (["--ray-address", "ray://localhost:10001"], "node of the cluster"),
    ],
)
def test_serve_refuses_before_it_listens(tmp_path, capsys, monkeypatch, options, words):
    monkeypatch.setattr("quantinfer.service.logs.configure", lambda settings: None)
    monkeypatch.setattr("quantinfer.service.server.listen", lambda *_: pytest.fail("it listens"))
    status, printed = command(capsys, "serve", "--data-dir", tmp_path, *options)
    assert status == 2
    assert words in printed.err
