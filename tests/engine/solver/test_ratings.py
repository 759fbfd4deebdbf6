"""A job on a coarse outcome, whose optima are far from unique, has one answer on every solver."""

import numpy as np
import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.solver import compiled


@pytest.mark.parametrize("formula", ["y ~ d + z", "y ~ d + C(k)"])
def test_agreement_on_censored_subsampling_of_a_rating(formula, monkeypatch):
    rng = np.random.default_rng(0)
    d, z, k = rng.integers(2, size=400), rng.normal(size=400), rng.integers(3, size=400)
    y = np.round(3.2 + 0.5 * d + 0.5 * z + 0.3 * k + 1.2 * rng.normal(size=400)).clip(1, 5)
    table = table_from_arrays({"y": y, "d": d, "z": z, "k": k})
    censoring = {"estimator": "censored", "censored_below": 1, "censored_above": 5}
    options = {"quantiles": [0.25, 0.5, 0.6], "draws": 99, "seed": 1, "check": False}
    spec = parse_spec({"method": "subsampling", "formula": formula} | censoring | options)
    p_values = {}
    for solver in ["jax", *compiled.usable_builds()]:
        monkeypatch.setenv("QUANTINFER_SOLVER", solver)
        p_values[solver] = [test.p_value for test in job.run(spec, table).tests]
    assert min(p_values["jax"]) < 1
    assert p_values == dict.fromkeys(p_values, p_values["jax"])
