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
from quantinfer.engine.jobs.registry import load_method
from quantinfer.engine.simulation.replication import replicate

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


CRK, WILD = {"method": "crk"}, {"method": "wild_bootstrap", "draws": 39}
PAPER = {"as_published": True}


@pytest.mark.parametrize(
    "fields",
    [
        CRK | {"draws": 200},
        CRK | PAPER | {"alternative": "less", "null": 0.1, "drop_unidentified": True},
        CRK | PAPER | {"weights": "w", "intervals": False, "draws": 99},
        CRK | PAPER | {"treatment": "d", "matchings": 6, "alpha": 0.3},
        WILD | {"alternative": "greater"},
        WILD | PAPER | {"quantiles": [0.3], "weighting": "analytic", "formula": "y ~ x + z - 1"},
        WILD | {"restrictions": ["x - 2*d = 0", "Intercept"], "formula": "y ~ x + d + z"},
        WILD | {"hypothesis": "constant_effect", "joint_band": ["x", "Intercept"]},
        WILD | {"restrictions": ["[q50]x - [q20]x"]},
    ],
)
def test_a_stack_is_its_jobs(fields, monkeypatch):
    fields = {"formula": "y ~ x + z", "cluster": "g", "quantiles": [0.2, 0.5]} | fields
    tables = {k: sample(k) for k in range(len(CHANGES))}
    specs = {k: parse_spec(fields | {"seed": k}) for k in tables}
    found = replicate(specs, batched(tables), Limits())
    # A refusal in a late step breaks a stack up. Without those samples, none is finished alone.
    sound = {k: specs[k] for k in tables if isinstance(found[k], Findings)}
    with monkeypatch.context() as patch:
        patch.delattr(load_method(fields["method"]), "finish")
        found |= replicate(sound, batched({k: tables[k] for k in sound}), Limits())
    assert len(sound) > 8
    for k, table in tables.items():
        spec = specs[k].model_copy(update={"check": False})
        if isinstance(found[k], InputError):
            with pytest.raises(InputError) as raised:
                job.run(spec, table)
            assert raised.value.message == found[k].message
        else:
            alone = job.run(spec, table).model_dump(include={*Findings.model_fields})
            assert_close(found[k].model_dump(), alone)
