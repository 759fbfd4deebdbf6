import subprocess
import sys
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from quantinfer.service.settings import Settings, load_settings
from tests.service.harness import running_service
from tests.service.samples import COLUMNS, FIT, assert_problem


def test_metrics_count_jobs_workers_and_requests(tmp_path):
    with running_service(tmp_path, workers=2) as service:
        service.client.run(FIT | {"data": COLUMNS})
        service.client.request("INVENTED", "/some/path")
        service.client.get("/some/path")
        assert service.client.get("/readyz").json()["workers"] == 2
        samples = {
            (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
            for family in text_string_to_metric_families(service.client.get("/metrics").text)
            for sample in family.samples
        }
    assert samples["quantinfer_jobs", "succeeded"] == 1
    assert samples["quantinfer_jobs", "queued"] == 0
    assert samples["quantinfer_workers", "test"] == 2
    assert samples["quantinfer_request_seconds_count", "GET", "/v1/jobs/{job_id}", "200"] == 1
    assert samples["quantinfer_request_seconds_count", "other", "other", "404"] == 1


def test_a_fault_of_ours_is_a_500_that_reveals_nothing(tmp_path, monkeypatch):
    with running_service(tmp_path, workers=0) as service:
        monkeypatch.setattr(service.store.jobs, "page", lambda *_: {}["private"])
        assert "private" not in assert_problem(
            service.client.get("/v1/jobs"), 500, "internal_error"
        )


def test_checking_a_job_of_any_method_imports_neither_jax_nor_ray(tmp_path):
    script = """
import importlib, pkgutil, sys
from quantinfer.engine import methods
from quantinfer.service import app, intake, server, settings, store
chosen = settings.Settings(data_dir=sys.argv[1])
opened = store.Store.open(chosen)
app.create_app(opened, chosen).openapi()
intake.job.rehearse()
for module in pkgutil.iter_modules(methods.__path__, "quantinfer.engine.methods."):
    importlib.import_module(f"{module.name}.inputs")
print(sorted({"jax", "ray"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


def test_flags_override_the_environment(monkeypatch):
    monkeypatch.setenv("QUANTINFER_PORT", "81")
    monkeypatch.setenv("QUANTINFER_WORKERS", "3")
    monkeypatch.setenv("QUANTINFER_MAX_ROWS", "7")
    monkeypatch.setenv("QUANTINFER_ALLOWED_ORIGINS", "https://a.example, https://b.example")
    settings = load_settings(port=82, workers=None)
    assert (settings.port, settings.workers, settings.limits.max_rows) == (82, 3, 7)
    assert settings.allowed_origins == ["https://a.example", "https://b.example"]


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "operations.md").read_text()
    names = Settings.model_fields.keys() - {"limits"}
    assert [name for name in names if f"`QUANTINFER_{name.upper()}`" not in page] == []
