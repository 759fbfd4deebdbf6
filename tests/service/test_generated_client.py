"""A client that openapi-python-client makes from /openapi.json, with none of its options."""

import inspect
import io
import json
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from quantinfer.api_schemas.specs import SPECS, parse_spec
from tests.requirements import require
from tests.service.harness import PATIENCE, running_service
from tests.service.samples import BOOTSTRAP, CSV, FIT, STUDY

RELEASED_RESULTS = sorted(Path(__file__).parents[1].glob("releases/0.5.0/results/*.json"))


class Generated:
    """Calls the generated function of an operation, and notes which have succeeded."""

    def __init__(self, service, folder):
        # `make test` gives it an environment of its own, since it pins older releases of httpx.
        name = "openapi-python-client"
        program = shutil.which(name, path=Path(sys.prefix, "generator/bin")) or shutil.which(name)
        require(program, name)
        self.document = service.client.get("/openapi.json").json()
        (folder / "openapi.json").write_text(json.dumps(self.document))
        # Its hooks only format the code.
        (folder / "config.yml").write_text("post_hooks: []")
        options = "--path openapi.json --config config.yml --meta none --output-path generated"
        command = [program, "generate", "--fail-on-warning", *options.split()]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        self.models, self.types = map(import_module, ("generated.models", "generated.types"))
        self.client = import_module("generated").AuthenticatedClient(
            service.url,
            service.store.keys.create("ann", admin=True),
            raise_on_unexpected_status=True,
            httpx_args={"trust_env": False},
        )
        self.tags = {
            operation["operationId"]: operation["tags"][0]
            for operations in self.document["paths"].values()
            for operation in operations.values()
        }
        self.succeeded = set()

    def __call__(self, operation, *path, **arguments):
        module = import_module(f"generated.api.{self.tags[operation]}.{operation}")
        reply = module.sync_detailed(*path, client=self.client, **arguments)
        if reply.status_code < 300:
            self.succeeded.add(operation)
            assert reply.parsed is not None or reply.status_code == 204
        return reply.parsed

    def spec(self, fields):
        """Make a spec as a user would, by its class's constructor, which has defaults."""
        kind = getattr(self.models, SPECS[fields["method"]].__name__)
        parsed = kind.from_dict(fields)
        given = {name: getattr(parsed, name) for name in inspect.signature(kind).parameters}
        return kind(**{k: value for k, value in given.items() if value is not self.types.UNSET})


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated")
    with running_service(folder / "service") as service, pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        api = Generated(service, folder)
        with api.client:
            yield api


def test_it_works_for_every_route(api):
    models = api.models
    dataset = api("upload_dataset", body=api.types.File(io.BytesIO(CSV))).id
    form = models.UploadDatasetFilesBody(api.types.File(io.BytesIO(CSV), "data.csv"))
    assert api("upload_dataset", body=form).id == api("get_dataset", dataset).id == dataset
    assert [one.n_rows for one in api("list_datasets").datasets] == [192]
    question = {"dataset": dataset, "formula": "y ~ x", "cluster": "school"}
    assert api("get_advice", body=models.GetAdviceAdviceRequest.from_dict(question)).methods

    fit = api.spec(FIT | {"dataset": dataset, "user": "kim", "metadata": {"a": "b"}})
    assert isinstance(api("submit_job", body=fit, dry_run=True), models.DryRun)
    job = api("get_job", api("submit_job", body=fit).id, wait=PATIENCE)
    assert (job.status, type(job.spec)) == ("succeeded", models.FitSpec)
    assert '"succeeded"' in api("follow_job", job.id)
    assert isinstance(api("get_result", job.id).details, models.FitDetails)
    assert len(api("predict", job.id, dataset=dataset).values[0]) == 192
    word = api("get_report", job.id, format_=models.GetReportFormat.DOCX)
    assert word.payload.read(2) == b"PK"
    for text, n_jobs in (("b", 1), ("c", 0)):
        chosen = models.ListJobsMetadata.from_dict({"metadata.a": text})
        assert len(api("list_jobs", metadata=chosen).jobs) == n_jobs

    kept = BOOTSTRAP | {"dataset": dataset, "draws": 19, "keep_draws": True}
    specs = [api.spec(kept), api.spec(STUDY | {"replications": 2})]
    bootstrap, study = api("submit_batch", body=models.SubmitBatchBody(specs)).jobs
    for one, route in ((bootstrap, "get_draws"), (study, "get_replications")):
        api("get_job", one.id, wait=PATIENCE)
        assert pq.read_table(api(route, one.id).payload).num_rows
    assert isinstance(api("get_partial_result", study.id).details, models.StudyDetails)

    items = [fit, models.SpecFields.from_dict({"formula": 7})]
    batch = api("get_batch", api("create_batch", body=models.BatchRequest(items)).id, wait=PATIENCE)
    assert (batch.counts.failed, api("list_batches").batches) == (1, [batch])
    lines = api("get_batch_results", batch.id).payload
    good, bad = (models.BatchItem.from_dict(json.loads(line)) for line in lines)
    assert (type(good.result), type(bad.error)) == (models.FitResult, models.Problem)
    assert pq.read_table(api("get_batch_results", batch.id, table="tests").payload).num_rows
    assert api("list_events").events[-1].batch == api("cancel_batch", batch.id) == batch
    assert api("get_usage", user="kim").owners[0].jobs == 2

    assert api("get_all_usage").owners[0].jobs == len(api("list_all_jobs").jobs) == 5
    assert api("get_any_job", job.id).owner == api("cancel_any_job", job.id).owner == "ann"
    key = api("create_key", body=models.KeyRequest("bob"))
    assert api("revoke_key", key.id) == api("list_keys", owner="bob").keys[0]
    assert api("get_health").status == api("get_readiness").status == "ok"
    assert "quantinfer_jobs" in api("get_metrics")
    assert api("cancel_job", job.id) == job
    for route, one in (("job", job.id), ("batch", batch.id), ("dataset", dataset)):
        api(f"delete_{route}", one)
        assert api(f"get_{route}", one).code == f"unknown_{route}"
    assert api.succeeded == set(api.tags)


def test_each_methods_result_has_its_own_details(api):
    assert RELEASED_RESULTS
    for file in RELEASED_RESULTS:
        fields = json.loads(file.read_text())
        item = {"custom_id": None, "id": "", "status": "succeeded", "error": None}
        result = api.models.BatchItem.from_dict(item | {"result": fields}).result
        assert type(result.details).__name__ == SPECS[fields["method"]].about.details.__name__
        assert result.to_dict()["details"] == fields["details"]


def test_a_constructor_sends_only_what_it_was_given(api):
    """A method may tell a default from a choice, and refuse an option that does not apply."""
    body = api.document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    for example in body["examples"].values():
        sent, meant = parse_spec(api.spec(example["value"]).to_dict()), parse_spec(example["value"])
        assert (sent, sent.model_fields_set) == (meant, meant.model_fields_set)
