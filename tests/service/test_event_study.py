"""An event study through workers and checkpoints."""

import pytest

import quantinfer
from tests.engine.methods.event_study.test_event_study import PANEL, SPEC
from tests.service.harness import running_service


def test_workers_give_the_result_of_one_process_in_many_chunks(tmp_path):
    spec = SPEC | {"formula": "y ~ d + x", "regressions": 5, "measures": ["mean"]}
    spec |= {"draws": 19, "seed": 1, "quantiles": [0.25, 0.5]}
    expected = quantinfer.run(PANEL, spec, progress=False).model_dump(mode="json")
    with running_service(tmp_path, chunk_seconds=1e-5) as service:
        found = service.client.run(spec | {"data": {k: v.tolist() for k, v in PANEL.items()}})
    assert found["estimates"][0]["event_time"] is None
    assert [test["p_value"] for test in found["tests"]] == [
        test["p_value"] for test in expected["tests"]
    ]
    for row, wanted in zip(found["estimates"], expected["estimates"], strict=True):
        assert row == pytest.approx(wanted, abs=1e-9)
