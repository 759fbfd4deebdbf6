"""One small dataset and its jobs, so that the service's tests compile few kernels."""

from functools import cache

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.jobs import job

_random = np.random.default_rng(0)
_school = np.repeat(np.arange(24), 8)
_x = _random.normal(size=_school.size)
COLUMNS = {
    "y": (0.2 * _x + _random.normal(size=24)[_school] + _random.normal(size=_x.size)).tolist(),
    "x": _x.tolist(),
    "school": _school.tolist(),
    "one": [1] * _x.size,
}
CSV = "\n".join(
    ",".join(map(str, row)) for row in [COLUMNS, *zip(*COLUMNS.values(), strict=True)]
).encode()

FIT = {"method": "fit", "formula": "y ~ x", "quantiles": [0.5], "seed": 1}
BOOTSTRAP = FIT | {"method": "wild_bootstrap", "cluster": "school", "draws": 400}
STUDY = {
    "method": "simulation",
    "process": {"name": "clustered", "clusters": 8, "min_size": 5, "max_size": 9},
    "grid": {"effect": [0, 2]},
    "methods": [{"method": "placebo", "formula": "y ~ d", "cluster": "cluster", "treatment": "d"}],
    "replications": 30,
    "seed": 4,
}


def in_process(spec):
    """The result of the bare engine, as JSON."""
    table = table_from_columns(COLUMNS, Limits())
    return job.run(parse_spec(spec), table).model_dump(mode="json")


@cache
def seconds_for(draws):
    """The `chunk_seconds` that gives chunks of BOOTSTRAP this many draws."""
    return draws / job.prepare(parse_spec(BOOTSTRAP | {"data": COLUMNS}), None, Limits()).work.step


def assert_same_findings(result, expected):
    """The same p-values, and all other numbers to 1e-9."""
    assert [test["p_value"] for test in result["tests"]] == [
        test["p_value"] for test in expected["tests"]
    ]
    _assert_close(result | {"provenance": None}, expected | {"provenance": None})


def _assert_close(value, expected):
    if isinstance(expected, dict):
        assert value.keys() == expected.keys()
        value, expected = [value[key] for key in expected], list(expected.values())
    if isinstance(expected, list):
        for item, expected_item in zip(value, expected, strict=True):
            _assert_close(item, expected_item)
    elif isinstance(expected, float):
        assert value == pytest.approx(expected, rel=1e-9, abs=1e-12)
    else:
        assert value == expected


def assert_problem(reply, status, code, field=None):
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    problem = reply.json()
    assert (problem["status"], problem["code"]) == (status, code), problem
    assert field is None or problem["field"] == field, problem
    return problem["detail"]
