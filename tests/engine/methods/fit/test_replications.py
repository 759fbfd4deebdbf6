"""Replications that share calls of the solver find what each finds as a job of its own."""

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.replication import replicate


def table(n):
    rng = np.random.default_rng(n)
    x, z, noise = rng.normal(size=(3, n))
    labels = {"g": np.arange(n) % 20, "f": np.arange(n) % 7}
    return table_from_arrays({"y": z + np.exp(x / 2) * noise, "x": x, "z": z, **labels})


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"standard_errors": "rank", "restrictions": ["x = 0", "z - x = 1"], "cluster": "g"},
        {"standard_errors": "rank", "formula": "y ~ x + C(f)"},
        {"standard_errors": "none"},
    ],
    ids=["nid or rank, by size", "two restrictions", "dummies with a sandwich", "no errors"],
)
def test_a_replication_is_its_own_job(fields):
    model = {"method": "fit", "formula": "y ~ x + z", "quantiles": [0.25, 0.5, 0.7], "seed": 0}
    spec, tables = parse_spec(model | fields), {n: table(n) for n in (60, 900, 70, 1000)}
    for n, found in replicate(dict.fromkeys(tables, spec), tables, Limits()).items():
        alone = job.run(spec, tables[n])
        assert found.warnings == alone.warnings
        rows = zip(found.estimates + found.tests, alone.estimates + alone.tests, strict=True)
        for ours, theirs in rows:
            assert ours.model_dump() == pytest.approx(theirs.model_dump(), abs=1e-9)
