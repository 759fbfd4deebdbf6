"""The check of a test's level through workers and checkpoints, and from the page."""

import quantinfer
from tests.reports.results import SPECS, columns
from tests.service.harness import running_service

COLUMNS = {name: values.tolist() for name, values in columns().items()}
SPEC = SPECS["wild_bootstrap"] | {"draws": 19, "alpha": 0.5, "seed": 1, "check_replications": 12}


def test_workers_give_the_check_of_one_process_and_the_page_asks_for_it(tmp_path, monkeypatch):
    monkeypatch.setenv("QUANTINFER_MAX_AUTO_CHECK_SECONDS", "5")
    expected = quantinfer.run(COLUMNS, SPEC, check=True).level_check.model_dump()
    with running_service(tmp_path, chunk_seconds=1e-5) as service:
        client = service.client

        def checked(job_id):
            job = client.get(f"/v1/jobs/{job_id}?wait=30").json()
            assert job["progress"]["done"] == job["progress"]["total"] > 12
            return client.get(f"/v1/jobs/{job_id}/result").json().get("level_check")

        assert checked(client.submit(SPEC | {"data": COLUMNS, "check": True})) == expected
        assert checked(client.submit(SPEC | {"data": COLUMNS})) is None
        rows = zip(*COLUMNS.values(), strict=True)
        text = "\n".join(",".join(map(str, row)) for row in [COLUMNS, *rows])
        dataset = client.post("/v1/datasets", content=text).json()["id"]
        form = {name: str(value) for name, value in SPEC.items()} | {"dataset": dataset}
        panel = client.post("/ui/jobs", json=form).text
        assert checked(panel.split('data-job="')[1].split('"')[0]) == expected
