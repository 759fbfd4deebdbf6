"""Resamples that share their work give what each gives when all its steps are run alone."""

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.estimators.samples import resamples
from quantinfer.engine.inference.pooled_fit import pooled_fits
from quantinfer.engine.jobs import job

SPECS = {
    "rif": {"estimator": "rif", "formula": "y ~ d + x + rare"},
    "rif_tied": {"estimator": "rif", "formula": "round(4 * y) ~ d + x", "strict_indicator": True},
    "rif_effects": {"estimator": "rif", "formula": "y ~ d + x | unit", "cluster": "town"},
    "rif_no_intercept": {"estimator": "rif", "formula": "y ~ 0 + C(d) + x"},
    "moments": {"estimator": "moments", "formula": "y ~ d + x + rare"},
    "moments_effects": {"estimator": "moments", "formula": "y ~ d + x | unit", "cluster": "town"},
    "moments_tied": {"estimator": "moments", "formula": "round(y) ~ d | unit", "cluster": "unit"},
    "reweighted": {"estimator": "reweighted", "formula": "y ~ d + x"},
    "reweighted_alone": {"estimator": "reweighted", "formula": "y ~ d", "weights": None},
    "reweighted_rare": {"estimator": "reweighted", "formula": "y ~ d + x + rare", "trim": 0.2},
    "on_treated": {"estimator": "reweighted", "formula": "y ~ d + x", "effect_on": "treated"}
    | {"trim": 0.2},
}


@pytest.mark.parametrize("sampling", ["pairs", "exponential", "without_replacement"])
@pytest.mark.parametrize("name", SPECS)
def test_a_resample_is_what_its_own_steps_give(name, sampling):
    rng, unit = np.random.default_rng(1), np.arange(600) // 6
    x = rng.standard_normal(600) + 1000
    d = 1.0 * (x - 1000 + 2 * rng.standard_normal(600) > 0)
    rare = np.isin(np.arange(600), [*np.flatnonzero(d)[:2], *np.flatnonzero(1 - d)[:2]])
    y = d + x + np.sin(unit) + (1 + d) * rng.standard_normal(600)
    columns = {"y": y, "x": x, "d": d, "unit": unit, "town": unit % 50, "rare": 1.0 * rare}
    table = table_from_columns(columns | {"w": rng.uniform(0.5, 2, 600)}, Limits())
    common = {"method": "subsampling", "sampling": sampling, "weights": "w", "seed": 1}
    if sampling == "without_replacement":
        common["subsample_size"] = 25 if "cluster" in SPECS[name] else 300
    spec = parse_spec(common | {"quantiles": [0.75, 0.1, 0.5, 0.51]} | SPECS[name])
    inputs = job.validate(spec, table, Limits())
    (pooled,), factors = pooled_fits([inputs.spec], [inputs.design]), inputs.scheme.drawn(1, 0, 60)
    full = pooled.full

    assert full.shortcut(factors)[1].mean() > 0.3
    found = pooled.estimator.reweighted(full, factors, 1.0)
    alone = pooled.estimator.estimate(resamples(full.design, factors), full.quantiles, full)[0]
    assert np.array_equal(found.identified, alone.identified)
    assert found.coefficients == pytest.approx(alone.coefficients, rel=1e-8, abs=1e-8)
    if full.design.groups is not None:
        present = np.array([np.bincount(full.design.groups, row) > 0 for row in factors])[:, None]
        assert found.effects * present == pytest.approx(alone.effects * present, abs=1e-6)
