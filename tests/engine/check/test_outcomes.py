"""Drawn outcomes have the features of the process that made the data, and none of its effect."""

import numpy as np
import pytest
from scipy import stats

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.check.outcomes import fit_outcomes
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job

CLUSTER, PERIOD = np.divmod(np.arange(4000), 10)
ROW_D, CLUSTER_D = PERIOD % 2, CLUSTER % 2


def drawn(y, d, formula="y ~ d", **fields):
    """Return 20 outcomes in the rows' own order, and the null that is stated for them."""
    spec = parse_spec({"method": "wild_bootstrap", "formula": formula, "check": True} | fields)
    table = table_from_arrays({"y": y, "d": d, "cluster": CLUSTER, "period": PERIOD})
    plan, rng = job.validate(spec, table, Limits()).plan, np.random.default_rng(1)
    outcomes, nulls = fit_outcomes(spec, plan.design, plan.layout, rng)
    back = np.argsort(plan.design.source_rows)
    return np.array([outcomes.draw(rng)[0][back] for _ in range(20)]), nulls["null"]


def scores(correlation):
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=400)[CLUSTER], rng.normal(size=CLUSTER.size)
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own


def neighbours(y, lag=1):
    rows = y.reshape(-1, 10)
    return np.corrcoef(rows[:, :-lag].ravel(), rows[:, lag:].ravel())[0, 1]


def bimodal(z):
    return z + 8 * (np.random.default_rng(2).random(z.size) < 0.45)


@pytest.mark.parametrize("law", [np.exp, bimodal])
def test_the_shape_is_kept_and_the_effect_is_not(law):
    errors = law(scores(0))
    y, _ = drawn(errors + 3 * ROW_D, ROW_D)
    shift = np.quantile(y, 0.25) - np.quantile(errors, 0.25)
    for arm in (0, 1):
        assert stats.ks_2samp(y[:, arm == ROW_D].ravel() - shift, errors).statistic < 0.025


@pytest.mark.parametrize(
    "record",
    [lambda z: 1.0 * (z > 0.5), np.rint, lambda z: np.maximum(z, 0)],
    ids=["binary", "rounded", "zero-heavy"],
)
def test_mass_points_and_their_correlation_are_the_untreated_process_s(record):
    untreated = record(scores(0.4))
    y, _ = drawn(record(scores(0.4) + 0.7 * CLUSTER_D), CLUSTER_D, cluster="cluster")
    for arm in (0, 1):
        zeros = np.mean(y[:, arm == CLUSTER_D] == 0)
        assert zeros == pytest.approx(np.mean(untreated[CLUSTER_D == 0] == 0), abs=0.015)
    assert (y % 1).any() == (untreated % 1).any()
    assert neighbours(y) == pytest.approx(neighbours(untreated), abs=0.05)


def test_serial_correlation_is_recovered_from_behind_fixed_effects():
    errors = np.random.default_rng(0).normal(size=(400, 10))
    for now in range(1, 10):
        errors[:, now] = 0.7 * errors[:, now - 1] + np.sqrt(0.51) * errors[:, now]
    d = CLUSTER_D * (PERIOD > 4)
    y, _ = drawn(errors.ravel() + 2 * d + PERIOD, d, "y ~ d | cluster + period", cluster="cluster")
    changes = np.diff((y - y.mean(axis=0)).reshape(-1, 10))
    # The changes of an autoregression have the correlation (0.7 - 1) / 2.
    found = np.corrcoef(changes[:, 1:].ravel(), changes[:, :-1].ravel())[0, 1]
    assert found == pytest.approx(-0.15, abs=0.05)


@pytest.mark.parametrize(
    ("fields", "ratio"),
    [({}, 1), ({"quantiles": [0.8]}, 3), ({"method": "fit", "quantiles": [0.2, 0.8]}, 3)],
)
def test_the_arms_spreads_differ_only_where_the_stated_null_stays_true(fields, ratio):
    y, null = drawn((1 + 2 * ROW_D) * scores(0) + ROW_D, ROW_D, **fields)
    treated, control, taus = y[:, ROW_D == 1], y[:, ROW_D == 0], fields.get("quantiles", [0.8])
    assert treated.std() / control.std() == pytest.approx(ratio, rel=0.1)
    gaps = np.quantile(treated, taus) - np.quantile(control, taus)
    assert gaps - null == pytest.approx(0, abs=0.07)


def test_a_cluster_with_its_own_effect_keeps_its_own_spread():
    y, _ = drawn((1 + 4 * CLUSTER_D) * scores(0), ROW_D, "y ~ d | cluster", cluster="cluster")
    spreads = y.std(axis=0)
    assert spreads[CLUSTER_D == 1].mean() > 2 * spreads[CLUSTER_D == 0].mean()
