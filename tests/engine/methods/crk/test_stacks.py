"""A sample in a stack gets the findings, or the refusal, that it gets as a job of its own."""

import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.formula.batches import batched
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Refusals
from quantinfer.engine.methods.crk.algorithm import run_stack

# What sets one sample apart from its neighbours in the stack.
CHANGES = [
    lambda c: {},
    lambda c: {"x": np.exp(2 * c["x"])},
    lambda c: {"y": c["y"].round()},
    lambda c: {"z": np.where(c["g"] == 2, 1.0, c["z"])},
    lambda c: {"x": np.where(c["g"] == 3, 0.5, c["x"])},
    lambda c: {"x": (c["x"] > 0.3) * 1.0},
    lambda c: {"z": 2 * c["x"]},
    lambda c: {"g": np.where(c["z"] > 1.5, 99, c["g"]), "d": np.where(c["z"] > 1.5, 0, c["d"])},
    lambda c: {"y": 1e6 * c["y"] + 1e8, "x": c["x"] * 1e-7},
    lambda c: {"g": c["g"] % 4},
    lambda c: {"y": 0 * c["y"]},
    lambda c: {},
    lambda c: {"y": c["y"] + c["x"]},
]


def sample(seed):
    rng = np.random.default_rng(seed)
    g = np.arange(10).repeat(rng.integers(24, 40, 10))
    y, x, z = rng.standard_normal((3, g.size))
    columns = {"y": y, "x": x, "z": z, "g": g, "d": g % 2, "w": 1 + rng.random(g.size)}
    return table_from_arrays(columns | CHANGES[seed](columns))


def assert_close(found, wanted):
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        found, wanted = list(found.values()), list(wanted.values())
    if isinstance(wanted, list):
        for one, other in zip(found, wanted, strict=True):
            assert_close(one, other)
    else:
        assert found == (pytest.approx(wanted, 1e-9) if isinstance(wanted, float) else wanted)


@pytest.mark.parametrize(
    "fields",
    [
        {"draws": 200},
        {"as_published": True, "alternative": "less", "null": 0.1, "drop_unidentified": True},
        {"as_published": True, "weights": "w", "intervals": False, "draws": 99},
        {"as_published": True, "treatment": "d", "matchings": 6, "alpha": 0.3},
    ],
)
def test_a_stack_is_its_jobs(fields):
    fields = {"method": "crk", "formula": "y ~ x + z", "cluster": "g"} | fields
    tables = {k: sample(k) for k in range(len(CHANGES))}
    specs = {k: parse_spec(fields | {"quantiles": [0.2, 0.5], "seed": k}) for k in tables}
    refused = Refusals()
    found = run_stack(specs, batched(tables), Limits(), refused)
    assert len(found) > 8
    for k, table in tables.items():
        spec = specs[k].model_copy(update={"check": False})
        if k in refused:
            with pytest.raises(InputError) as raised:
                job.run(spec, table)
            assert raised.value.message == refused[k].message
        else:
            alone = job.run(spec, table).model_dump(include={*Findings.model_fields})
            assert_close(found[k].model_dump(), alone)
