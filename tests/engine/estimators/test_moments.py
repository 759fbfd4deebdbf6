import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import quantinfer
from tests.engine.estimators.panels import (
    MODEL,
    QUANTILES,
    column,
    notices,
    panel,
    slow_moments,
    whole_fit,
)
from tests.requirements import shared_data


def fit(frame, **fields):
    return quantinfer.run(frame, {"method": "fit", "estimator": "moments"} | MODEL | fields)


def test_the_published_figures():
    frame = pd.read_csv(shared_data("persson_tabellini.csv"))
    formula = f"spl ~ {' + '.join(frame.columns[-9:])} | ctrycd"
    fields = {"cluster": "ctrycd", "quantiles": [0.25, 0.5, 0.75], "as_published": True}
    result = fit(frame, formula=formula, **fields)
    assert column(result, term="polity_gt") == pytest.approx([0.19067, 0.10829, 0.03106], abs=5e-6)
    errors = column(result, "std_error", "polity_gt")
    assert errors == pytest.approx([0.073, 0.043, 0.039], abs=1e-3)


@pytest.mark.parametrize("effects", [(), ("unit",), ("unit", "period")])
@pytest.mark.parametrize("weights", [None, "w"])
def test_an_unbalanced_panel_matches_least_squares_on_dummies(effects, weights):
    frame = panel(30, 7, kept=0.6)
    formula = " | ".join(["y ~ d + x", *[" + ".join(effects)] * bool(effects)])
    result = fit(frame, formula=formula, weights=weights)
    expected = slow_moments(frame if weights else frame.assign(w=1.0), effects)
    assert np.c_[column(result), column(result, term="x")] == pytest.approx(expected)


@pytest.mark.parametrize("effects", [("unit",), ("unit", "period")])
def test_a_draw_is_the_fit_to_repeated_rows_though_it_leaves_singletons(effects):
    frame = panel(30, 4)
    formula = f"y ~ d + x | {' + '.join(effects)}"
    whole = whole_fit(frame, estimator="moments", formula=formula, weights="w")
    factors = np.random.default_rng(1).poisson(1, (4, len(frame)))
    draws = whole.estimator.reweighted(whole.full, factors.astype(float), 1.0)
    for counts, found in zip(factors, draws.coefficients, strict=True):
        rows = whole.design.source_rows.repeat(counts)
        assert (frame.iloc[np.unique(rows)].groupby("unit").size() == 1).any()
        assert found[:, :2] == pytest.approx(slow_moments(frame.iloc[rows], effects))


def test_crk_averages_the_clusters_own_estimates():
    frame = panel(60, 8).eval("region = unit % 6")
    result = fit(frame, method="crk", cluster="region", weights="w", intervals=False)
    each = [slow_moments(rows)[:, 0] for _, rows in frame.groupby("region")]
    assert column(result) == pytest.approx(np.mean(each, axis=0))


def test_errors_match_those_from_leaving_out_each_unit():
    frame = panel(400, 8)
    whole = whole_fit(frame, estimator="moments", weights="w")
    factors = np.not_equal.outer(np.arange(400), whole.design.cluster_codes).astype(float)
    refits = whole.estimator.reweighted(whole.full, factors, 1.0).coefficients[..., 0]
    errors = column(fit(frame, weights="w"), "std_error")
    assert errors == pytest.approx(np.sqrt(399) * refits.std(axis=0), rel=0.1)


@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d | unit"])
def test_errors_hold_where_the_target_multiplies_the_spread(formula):
    rng, unit = np.random.default_rng(0), np.arange(20_000) // 40
    d = rng.integers(0, 2, unit.size)
    frame = pd.DataFrame({"unit": unit, "d": d, "y": (1 + 4 * d) * rng.normal(size=unit.size)})
    whole = whole_fit(frame, estimator="moments", formula=formula)
    factors = rng.exponential(size=(200, 500))[:, whole.design.cluster_codes]
    refits = whole.estimator.reweighted(whole.full, factors, 1.0).coefficients
    spread = refits[..., whole.design.terms.index("d")].std(axis=0)
    assert column(fit(frame, formula=formula), "std_error") == pytest.approx(spread, rel=0.15)


def test_singletons_and_units_that_never_change_are_no_part_of_the_errors_quantiles():
    frame = panel(30, 8)
    lone = frame.iloc[:5].assign(unit=range(100, 105))
    still = frame.iloc[[0] * 40].assign(unit=200)
    result = fit(pd.concat([frame, lone, still]))
    assert "singleton_rows_dropped" in notices(result)
    assert column(result) == pytest.approx(column(fit(frame)))


def test_a_scale_that_is_far_from_linear_is_doubted():
    frame = panel(40, 20)
    result = fit(frame.assign(y=np.exp(2 * frame.x) * (frame.y - frame.x)))
    assert not notices(result)["negative_scales"].level_holds
    assert f"{result.details.negative_scales} of 800" in notices(result)["negative_scales"].message
    assert not fit(frame).warnings


def test_pairs_of_rows_show_no_spread():
    with pytest.raises(quantinfer.InputError, match="No fixed effect has three rows"):
        fit(panel(30, 2))


@pytest.mark.parametrize("formula", ["y ~ d + x | unit", "y ~ d + x + C(unit)"])
def test_a_short_panel_is_warned_of_where_the_spread_varies(formula):
    stretched = panel(150, 8, stretch=4)
    warning = notices(fit(stretched, formula=formula))["short_panel"]
    assert warning.level_holds
    assert "estimates of 'd' may" in warning.message.replace('"', "'")
    assert "short_panel" not in notices(fit(panel(150, 8, stretch=0), formula=formula))


def test_the_bias_is_a_doubt_when_the_null_is_a_curve():
    curve = (1 + 4 * ndtri(QUANTILES)).tolist()
    assert not notices(fit(panel(150, 8, stretch=4), null=curve))["short_panel"].level_holds


def test_a_short_panel_keeps_the_level_of_a_flat_curve():
    results = (fit(panel(60, 4, stretch=0, seed=seed), null=1) for seed in range(150))
    rejected = [[test.reject for test in result.tests] for result in results]
    assert 0.02 < np.mean(rejected) < 0.09


def test_a_few_negative_scales_are_counted_and_raise_no_warning():
    frame = panel(100, 20)
    x = np.exp(frame.x.to_numpy() / 3)
    y = x * np.random.default_rng(0).normal(size=x.size)
    x[0], y[0] = -3.0, 0.0
    result = fit(frame.assign(x=x, y=y))
    assert 0 < result.details.negative_scales <= 40
    assert "negative_scales" not in notices(result)
