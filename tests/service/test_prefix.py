"""Requests as a reverse proxy passes them on."""

import socket
from urllib.parse import urlsplit

import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.server import serve
from quantinfer.service.settings import load_settings
from tests.service.harness import running_service
from tests.service.samples import CSV, FIT


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"root_path": "/lab/qi/", "allow_anonymous": True}
    with running_service(tmp_path_factory.mktemp("service"), workers=0, **options) as service:
        service.client.headers["X-Forwarded-For"] = "192.0.2.1"
        yield service.client


@pytest.mark.parametrize("kept", ["", "/lab/qi"], ids=["stripped", "passed on"])
def test_every_link_has_the_prefix_and_no_inner_host(client, kept):
    dataset = client.post(f"{kept}/v1/datasets", content=CSV)
    assert dataset.headers["location"] == f"/lab/qi/v1/datasets/{dataset.json()['id']}"
    job = client.post(f"{kept}/v1/jobs", json=FIT | {"dataset": dataset.json()["id"]})
    assert job.headers["location"] == f"/lab/qi/v1/jobs/{job.json()['id']}"
    assert client.get(f"{kept}/v1/jobs/?limit=1").headers["location"] == "/lab/qi/v1/jobs?limit=1"
    assert client.get(f"{kept}/openapi.json").json()["servers"] == [{"url": "/lab/qi"}]
    for path in ("/", "/docs", "/static/app.js", "/static/swagger/swagger-ui.css", "/readyz"):
        assert client.get(kept + path).status_code == 200


def test_the_front_page_gets_the_slash_that_its_relative_links_need(client):
    assert client.get("/lab/qi").headers["location"] == "/lab/qi/"


def test_our_page_is_served_under_the_proxy_s_host_name(client):
    page = {"Origin": "https://lab.example"}
    for site, status in (("same-origin", 200), ("cross-site", 403)):
        assert client.get("/v1/jobs", headers=page | {"Sec-Fetch-Site": site}).status_code == status


def test_with_no_keys_a_proxy_that_adds_no_header_is_refused(tmp_path):
    with running_service(tmp_path, workers=0) as service:
        url = urlsplit(service.url)
        with socket.create_connection((url.hostname, url.port)) as connection:
            connection.sendall(f"GET /v1/jobs HTTP/1.0\r\nHost: {url.netloc}\r\n\r\n".encode())
            assert b"proxied_request" in connection.makefile("rb").read()


def test_a_prefix_needs_keys_and_must_be_a_path(tmp_path, monkeypatch):
    monkeypatch.setattr("quantinfer.service.logs.configure", lambda settings: None)
    monkeypatch.setattr("quantinfer.service.server.listen", lambda *_: pytest.fail("it listens"))
    with pytest.raises(InputError, match="keys create"):
        serve(load_settings(data_dir=tmp_path, root_path="/qi"))
    with pytest.raises(InputError, match="Give the path"):
        load_settings(root_path="https://lab.example/qi")
