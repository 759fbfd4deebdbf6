"""Event-study formulas lead to `event_study`."""

import pandas as pd
import pytest

import quantinfer
from tests.engine.cases.event_study import staggered_columns

DATA = pd.DataFrame(staggered_columns((2,) * 8 + (3,) * 8 + (9,) * 8, periods=5, size=5))
DATA["k"] = DATA.period - DATA.cluster.map(DATA[DATA.d == 1].groupby("cluster").period.min())
DATA = DATA.assign(
    at_base=DATA.k.fillna(-1), coded=DATA.k.fillna(1000), shifted=DATA.k.fillna(-1) + 4
)
DATA = DATA.assign(**{f"lag{j}": DATA.k.eq(j) * 1 for j in range(3)}, lead2=DATA.k.le(-2) * 1)
QUICK = {"quantiles": [0.25, 0.5], "draws": 19, "seed": 0, "progress": False}


def estimates(data, **fields):
    return [row.estimate for row in quantinfer.run(data, **QUICK, **fields).estimates]


def wanted(data, formula="y ~ d"):
    return estimates(data, method="event_study", formula=formula, cluster="cluster", time="period")


@pytest.mark.parametrize(
    ("right", "cluster"),
    [
        ("C(at_base, ref=-1) | cluster + period", "cluster"),
        ("C(k, ref=-1) | cluster + period", "cluster"),
        ("C(coded, ref=-1) | period + cluster", None),
        ("C(shifted, ref=3) + C(period) + C(cluster)", "cluster"),
        ("lead2 + lag0 + lag1 + lag2 | cluster + period", "cluster"),
    ],
)
def test_a_job_with_no_method_gives_the_event_study_of_the_policy(right, cluster):
    assert estimates(DATA, formula=f"y ~ {right}", cluster=cluster) == wanted(DATA)


def test_the_treated_times_the_periods_is_an_event_study_and_controls_are_kept():
    data = DATA[DATA.cluster > 8].assign(treated=lambda own: own.k.notna() * 1)
    advice = quantinfer.advise(
        data, formula="y ~ treated * C(period, ref=3) + x", cluster="cluster"
    )
    assert advice.recommended == "event_study"
    assert advice.methods[0].spec["formula"] == "y ~ I(period >= 4 & treated == 1) + x"


@pytest.mark.parametrize(
    ("target", "method"),
    [("C(at_base, ref=-1)", "event_study"), ("C(at_base, ref=-1)[T.-2]", "placebo")],
)
def test_a_target_that_is_one_event_time_is_tested_alone(target, method):
    formula = "y ~ C(at_base, ref=-1) | cluster + period"
    advice = quantinfer.advise(DATA, formula=formula, cluster="cluster", target=target)
    assert advice.recommended == method


def test_several_outcomes_are_sent_together():
    formula = "c(y, x) ~ C(at_base, ref=-1) | cluster + period"
    assert estimates(DATA, formula=formula, cluster="cluster") == wanted(DATA, "c(y, x) ~ d")


def test_staggered_adoption_offers_it_and_other_factors_do_not():
    model = {"formula": "y ~ d | cluster + period", "cluster": "cluster"}
    advice = quantinfer.advise(DATA, **model)
    assert [each.method for each in advice.methods[:2]] == ["placebo", "event_study"]
    pooled = quantinfer.run(DATA, method="fit", **model, quantiles=[0.5], progress=False)
    assert any("event_study" in each.message for each in pooled.warnings)
    rated = DATA.assign(rating=DATA.x.round().clip(-1, 1))
    advice = quantinfer.advise(rated, **model | {"formula": "y ~ C(rating) | cluster + period"})
    assert "event_study" not in {each.method for each in advice.methods}


@pytest.mark.parametrize(
    "term", ["i(k, ref=-1)", "i(k, d, ref = c(-1, -1000))", "sunab(k, period)"]
)
def test_the_functions_of_fixest_point_to_it(term):
    with pytest.raises(quantinfer.InputError, match="use the method event_study"):
        quantinfer.run(DATA, method="fit", formula=f"y ~ {term} | cluster + period")
