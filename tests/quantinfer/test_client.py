import httpx
import pandas as pd
import polars as pl
import pytest

import quantinfer
from benchmarks.postgresql import free_port
from quantinfer import Client, InputError, ServiceError
from tests.reports.results import SPECS, columns, result


@pytest.fixture
def client(service):
    with Client(service.url) as connected:
        yield connected


@pytest.fixture
def idle(idle_service):
    with Client(idle_service.url) as connected:
        yield connected


@pytest.fixture
def faults(monkeypatch):
    """Spoil the next answers to POST requests, after the service has acted on them."""
    pending, handle = [], httpx.HTTPTransport.handle_request

    def spoiling(transport, request):
        response = handle(transport, request)
        if not pending or request.method != "POST":
            return response
        response.close()
        if isinstance(fault := pending.pop(0), Exception):
            raise fault
        return fault

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", spoiling)
    return pending


@pytest.mark.parametrize("name", ["wild_bootstrap", "crk", "simulation"])
def test_the_server_gives_the_result_of_run(client, name):
    data = None if name == "simulation" else pd.DataFrame(columns())
    found, expected = client.run(data, SPECS[name], seed=1), result(name)
    assert type(found) is quantinfer.Result
    assert found.summary() == expected.summary()
    assert [test.p_value for test in found.tests] == [test.p_value for test in expected.tests]
    assert found.provenance.data_hash == expected.provenance.data_hash


def test_a_server_s_spec_runs_in_process(client):
    found = client.run(columns(), SPECS["crk"])
    assert quantinfer.run(columns(), found.provenance.spec).tests == found.tests


def test_frames_and_files_are_one_dataset(client, data_file):
    uploads = [client.upload(data) for data in (data_file, pl.DataFrame(columns()), columns())]
    assert len({upload.id for upload in uploads}) == 1


def test_the_order_of_categories_survives_an_upload(client):
    frame = pd.DataFrame(columns())
    frame["d"] = pd.Categorical.from_codes(frame.d, ["z", "a"])
    found = client.run(frame, SPECS["fit"], seed=1)
    assert found.estimates == quantinfer.run(frame, SPECS["fit"]).estimates


def test_advice_is_that_of_advise_and_can_be_submitted(client):
    question = {"formula": "y ~ d", "cluster": "cluster", "alternative": "greater"}
    data = columns(size=24)
    advice = client.advise(data, **question)
    assert str(advice) == str(quantinfer.advise(data, **question))
    assert client.wait(client.submit(spec=advice.spec)).method == "crk"


def test_lost_answers_and_outages_make_one_job(idle, faults):
    faults += [httpx.ReadError("reset")]
    dataset = idle.upload(columns())
    faults += [httpx.ReadError("reset"), httpx.Response(503), httpx.Response(429)]
    job = idle.submit(dataset, SPECS["fit"])
    assert not faults
    assert [each.id for each in idle.list()] == [job.id]


def test_retries_end(idle_service, faults):
    faults += [httpx.Response(503, headers={"Retry-After": "3600"})] * 2
    with Client(idle_service.url) as client, pytest.raises(ServiceError) as failure:
        client.submit(spec=SPECS["simulation"])
    assert (failure.value.status, len(faults)) == (503, 1)


def test_waiting_listing_and_cancelling(idle, monkeypatch):
    monkeypatch.setattr("quantinfer.transport.PAGE_SIZE", 2)
    jobs = [idle.submit(spec=SPECS["simulation"]) for _ in range(3)]
    assert [job.id for job in idle.list()] == [job.id for job in reversed(jobs)]
    assert len(idle.list(limit=1)) == 1
    with pytest.raises(TimeoutError):
        idle.wait(jobs[0], timeout=0.05)
    assert idle.cancel(jobs[0].id).status == "cancelled"
    assert [job.id for job in idle.list("cancelled")] == [jobs[0].id]
    with pytest.raises(ServiceError) as failure:
        idle.wait(jobs[0])
    assert failure.value.code == "job_cancelled"


def test_an_interrupt_cancels_the_job_of_run(idle, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(idle, "status", interrupted)
    with pytest.raises(KeyboardInterrupt):
        idle.run(spec=SPECS["simulation"])
    assert [job.status for job in idle.list()] == ["cancelled"]


@pytest.mark.parametrize(
    ("fields", "field"), [({"cluster": "nothing"}, "cluster"), ({"null": float("nan")}, "null")]
)
def test_a_bad_spec_is_the_same_error_as_in_process(client, fields, field):
    for run in (client.run, quantinfer.run):
        with pytest.raises(InputError) as refusal:
            run(columns(), SPECS["fit"], **fields)
        assert refusal.value.field.startswith(field)


def test_a_job_that_fails_on_its_data_is_an_input_error(client):
    job = client.submit(
        columns() | {"y": [0] * 119 + [1]}, SPECS["one_quantile"], seed=1, as_published=True
    )
    with pytest.raises(InputError):
        client.wait(job)


def test_keys(idle_service, monkeypatch):
    key = idle_service.store.keys.create("ann")
    with Client(idle_service.url) as client, pytest.raises(ServiceError) as refusal:
        client.list()
    assert refusal.value.status == 401
    monkeypatch.setenv("QUANTINFER_URL", idle_service.url)
    monkeypatch.setenv("QUANTINFER_API_KEY", key)
    with Client() as client:
        assert client.list() == []
        assert key not in repr(client)


def test_an_absent_server_is_named():
    url = f"http://127.0.0.1:{free_port()}"
    with Client(url) as client, pytest.raises(ServiceError, match=url):
        client.list()
