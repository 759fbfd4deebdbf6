"""The estimators by HTTP."""

import json
import subprocess
import sys

import pandas as pd
import pytest

import quantinfer
from tests.reports.estimator_results import SPECS, panel, result
from tests.requirements import ROOT
from tests.service.harness import running_service
from tests.service.samples import assert_problem


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service"), chunk_seconds=1e-3) as service:
        yield service.client


@pytest.fixture(scope="module")
def dataset(client):
    return client.upload(pd.DataFrame(panel()).to_csv(index=False))


@pytest.mark.parametrize("name", SPECS)
def test_the_service_gives_the_answer_of_one_process(client, dataset, name):
    found = client.result(job := client.submit(SPECS[name] | {"dataset": dataset}))
    expected = result(name).model_dump(mode="json")
    for table, field in (("estimates", "estimate"), ("tests", "p_value")):
        values = [row[field] for row in expected[table]]
        assert [row[field] for row in found[table]] == pytest.approx(values, rel=1e-6)
    assert list(found["details"]) == list(expected["details"])
    assert result(name).verdict in client.get(f"/v1/jobs/{job}/report?format=text").text


@pytest.mark.parametrize(
    "fields",
    [
        {"method": "decomposition", "group": "d", "formula": "y ~ x", "measures": ["variance"]},
        {"method": "wild_bootstrap", "formula": "exp(y) ~ d + x", "relative": True},
        {"method": "subsampling", "formula": "y ~ d + x", "estimator": "rif", "measures": ["mean"]},
    ],
    ids=lambda fields: fields["method"],
)
def test_so_it_does_for_decompositions_ratios_and_measures(client, dataset, fields):
    spec = fields | {"quantiles": [0.5, 0.7], "draws": 59, "seed": 1}
    found = client.result(job := client.submit(spec | {"dataset": dataset}))
    expected = quantinfer.run(panel(), spec, progress=False)
    errors = [row.std_error for row in expected.estimates]
    assert None not in errors
    assert [row["std_error"] for row in found["estimates"]] == pytest.approx(errors, rel=1e-6)
    assert expected.verdict in client.get(f"/v1/jobs/{job}/report?format=text").text


@pytest.mark.parametrize(
    ("name", "change", "code"),
    [
        ("instrumental", {"method": "wild_bootstrap", "cluster": "unit"}, "invalid_spec"),
        ("instrumental", {"formula": "y ~ x | d ~ absent"}, "unknown_column"),
        ("ordinary", {"hypothesis": "exogeneity"}, "invalid_spec"),
        ("rif", {"trim": 0.1}, "invalid_spec"),
        ("reweighted", {"target": "x"}, "treatment_not_binary"),
        ("censored", {"censored_above": "absent"}, "unknown_column"),
        ("jackknife", {"time": "absent"}, "unknown_column"),
    ],
)
def test_what_is_known_at_submission_is_refused_then(client, dataset, name, change, code):
    reply = client.post("/v1/jobs", json=SPECS[name] | change | {"dataset": dataset})
    assert_problem(reply, 422, code)


def test_the_document_describes_the_options_and_the_details(client):
    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    for spec in ("FitSpec", "SubsamplingSpec", "CrkSpec", "PlaceboSpec"):
        assert "rif" in json.dumps(schemas[spec]["properties"]["estimator"])
        assert {"grid", "trim", "censored_above"} <= set(schemas[spec]["properties"])
    for title, name in (("FitDetails", "censored"), ("SubsamplingDetails", "scores")):
        assert set(schemas[title]["required"]) <= set(result(name).details)
        assert set(result(name).details) <= set(schemas[title]["properties"])


def test_the_front_end_checks_and_reports_them_without_jax(tmp_path):
    results = [result(name).model_dump(mode="json") for name in SPECS]
    (tmp_path / "jobs.json").write_text(json.dumps([panel(), list(SPECS.values()), results]))
    script = """
import json, sys
from pathlib import Path
from quantinfer import Result
from tests.service.harness import running_service

folder = Path(sys.argv[1])
data, specs, results = json.loads((folder / "jobs.json").read_text())
with running_service(folder / "service", workers=0) as service:
    for spec in specs:
        service.client.submit(spec | {"data": data})
for result in results:
    Result.model_validate(result).summary()
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=ROOT)
