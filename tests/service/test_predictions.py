"""The routes that serve a client with no engine and no reader of Parquet."""

import io

import numpy as np
import pyarrow.parquet as pq
import pytest

import quantinfer
from tests.service.harness import Client, running_service
from tests.service.samples import BOOTSTRAP, COLUMNS, FIT, assert_problem


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service")) as running:
        running.client = Client(running.url, running.store.keys.create("ann"))
        with running.client:
            yield running


def test_new_rows_get_the_predictions_of_the_result_and_only_for_its_owner(service):
    client = service.client
    job = client.submit(FIT | {"data": COLUMNS, "quantiles": [0.45, 0.55]})
    result = quantinfer.Result.model_validate(client.result(job))
    route, rows = f"/v1/jobs/{job}/predict", client.upload(b"x,id\n-500,1\n,2\n500,3\n")
    found = {}
    for rearrange in (True, False):
        reply = client.get(route, params={"dataset": rows, "rearrange": rearrange}).json()
        expected = result.predict({"x": [-500, None, 500]}, rearrange=rearrange)
        np.testing.assert_array_equal(np.array(reply["values"], float).T, expected)
        found[rearrange] = reply["values"]
    assert found[True] != found[False]

    assert_problem(client.get(route, params={"dataset": "0" * 64}), 422, "unknown_dataset")
    assert_problem(client.get(route, params={"dataset": rows, "sort": 1}), 422, "invalid_request")
    with Client(service.url, service.store.keys.create("bob")) as other:
        assert_problem(other.get(route, params={"dataset": rows}), 404, "unknown_job")


def test_draws_as_json_are_those_in_parquet(service):
    client = service.client
    job = client.submit(BOOTSTRAP | {"data": COLUMNS, "keep_draws": True})
    client.result(job)
    expected = pq.read_table(io.BytesIO(client.get(f"/v1/jobs/{job}/draws").content)).to_pydict()
    blocks = client.get(f"/v1/jobs/{job}/draws", params={"format": "json"}).json()
    assert {name: [v for block in blocks for v in block[name]] for name in blocks[0]} == expected
