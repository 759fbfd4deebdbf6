import html
import re

import numpy as np
import pandas as pd
import pytest

from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.specs import SPECS
from tests.service.harness import Client, running_service
from tests.service.samples import BOOTSTRAP, COLUMNS, CSV, assert_problem


@pytest.fixture(scope="module")
def job(service):
    job_id = service.client.submit(BOOTSTRAP | {"data": COLUMNS})
    service.client.result(job_id)
    return job_id


def examples(service, path):
    operation = service.client.get("/openapi.json").json()["paths"][path]["post"]
    return operation["requestBody"]["content"]["application/json"]["examples"]


@pytest.mark.parametrize("name", [*SPECS, *KINDS])
def test_each_method_s_and_estimator_s_example_runs(service, name):
    result = service.client.run(examples(service, "/v1/jobs")[name]["value"])
    assert name in (result["method"], result["provenance"]["spec"].get("estimator"))
    assert result["tests"] or result["details"]["rejections"]


def test_the_example_of_advice_runs(service):
    question = examples(service, "/v1/advice")["advice"]["value"]
    assert service.client.post("/v1/advice", json=question).json()["methods"][0]["spec"]


@pytest.mark.parametrize(
    ("query", "media_type", "start"),
    [
        ("", "text/html", b"<!doctype html>"),
        ("format=text", "text/plain", b"Wild gradient bootstrap"),
        ("format=markdown&table=tests", "text/markdown", b"### Tests"),
        ("format=latex", "text/x-tex", b"% Needs"),
        ("format=csv&term=x", "text/csv", b"term,quantile"),
        ("format=png&figure=distribution", "image/png", b"\x89PNG"),
        ("format=latex&table=paper", "text/x-tex", b"% Needs"),
        (
            "format=docx",
            "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
            b"PK",
        ),
        ("format=svg", "image/svg+xml", b"<?xml"),
        ("format=pdf", "application/pdf", b"%PDF"),
    ],
)
def test_reports(service, job, query, media_type, start):
    reply = service.client.get(f"/v1/jobs/{job}/report?{query}")
    assert reply.headers["content-type"].partition(";")[0] == media_type
    assert reply.content.startswith(start)
    assert "default-src 'none'" in reply.headers["content-security-policy"]


def test_advice_and_reports_work_in_the_side_processes(tmp_path):
    with running_service(tmp_path, intake_processes=1) as service:
        client = service.client
        question = {"dataset": client.upload(CSV), "formula": "y ~ x", "cluster": "school"}
        spec = client.post("/v1/advice", json=question).json()["methods"][0]["spec"]
        client.result(job_id := client.submit(spec | BOOTSTRAP))
        assert "Wild gradient bootstrap" in client.get(f"/v1/jobs/{job_id}/report").text
        assert_problem(
            client.get(f"/v1/jobs/{job_id}/report?format=csv&table=x"), 422, "unknown_table"
        )


def test_bad_requests(service, job):
    client = service.client
    assert_problem(client.get(f"/v1/jobs/{job}/report?format=png&figure=x"), 422, "unknown_figure")
    assert_problem(client.get(f"/v1/jobs/{job}/report?format=doc"), 422, "invalid_request")
    question = {"formula": "y ~ x", "cluster": "school"}
    assert_problem(client.post("/v1/advice", json=question), 422, "no_data")
    for fields, code in (
        ({"dataset": "0" * 64}, "unknown_dataset"),
        ({"dataset": "0" * 64, "data": COLUMNS}, "two_datasets"),
        ({"data": COLUMNS, "cluster": "one"}, "single_cluster"),
    ):
        assert_problem(client.post("/v1/advice", json=question | fields), 422, code)
    assert_problem(client.post("/ui/jobs", json={"method": 1}), 422, "invalid_request")
    assert_problem(client.post("/ui/jobs", json={}), 422, "invalid_spec", "method")
    study = {"method": "fit", "formula": "y ~ x", "study.effects": "1", "study.treatment": "x"}
    study["dataset"] = client.upload(CSV)
    for fields, code, field in (
        ({"study.treatment": "y"}, "invalid_spec", "study.treatment"),
        ({"restrictions": "x = 1"}, "invalid_spec", "restrictions"),
        ({"study.effects": "0,5"}, "invalid_spec", "study.effects"),
        ({"study.effects": "1:0:0"}, "invalid_spec", "study.effects"),
        ({"formula": "I(y - school) ~ x"}, "invalid_formula", "formula"),
        ({"formula": ""}, "invalid_formula", "formula"),
    ):
        assert_problem(client.post("/ui/studies", json=study | fields), 422, code, field)
    for fields in ({"formula": "y ~ 1 | x ~ z"}, {"estimator": "censored", "censored_below": "0"}):
        reply = client.post("/ui/studies", json=study | fields)
        assert "A power study" in assert_problem(reply, 422, "invalid_spec")


def test_the_page_s_parts_belong_to_their_owner(tmp_path):
    with running_service(tmp_path, workers=0) as service:
        keys = [service.store.keys.create(owner) for owner in ("ann", "bob")]
        with Client(service.url, keys[0]) as ann, Client(service.url, keys[1]) as bob:
            dataset = ann.upload(CSV)
            job_id = ann.submit(BOOTSTRAP | {"dataset": dataset})
            assert_problem(ann.get(f"/v1/jobs/{job_id}/report"), 409, "job_unfinished")
            for path in (f"/ui/jobs/{job_id}/downloads", f"/ui/comparison?job={job_id}"):
                statuses = [each.get(path).status_code for each in (ann, bob, service.client)]
                assert statuses == [409, 404, 401]
            for path in (
                f"/ui/jobs/{job_id}",
                f"/ui/jobs/{job_id}/form",
                f"/ui/datasets/{dataset}",
            ):
                statuses = [each.get(path).status_code for each in (ann, bob, service.client)]
                assert statuses == [200, 404, 401]
            form = {"dataset": dataset, "formula": "y ~ x"}
            for path, body in (("/ui/advice", form), ("/ui/jobs", form | {"method": "fit"})):
                replies = [each.post(path, json=body) for each in (ann, bob, service.client)]
                assert [reply.status_code for reply in replies] == [200, 422, 401]
            assert job_id in ann.get("/ui/jobs").text
            assert job_id not in bob.get("/ui/jobs").text
            assert service.client.get("/").status_code == 200


def test_the_study_assigns_as_the_data_do_and_refuses_a_policy_over_time(service):
    unit, period = np.divmod(np.arange(96), 8)
    data = pd.DataFrame({"unit": unit, "period": period, "treated": unit % 2})
    data = data.assign(y=np.random.default_rng(0).random(96), policy=data.treated * (period > 3))
    form = {"dataset": service.client.upload(data.to_csv(index=False).encode()), "method": "fit"}
    form |= {"cluster": "unit", "quantiles": "0.5", "study.effects": "1", "study.replications": "1"}
    whole = {"formula": "y ~ treated", "study.treatment": "treated", "study.rows": "treated == 0"}
    panel = service.client.post("/ui/studies", json=form | whole | {"where": "period > 0"}).text
    process = service.client.job(re.search(r'data-job="(\w+)"', panel)[1])["spec"]["process"]
    assert (process["cluster"], process["where"]) == ("unit", "(period > 0) and (treated == 0)")
    policy = {"formula": "y ~ policy | unit + period", "study.treatment": "policy"}
    reply = service.client.post("/ui/studies", json=form | policy)
    assert "`post`" in assert_problem(reply, 422, "invalid_spec", "study.assignment")


@pytest.mark.parametrize(
    "fields",
    [
        {"method": "decomposition", "formula": "y ~ x", "group": "d", "measures": "mean"},
        {"method": "wild_bootstrap", "formula": "c(y, x) ~ d", "subgroups": "half"},
        {"method": "event_study", "formula": "y ~ on", "time": "period"},
    ],
    ids=["decomposition", "family", "event_study"],
)
def test_every_table_and_figure_that_a_job_offers_downloads(service, fields):
    rng, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(480), 4)
    data = pd.DataFrame({"unit": unit, "period": period, "d": unit % 2, "half": unit // 60})
    data = data.assign(y=rng.normal(size=480), x=rng.normal(size=480), on=data.d * (period > 1))
    client = service.client
    form = {"dataset": client.upload(data.to_csv(index=False).encode()), "cluster": "unit"}
    form |= {"quantiles": "0.4 0.6", "draws": "19", "check": "false"}
    job_id = re.search(r'data-job="(\w+)"', client.post("/ui/jobs", json=form | fields).text)[1]
    client.result(job_id)
    offered = re.findall(r'data-download="(.*?)"', client.get(f"/ui/jobs/{job_id}/downloads").text)
    paths = [html.unescape(path) for path in offered if path.endswith(("latex", "csv", "svg"))]
    assert any("figure=" in path for path in paths)
    assert [path for path in paths if not client.get(f"/{path}").is_success] == []
