from tests.service.harness import running_service
from tests.service.samples import BOOTSTRAP, COLUMNS, assert_problem, in_process

FEW_CLUSTERS = BOOTSTRAP | {"where": "school < 6"}


def test_a_dry_run_checks_warns_and_queues_nothing(tmp_path, monkeypatch):
    with running_service(tmp_path, workers=0) as service:

        def dry_run(spec):
            return service.client.post("/v1/jobs?dry_run=true", json=spec | {"data": COLUMNS})

        reply = dry_run(FEW_CLUSTERS | {"user": "kim"})
        assert reply.status_code == 200
        short, long = reply.json(), dry_run(FEW_CLUSTERS | {"draws": 10**7}).json()
        assert short["warnings"]
        assert all(one in in_process(FEW_CLUSTERS)["warnings"] for one in short["warnings"])
        assert 0 < short["cpu_seconds"] < long["cpu_seconds"]
        assert 0 < short["memory_bytes"] < long["memory_bytes"]
        assert_problem(dry_run(BOOTSTRAP | {"cluster": "town"}), 422, "unknown_column", "cluster")
        many = service.client.post("/v1/jobs/batch?dry_run=true", json={"jobs": [BOOTSTRAP]})
        assert_problem(many, 422, "invalid_request", "dry_run")

        monkeypatch.setattr("quantinfer.service.dry_run.TRIAL_SECONDS", 0)
        assert dry_run(FEW_CLUSTERS).json() == short | {"cpu_seconds": None}
        assert service.store.jobs.census().jobs == {}
        assert not list(tmp_path.glob("blobs/jobs/*"))
