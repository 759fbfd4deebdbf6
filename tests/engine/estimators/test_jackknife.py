import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import quantinfer
from quantinfer.engine.estimators.quantile_regression import secants
from tests.engine.estimators.panels import (
    MODEL,
    QUANTILES,
    column,
    notices,
    panel,
    slow_moments,
    slow_regression,
    whole_fit,
)

SLOW = {"moments": slow_moments, "quantile_regression": slow_regression}
each_estimator = pytest.mark.parametrize("estimator", SLOW)


def fit(frame, **fields):
    return quantinfer.run(frame, {"method": "fit", "time": "period"} | MODEL | fields)


def slow_jackknife(frame, estimator, effects=("unit",)):
    periods = frame.groupby("unit").period
    place, length = periods.rank(method="dense"), periods.transform("nunique")
    cuts = [place <= np.floor(length / 2), place <= np.ceil(length / 2)]
    halves = [frame[side] for cut in cuts for side in (cut, ~cut)]
    each = [SLOW[estimator](half, effects) for half in halves]
    mean = np.average(each, axis=0, weights=[half.w.sum() for half in halves])
    return 2 * SLOW[estimator](frame, effects) - mean


@each_estimator
@pytest.mark.parametrize(
    ("periods", "kept", "effects"),
    [(8, 1, ("unit",)), (7, 1, ("unit", "period")), (12, 0.7, ("unit", "period"))],
)
def test_it_matches_slow_fits_of_the_halves(estimator, periods, kept, effects):
    frame = panel(20, periods, kept=kept).sample(frac=1, random_state=0)
    formula = f"y ~ d + x | {' + '.join(effects)}"
    result = fit(frame, estimator=estimator, formula=formula, weights="w")
    expected = slow_jackknife(frame, estimator, effects)
    assert np.c_[column(result), column(result, term="x")] == pytest.approx(expected)
    assert result.details.uncorrected["d"] == pytest.approx(SLOW[estimator](frame, effects)[:, 0])


@each_estimator
def test_a_draw_is_the_jackknife_of_repeated_units(estimator):
    frame = panel(20, 11, kept=0.8)
    whole = whole_fit(frame, estimator=estimator, time="period", weights="w")
    factors = np.random.default_rng(1).poisson(1, (2, 20))[:, whole.design.cluster_codes]
    draws = whole.estimator.reweighted(whole.full, factors.astype(float), 1.0)
    for counts, found in zip(factors, draws.coefficients, strict=True):
        repeated = frame.iloc[whole.design.source_rows.repeat(counts)].reset_index()
        assert found == pytest.approx(slow_jackknife(repeated, estimator))


@each_estimator
def test_it_removes_most_of_the_bias(estimator):
    result = fit(panel(6000, 8, stretch=4), estimator=estimator, standard_errors="none")
    truth = 1 + 4 * ndtri(QUANTILES)
    before, after = (
        np.abs(each - truth)[[0, 2]].sum()
        for each in (result.details.uncorrected["d"], column(result))
    )
    assert after < before / 2


@each_estimator
def test_analytic_errors_match_the_spread_of_refits(estimator):
    frame, fields = panel(400, 6), {"estimator": estimator, "formula": "y ~ d + x | unit + period"}
    results = fit(frame, **fields), fit(frame, **fields, method="subsampling", draws=199, seed=0)
    analytic, refitted = (
        np.r_[column(each, "std_error"), column(each, "std_error", "x")] for each in results
    )
    assert np.mean(analytic / refitted) == pytest.approx(1, abs=0.15)
    assert "poor_density" not in notices(results[0])


def test_errors_do_not_depend_on_units_or_origins():
    frame = panel(40, 8)
    moved = frame.assign(y=1000 * frame.y + 7, d=frame.d / 50 + 3, x=-frame.x)
    errors = column(fit(frame), "std_error")
    assert column(fit(moved), "std_error") == pytest.approx(50_000 * errors)


def test_a_true_null_is_seldom_rejected():
    results = (fit(panel(40, 4, stretch=0, seed=seed), null=1) for seed in range(100))
    assert 0.01 < np.mean([[test.reject for test in each.tests] for each in results]) < 0.09


@pytest.mark.parametrize(
    "spelt",
    [
        lambda period: pd.Timestamp("2019-10-01") + pd.to_timedelta(40 * period, "D"),
        lambda period: (period + 7).astype(str),
        lambda period: period**2 - 5.5,
    ],
)
def test_only_the_order_of_the_periods_counts(spelt):
    frame = panel(20, 8)
    assert column(fit(frame.assign(period=spelt(frame.period)))) == pytest.approx(
        column(fit(frame))
    )


@pytest.mark.parametrize(
    ("periods", "fields", "words"),
    [
        (3, {}, "has 3 periods.* needs 4"),
        (5, {"estimator": "moments"}, "has 5 periods.* needs 6"),
        (8, {"formula": "y ~ d"}, "needs fixed effects of units"),
        (8, {"formula": "y ~ d | period"}, "needs fixed effects of units"),
        (
            8,
            {"formula": "y ~ policy | unit + period"},
            "earlier half .policy. does not vary.*Remove",
        ),
        (8, {"formula": "y ~ d + C(period) | unit"}, r"Write period effects after \|"),
        (8, {"time": "month"}, "Periods must be numbers or dates"),
        (8, {"estimator": "rif"}, "no theory for rif"),
    ],
)
def test_refusals_name_their_cause(periods, fields, words):
    frame = panel(20, periods).eval("policy = (unit < 10) & (period >= 4)")
    frame["month"] = np.array(["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"])[
        frame.period
    ]
    with pytest.raises(quantinfer.InputError, match=words):
        fit(frame, **fields)


@pytest.mark.parametrize("method", [{}, {"method": "subsampling", "sampling": "exponential"}])
def test_a_half_that_rests_on_one_adopter_is_doubted(method):
    frame, model = panel(60, 12), {"formula": "y ~ policy | unit + period", "estimator": "moments"}
    for early, doubted in [(1, True), (20, False)]:
        starts = np.select([frame.unit < early, frame.unit < 40], [3, 9], 12)
        result = fit(frame.assign(policy=frame.period >= starts), **model | method)
        assert ("unequal_halves" in notices(result)) == doubted
        assert ("one half of the periods" in result.verdict) == doubted


def test_the_bias_that_is_left_is_warned_of():
    frame = panel(1000, 4, stretch=4)
    assert "even after the jackknife" in notices(fit(frame))["short_panel"].message
    assert not any(fit(panel(50, 24, stretch=4, seed=seed)).warnings for seed in range(5))


def test_the_periods_own_effects_are_not_corrected():
    frame = panel(5, 200, stretch=4)
    warning = notices(fit(frame, formula="y ~ d | unit + period", cluster=None))["short_panel"]
    assert "about 5 rows" in warning.message


@pytest.mark.parametrize("cluster", ["unit", "unit + period"])
@pytest.mark.parametrize("units", [1, 3, 7, 1000])
def test_a_control_that_ties_hold_still_has_no_error_and_spares_the_test(cluster, units):
    frame = panel(30, 12)
    # In most of these rows the outcome is its unit's floor, so no move of x's score shifts x.
    floored = frame.unit < 15
    heaped = frame.unit / 7 + frame.x / 3 + (frame.y > frame.y.quantile(0.9))
    frame = frame.assign(
        y=frame.y.where(~floored, heaped), d=frame.d * ~floored, x=frame.x * floored * units
    )
    result = fit(frame, cluster=cluster, quantiles=[0.5])
    assert column(result, "std_error", "x") == [None]
    assert "no_standard_error" in notices(result)
    assert [test.term for test in result.tests] == ["d"]
    ratio = column(result) / column(result, "std_error")
    assert result.tests[0].statistic == pytest.approx(abs(ratio[0]))
    # With some units the ends of x's secant differ by rounding, which is no move.
    whole = whole_fit(frame, time="period", quantiles=[0.5])
    scores = secants.ESTIMATOR.influence(whole.design, whole.full.whole, 0, "hall_sheather")
    assert np.isnan(scores).all(axis=1).tolist() == [False, True]
