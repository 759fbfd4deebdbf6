import pytest
import schemathesis
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.errors import InvalidSchema
from schemathesis.specs.openapi.checks import response_schema_conformance

from quantinfer.api_schemas.limits import Limits
from tests.service.harness import running_service
from tests.service.samples import BOOTSTRAP, CSV, FIT

METHODS = {"fit", "wild_bootstrap", "crk", "placebo", "subsampling", "permutation", "simulation"}
METHODS |= {"decomposition", "distribution", "event_study"}


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """A service with a dataset and a result, and no workers to run what is generated."""
    folder = tmp_path_factory.mktemp("service")
    with running_service(folder) as service:
        ids = {"dataset_id": service.client.upload(CSV)}
        ids["job_id"] = service.client.submit(FIT | {"dataset": ids["dataset_id"]})
        service.client.result(ids["job_id"])
        batch = service.client.post("/v1/batches", json={"jobs": [{}]})
        ids["batch_id"] = batch.json()["id"]
        key = service.store.keys.create("local", admin=True)
        ids["key_id"] = service.store.keys.create("ann").split("_")[1]
    with running_service(folder, workers=0, limits=Limits(max_cells=10**6)) as service:
        yield service, ids, {"Authorization": f"Bearer {key}"}


def test_the_document_shows_every_method_and_resolves(known):
    document = known[0].client.get("/openapi.json").json()
    body = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    assert body["schema"] == {"$ref": "#/components/schemas/JobSpec"}
    assert set(document["components"]["schemas"]["JobSpec"]["discriminator"]["mapping"]) == METHODS
    assert "HTTPValidationError" not in document["components"]["schemas"]
    schemathesis.openapi.from_dict(document).validate()


def test_problems_keep_the_name_that_generated_clients_know(known):
    reply = known[0].client.get("/openapi.json")
    schemas = reply.json()["components"]["schemas"]
    assert schemas["Problem"]["title"] == "Problem"
    assert {"$ref": "#/components/schemas/Problem"} in schemas["Job"]["properties"]["error"][
        "anyOf"
    ]
    assert "ProblemDocument" not in reply.text


def test_generated_requests_cause_no_server_error(known, subtests, monkeypatch):
    monkeypatch.setattr("quantinfer.service.routes.parameters._LONGEST_WAIT_SECONDS", 0)
    service, ids, headers = known
    schema = schemathesis.openapi.from_dict(service.client.get("/openapi.json").json())
    operations = [found.ok() for found in schema.get_all_operations()]
    assert len(operations) >= 17
    # Deletions come last, so that the others reach a real job and a real dataset.
    for operation in sorted(operations, key=lambda one: one.method.lower() == "delete"):
        with subtests.test(operation.label):
            fuzz(service.url, operation, ids, headers)


@st.composite
def invalid_requests(draw, operation):
    """schemathesis mutates a schema to get these, and raises if no value fits the mutant."""
    try:
        return draw(operation.as_strategy(generation_mode=GenerationMode.NEGATIVE))
    except InvalidSchema:
        reject()


def fuzz(url, operation, ids, headers):
    cases = operation.as_strategy() | invalid_requests(operation)
    model = {name: BOOTSTRAP[name] for name in ("formula", "cluster")}

    @settings(
        max_examples=100 if operation.label == "POST /v1/jobs" else 15,
        suppress_health_check=list(HealthCheck),
    )
    @given(cases, st.booleans())
    def check(case, real):
        # It would compute the generated job.
        (case.query or {}).pop("dry_run", None)
        if real:
            case.path_parameters = {name: ids[name] for name in case.path_parameters}
            # Past the first checks, to the method's own.
            if isinstance(case.body, dict) and case.body.get("method") != "simulation":
                case.body = case.body | model | {"dataset": ids["dataset_id"], "data": None}
        checks = [not_a_server_error, response_schema_conformance]
        case.call_and_validate(base_url=url, headers=headers, checks=checks, timeout=300)

    check()
