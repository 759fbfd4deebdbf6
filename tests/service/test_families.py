"""Several outcomes and subgroups through workers and checkpoints."""

import pytest

import quantinfer
from quantinfer.engine.data.storage import StoredTable
from tests.engine.family.jobs import QUANTILES, columns
from tests.service.harness import running_service

COLUMNS = {name: values.tolist() for name, values in columns().items()}
SPEC = {"method": "wild_bootstrap", "cluster": "cluster", "quantiles": QUANTILES, "seed": 1}


@pytest.mark.parametrize("subgroups", ["sex", "third"], ids=["prepared first", "run whole"])
def test_workers_give_the_result_of_one_process_from_the_columns_in_use(
    subgroups, tmp_path, monkeypatch
):
    spec = SPEC | {"formula": "c(y, y2, log(0 * y3), y3) ~ d", "subgroups": subgroups, "draws": 39}
    expected = quantinfer.run(COLUMNS, spec, progress=False).model_dump(mode="json")
    read, column = set(), StoredTable.column

    def noted(self, position):
        read.add(list(COLUMNS)[position])
        return column(self, position)

    monkeypatch.setattr(StoredTable, "column", noted)
    rows = zip(*COLUMNS.values(), strict=True)
    text = "\n".join(",".join(map(str, row)) for row in [COLUMNS, *rows])
    with running_service(tmp_path, workers=2, chunk_seconds=1e-3) as service:
        client = service.client
        dataset = client.post("/v1/datasets", content=text).json()["id"]
        job_id = client.submit(spec | {"dataset": dataset})
        job, found = client.job(job_id, wait=60), client.result(job_id)
        assert client.get(f"/v1/jobs/{job_id}/report").status_code == 200
    assert job["progress"]["done"] == job["progress"]["total"] > 1
    assert [test["p_value"] for test in found["tests"]] == [
        test["p_value"] for test in expected["tests"]
    ]
    assert found["warnings"] == expected["warnings"]
    assert read == {"y", "y2", "y3", "d", "cluster", subgroups}
