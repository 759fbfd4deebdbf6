"""A quick, seeded check that each method holds its level where its theory says that it does."""

import pytest
from scipy import stats

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job

REPLICATIONS = 300
# A level at which 300 replications tell a test that never rejects from one that is right.
ALPHA = 0.2
ROWS = {"name": "clustered", "clusters": 60, "min_size": 2, "max_size": 2, "correlation": 0}
MANY = ROWS | {"clusters": 40, "max_size": 3, "correlation": 0.7, "covariates": 1}
FEW = {"name": "clustered", "clusters": 8, "covariates": 1, "errors": "student_t"}
ADJUSTED = {"formula": "y ~ d + x1", "cluster": "cluster"}
CHECKS = {
    "fit": (ROWS, {"formula": "y ~ d", "quantiles": [0.5]}),
    "wild_bootstrap": (MANY, ADJUSTED | {"draws": 99}),
    "crk": (FEW | {"assignment": "within"}, ADJUSTED | {"intervals": False}),
    "placebo": (FEW, ADJUSTED | {"treatment": "d", "intervals": False}),
    "subsampling": (MANY, ADJUSTED | {"draws": 49, "sampling": "pairs"}),
    "permutation": (ROWS | {"effect": 1}, {"formula": "y ~ d", "draws": 99}),
}


@pytest.mark.parametrize("method", CHECKS)
def test_size(method):
    process, fields = CHECKS[method]
    spec = {"method": method, "alpha": ALPHA, "quantiles": [0.3, 0.5, 0.7]} | fields
    study = {"method": "simulation", "process": process, "methods": [spec]}
    result = job.run(parse_spec(study | {"replications": REPLICATIONS, "seed": 0}))
    row = result.details["rejections"][0]
    lowest, highest = stats.binom.interval(0.999, REPLICATIONS, ALPHA)
    assert row["failed"] == 0
    assert lowest <= round(row["rate"] * REPLICATIONS) <= highest
