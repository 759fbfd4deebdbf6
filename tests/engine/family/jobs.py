"""Data with several outcomes and subgroups, and ways to run jobs on them."""

import numpy as np

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import EQUAL_SUBGROUPS
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from tests.engine.cases import clustered_columns

LIMITS = Limits()
QUANTILES = [0.25, 0.5, 0.75]


def columns(clusters=24, size=24, seed=0):
    """Outcomes y, y2 and y3. `sex` and `third` cut across clusters, and `region` does not."""
    found = clustered_columns(clusters, size, seed)
    rng, rows = np.random.default_rng(seed + 1), np.arange(clusters * size)
    return found | {
        "y2": found["y"] + 0.5 * rng.normal(size=rows.size),
        "y3": found["d"] + rng.normal(size=rows.size),
        "sex": rows // 2 % 2,
        "third": rows // 2 % 3,
        "region": (found["cluster"] - 1) // 2 % 2,
    }


def spec_of(**fields):
    usual = {"method": "wild_bootstrap", "cluster": "cluster", "quantiles": QUANTILES, "seed": 3}
    if fields.get("method") != "fit":
        usual["draws"] = 99
    return parse_spec(usual | fields)


def run(data, limits=LIMITS, step=None, **fields):
    return job.run(spec_of(**fields), table_from_arrays(data), limits, step=step)


def adjusted(result):
    """The members' requested tests."""
    tests = (test for test in result.tests if test.name != EQUAL_SUBGROUPS)
    return [test for test in tests if test.unadjusted_p_value is not None]


def differences(result):
    return [test for test in result.tests if test.name == EQUAL_SUBGROUPS]


def codes(warnings):
    return [each.code for each in warnings]
