"""Rank inversion, through `fit`, against HiGHS, order statistics and quantreg."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import quantinfer
from tests.requirements import run_r


def fit(data, **fields):
    spec = {"method": "fit", "standard_errors": "rank", "quantiles": [0.3]} | fields
    return quantinfer.run(data, spec, progress=False)


def panel(seed=0):
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(30), 7)
    x = rng.normal(size=unit.size) + rng.normal(size=30)[unit]
    return {"y": 0.3 * x + rng.normal(size=30)[unit] + rng.lognormal(size=unit.size)} | {
        "x": x,
        "unit": unit,
    }


def dual_values(x, y, tau):
    return optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau)).x


def test_the_statistic_is_the_clustered_rank_score_of_the_model_with_dummies():
    data = panel()
    y, x, dummies = data["y"], data["x"], np.eye(30)[data["unit"]]
    within = x - dummies @ (dummies.T @ x) / 7
    sums = dummies.T @ (dual_values(np.column_stack([x, dummies]), y, 0.3) * within)
    leverage = dummies.T @ within**2 / (within @ within)
    spread = np.sqrt(np.sum(sums**2 / (1 - leverage)))
    statistic = dual_values(dummies, y - 0.1 * x, 0.3) @ x / spread
    freedom = 1 / np.sum(leverage**2) - 1
    result = fit(data, formula="y ~ x | unit", cluster="unit", null=0.1)
    assert result.tests[0].statistic == pytest.approx(abs(statistic), rel=1e-6)
    assert result.tests[0].p_value == pytest.approx(2 * stats.t.sf(abs(statistic), freedom), 1e-6)


@pytest.mark.parametrize("formula", ["y ~ x | unit", "y ~ x + C(unit)", "round(y) ~ x"])
def test_the_interval_is_the_set_of_nulls_that_are_not_rejected(formula):
    data, fields = panel(1), {"formula": formula, "cluster": "unit"}
    (row,) = (row for row in fit(data, **fields).estimates if row.term == "x")
    for end, outward in ((row.ci_lower, -1e-4), (row.ci_upper, 1e-4)):
        assert fit(data, **fields, null=end + outward).tests[0].reject
        assert not fit(data, **fields, null=end).tests[0].reject


def test_a_sample_quantile_gets_order_statistics_and_no_end_beyond_the_data():
    y = np.random.default_rng(0).lognormal(size=250) + 100
    result = fit({"y": y}, formula="y ~ 1", quantiles=[0.01, 0.5, 0.99])
    ordered, critical = np.sort(y), stats.t.ppf(0.975, 249)
    for row in result.estimates:
        margin = critical * np.sqrt(250 * row.quantile * (1 - row.quantile))
        ranks = np.ceil(250 * row.quantile + np.array([-margin, margin])).astype(int)
        ends = [ordered[rank - 1] if 1 <= rank <= 250 else None for rank in ranks]
        assert [row.ci_lower, row.ci_upper] == pytest.approx(ends)
    assert result.estimates[2].ci_upper is None
    assert "unbounded_interval" in {notice.code for notice in result.warnings}


def test_matches_quantreg_s_rank_intervals(tmp_path):
    data = panel(2)
    pd.DataFrame(data).to_csv(tmp_path / "data.csv", index=False)
    script = """
    data <- read.csv(commandArgs(TRUE)[1])
    found <- rq.fit.br(cbind(1, data$x), data$y, 0.3, alpha = 0.05, ci = TRUE, interp = FALSE)
    cat(toJSON(found$coefficients[2, 2:5], digits = NA))
    """
    # The two fits between which each end lies. Our variance weights the other terms by density.
    brackets = json.loads(run_r(script, tmp_path / "data.csv"))
    row = fit(data, formula="y ~ x").estimates[1]
    width = max(brackets) - min(brackets)
    assert min(abs(row.ci_lower - end) for end in brackets[:2]) < 0.02 * width
    assert min(abs(row.ci_upper - end) for end in brackets[2:]) < 0.02 * width


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({"formula": "y ~ x", "quantiles": [0.5]}, "nid"),
        ({"formula": "y ~ x", "quantiles": [0.02]}, "rank"),
        ({"formula": "round(y) ~ x", "quantiles": [0.5]}, "rank"),
        ({"formula": "y ~ x | unit", "quantiles": [0.5]}, "rank"),
        ({"formula": "y ~ x + C(unit)", "quantiles": [0.5]}, "rank"),
    ],
)
def test_the_default_is_a_sandwich_only_where_that_holds(fields, kind):
    chosen = fit(panel(), **fields, standard_errors=None)
    published = fit(panel(), **fields, standard_errors=None, as_published=True)
    assert (chosen.details.standard_errors, published.details.standard_errors) == (kind, "nid")
    assert ("poor_density" in {notice.code for notice in published.warnings}) == (kind == "rank")
