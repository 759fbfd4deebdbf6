"""Drawn outcomes keep the links between the design and the errors."""

import numpy as np
import pytest

import quantinfer
from benchmarks.level.unseen import known
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.check.outcomes import fit_outcomes
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from tests.benchmarks.test_level_unseen import with_outlier


def drawn(data, formula, **fields):
    """Return 200 outcomes, in the rows' own order."""
    spec = parse_spec({"method": "wild_bootstrap", "formula": formula, "check": True} | fields)
    plan, rng = job.validate(spec, table_from_arrays(data), Limits()).plan, np.random.default_rng(1)
    outcomes = fit_outcomes(spec, plan.design, plan.layout, rng)[0]
    back = np.argsort(plan.design.source_rows)
    return np.array([outcomes.draw(rng)[0][back] for _ in range(200)])


def test_large_clusters_keep_their_higher_outcomes():
    data = known.informative_sizes(np.random.default_rng(0))
    sizes = np.log(np.bincount(data["cluster"]))[data["cluster"]]

    def slope(y):
        return np.polyfit(sizes, y, 1)[0]

    found = drawn(data, "y ~ d", cluster="cluster")
    assert slope(found.mean(axis=0)) == pytest.approx(slope(data["y"]), rel=0.2)
    assert found.std() == pytest.approx(data["y"].std(), rel=0.1)
    rng = np.random.default_rng(1)
    unrelated = data | {"y": rng.normal(size=40)[data["cluster"]] + rng.normal(size=sizes.size)}
    assert abs(slope(drawn(unrelated, "y ~ d", cluster="cluster").mean(axis=0))) < 0.1


def test_an_outlier_with_leverage_stays_one_and_the_check_sees_it():
    data = with_outlier(np.random.default_rng(0))
    found = drawn(data, "y ~ d * x", target="d:x", quantiles=[0.1, 0.5, 0.9])
    assert np.flatnonzero(np.ptp(found, axis=0) == 0).tolist() == [234]
    spec = {"method": "fit", "formula": "y ~ d * x", "target": "d:x", "quantiles": [0.1, 0.5]}
    spec |= {"check": True, "check_replications": 100, "seed": 1}
    result = quantinfer.run(data, spec, progress=False)
    assert "over_rejects" in [each.code for each in result.warnings]


@pytest.mark.parametrize("states", [25, 6])
def test_a_spread_that_rises_over_the_years_does_so_in_the_draws(states):
    """With 6 states, the years are the effect that is absorbed."""
    data = known.rising_spread(np.random.default_rng(0), 30)
    data = {name: values[data["state"] < states] for name, values in data.items()}
    data["law"] = 1.0 * (data["state"] < 3) * (data["year"] > 3)
    spreads = drawn(data, "y ~ law | state + year", cluster="state").std(axis=0)
    first, last = (spreads[data["year"] == year].mean() for year in (0, 7))
    assert (first, last) == pytest.approx((0.3, 1.0), rel=0.25)
