import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import quantinfer
from tests.engine.estimators.panels import QUANTILES, column, matrix, notices
from tests.engine.estimators.surveys import (
    MODELS,
    bootstrap_errors,
    quantile,
    refits,
    resampled,
    run,
    slow_index,
    survey,
)
from tests.requirements import shared_data

OPTIONS = [{}, {"effect_on": "treated"}, {"trim": 0.3}, {"effect_on": "treated", "trim": 0.3}]


def fit(frame, **fields):
    return run(frame, estimator="reweighted", **fields)


def scores(frame, effects=()):
    return expit(slow_index(matrix(frame, effects)[:, 1:], frame.d == 1, frame.w.values, "logit"))


def slow(frame, effects=(), effect_on="all", trim=0.0):
    y, d, p = frame.y.to_numpy(), frame.d.to_numpy(), scores(frame, effects)
    w = frame.w.to_numpy() * (p <= 1 - trim) * (p >= trim if effect_on == "all" else p)
    return quantile(y, w * d / p, QUANTILES) - quantile(y, w * (1 - d) / (1 - p), QUANTILES)


def test_lalondes_figures_come_with_a_warning_of_poor_overlap():
    frame = pd.read_csv(shared_data("lalonde_psid.csv"))
    result = fit(frame, formula="re78 ~ treat + age + education", quantiles=[0.25, 0.5, 0.75, 0.9])
    expected = [-10435.74, -15538.67, -16091.49, -17914.99]
    assert column(result, term="treat") == pytest.approx(expected, abs=0.005)
    assert "poor_overlap" in notices(result)


@pytest.mark.parametrize(("formula", "effects"), MODELS)
@pytest.mark.parametrize("options", OPTIONS)
def test_the_fit_and_its_draws_are_differences_of_weighted_quantiles(formula, effects, options):
    frame, fields = survey(), {"formula": formula} | options
    unweighted = slow(frame.assign(w=1.0), effects, **options)
    assert column(fit(frame, **fields)) == pytest.approx(unweighted)
    weighted = fit(frame, weights="w", **fields)
    assert column(weighted) == pytest.approx(slow(frame, effects, **options))
    factors, frames = resampled(frame)
    found = refits(frame, factors, estimator="reweighted", weights="w", **fields)
    assert found == pytest.approx(np.array([slow(each, effects, **options) for each in frames]))


def test_the_treatment_may_have_any_two_values_and_any_place():
    frame = survey()
    result = fit(frame.eval("d = 5 * d - 2"), formula="y ~ x + d", target="d", weights="w")
    assert column(result) == pytest.approx(slow(frame))


def test_crk_as_published_averages_the_clusters_own_estimates():
    frame, fields = survey(600), {"method": "crk", "cluster": "region", "as_published": True}
    result = fit(frame, weights="w", intervals=False, **fields)
    each = [slow(rows) for _, rows in frame.groupby("region")]
    assert column(result) == pytest.approx(np.mean(each, axis=0))


@pytest.mark.parametrize("effect_on", ["all", "treated"])
def test_errors_match_the_bootstraps_where_the_logit_explains_much(effect_on):
    frame, fields = survey(4000).eval("y = y + 2 * x"), {"effect_on": effect_on, "weights": "w"}
    expected = bootstrap_errors(frame, 300, estimator="reweighted", **fields)
    assert column(fit(frame, **fields), "std_error").mean() == pytest.approx(expected.mean(), 0.12)


def test_overlap_is_reported_by_arm():
    frame = survey().assign(w=1.0)
    result, p = fit(frame, trim=0.3), scores(frame)
    kept = (p >= 0.3) & (p <= 0.7)
    assert f"Left out {np.sum(~kept)} rows" in notices(result)["rows_trimmed"].message
    for arm, row in enumerate(result.details.overlap):
        own = (frame.d == arm).to_numpy()
        w = 1 / (p if arm else 1 - p)[own & kept]
        assert (row["rows"], row["trimmed"]) == (own.sum(), np.sum(own & ~kept))
        assert row["effective_rows"] == pytest.approx(w.sum() ** 2 / (w @ w))
        assert [row["lowest_score"], row["highest_score"]] == pytest.approx(
            [p[own].min(), p[own].max()]
        )


def test_poor_overlap_is_doubted_and_trimming_mends_it():
    frame = survey(2000, confounding=3)
    assert not notices(fit(frame))["poor_overlap"].level_holds
    assert "poor_overlap" not in notices(fit(frame, trim=0.05))
    assert not fit(survey(2000)).warnings


@pytest.mark.parametrize("trim", [0.0, 0.05])
def test_arms_that_a_control_tells_apart_are_an_error(trim):
    with pytest.raises(quantinfer.InputError) as caught:
        fit(survey().eval("d = 1.0 * (x > 0)"), trim=trim)
    assert caught.value.code == "no_overlap"


@pytest.mark.parametrize("remedy", [{"effect_on": "treated"}, {"trim": 0.01}])
def test_a_fixed_effect_with_no_treated_row_is_an_error_whose_remedies_work(remedy):
    frame, formula = survey().eval("d = d * (unit > 0)"), "y ~ d + x | unit"
    with pytest.raises(quantinfer.InputError, match="for 100 rows the controls say for certain"):
        fit(frame, formula=formula)
    expected = slow(frame.query("unit > 0"), ("unit",), **remedy)
    assert column(fit(frame, formula=formula, weights="w", **remedy)) == pytest.approx(expected)


def test_a_cluster_with_no_overlap_is_named():
    frame = survey(600)
    frame["d"] = frame.d.mask(frame.region == 3, 1.0 * (frame.x > 0))
    with pytest.raises(quantinfer.InputError, match=r"tell the arms apart perfectly.*3"):
        fit(frame, method="crk", cluster="region")


def test_a_treatment_with_more_values_is_sent_to_rif():
    with pytest.raises(quantinfer.InputError, match=r"does not have two values.*rif"):
        fit(survey(), target="x")


def randomised(n=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=n), "y": rng.normal(size=n), "g": np.arange(n) % 6})
    return frame.assign(d=rng.integers(0, 2, n), female=rng.integers(0, 2, n))


@pytest.mark.parametrize("right", ["d * x", "d * female + x", "d + I(D * x)", "C(d) / x"])
@pytest.mark.parametrize("method", ["fit", "subsampling", "crk"])
def test_a_control_made_from_the_treatment_is_refused(method, right):
    with pytest.raises(quantinfer.InputError) as caught:
        quantinfer.run(
            randomised(), method=method, estimator="reweighted", formula=f"y ~ {right}", cluster="g"
        )
    assert caught.value.code == "treatment_in_other_terms"


def test_a_product_that_is_a_column_of_the_data_is_pointed_out():
    frame = randomised().eval("dx = d * x").eval("df = d * female")
    spec = {"method": "fit", "estimator": "reweighted", "quantiles": [0.5]}
    found = quantinfer.run(frame, spec, formula="y ~ d + x + dx").warnings
    assert [each.code for each in found if "'dx' is 'x' in one arm" in each.message] == [
        "poor_overlap"
    ]
    with pytest.raises(quantinfer.InputError, match="'df' is 'female' in one arm"):
        quantinfer.run(frame, spec, formula="y ~ d + female + df")
    assert not quantinfer.run(frame, spec, formula="y ~ d + x * female").warnings
