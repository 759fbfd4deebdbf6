import numpy as np
import pytest
from scipy import stats

import quantinfer
from tests.engine.estimators.panels import QUANTILES, column, matrix, notices
from tests.engine.estimators.surveys import (
    MODELS,
    UNION,
    WAGES,
    bootstrap_errors,
    quantile,
    refits,
    resampled,
    run,
    survey,
    wages,
)


def fit(frame, **fields):
    return run(frame, estimator="rif", **fields)


def silverman(y):
    return 0.9 * min(np.std(y, ddof=1), stats.iqr(y) / 1.34) * len(y) ** -0.2


def slow(frame, effects=(), width=None, strict=False):
    """Return the slopes of d."""
    x, y, w, slopes = matrix(frame, effects), frame.y.to_numpy(), frame.w.to_numpy(), []
    for level in QUANTILES:
        q = quantile(y, w, level)
        density = np.average(stats.norm.pdf(y, q, width or silverman(y)), weights=w)
        outcome = q + (level - (y < q if strict else y <= q)) / density
        slopes.append(np.linalg.solve(x.T * w @ x, x.T * w @ outcome)[0])
    return slopes


def test_the_union_premium():
    result = fit(wages(), **WAGES, quantiles=[0.1, 0.5, 0.9])
    assert result.details.density_bandwidth == pytest.approx(0.06656096, abs=5e-9)
    assert column(result, term=UNION) == pytest.approx([0.190568, 0.327135, -0.184777], abs=5e-7)


@pytest.mark.parametrize(
    ("formula", "effects"), [*MODELS, ("y ~ d + x | unit + region", ("unit", "region"))]
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_is_least_squares_of_the_influence_function(formula, effects, weights):
    frame = survey()
    expected = slow(frame if weights else frame.assign(w=1.0), effects)
    assert column(fit(frame, formula=formula, weights=weights)) == pytest.approx(expected)


@pytest.mark.parametrize("strict", [False, True])
def test_rows_at_the_quantile_count_as_below_unless_the_indicator_is_strict(strict):
    frame = survey().round({"y": 1})
    result = fit(frame, weights="w", strict_indicator=strict, density_bandwidth=0.5)
    assert column(result) == pytest.approx(slow(frame, (), 0.5, strict))
    assert column(result) != pytest.approx(slow(frame, (), 0.5, not strict), rel=1e-3)


@pytest.mark.parametrize(("formula", "effects"), MODELS)
def test_a_draw_has_its_own_quantile_and_density_at_the_wholes_bandwidth(formula, effects):
    frame = survey()
    factors, frames = resampled(frame)
    found = refits(frame, factors, estimator="rif", formula=formula, weights="w")
    expected = [slow(each, effects, silverman(frame.y)) for each in frames]
    assert found == pytest.approx(np.array(expected))


def test_crk_averages_the_clusters_own_estimates():
    frame = survey(600)
    result = fit(frame, method="crk", cluster="region", weights="w", intervals=False)
    each = [slow(rows) for _, rows in frame.groupby("region")]
    assert column(result) == pytest.approx(np.mean(each, axis=0))


@pytest.mark.parametrize("formula", dict(MODELS))
def test_errors_match_the_bootstraps_where_the_density_is_most_of_them(formula):
    frame, fields = survey(3000).eval("y = y + 2 * d"), {"formula": formula, "weights": "w"}
    expected = bootstrap_errors(frame, estimator="rif", **fields)
    assert column(fit(frame, **fields), "std_error") == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"method": "subsampling", "draws": 19},
        {"method": "crk", "cluster": "region"},
    ],
)
def test_a_mass_point_is_warned_of_at_its_quantile_alone(method):
    frame = survey(1000)
    heaped = frame.assign(y=frame.y.mask(frame.y.between(0.7, 1.3), 1.0))
    warning = notices(fit(heaped, **method))["mass_point"]
    assert warning.message.startswith("At quantile 0.52, many rows share one value")
    assert not warning.level_holds
    assert not fit(frame, **method).warnings


@pytest.mark.parametrize("method", [{}, {"method": "crk", "cluster": "region"}])
def test_jitter_mends_the_mass_points_of_a_rounded_outcome(method):
    frame = survey(2000).round({"y": 0})
    assert "mass_point" in notices(fit(frame, **method))
    assert "mass_point" not in notices(fit(frame, jitter=True, **method))


def test_a_quantile_with_no_row_above_it_gives_no_number():
    frame = survey()
    frame["y"] = frame.y.clip(upper=1.5)
    result = fit(frame)
    assert [each is None for each in column(result)] == [False, False, True]
    assert [test.quantile for test in result.tests] == QUANTILES[:2]
    assert notices(result)["extreme_quantile"].message.startswith("At quantile 0.81,")
    assert column(fit(frame, strict_indicator=True))[2] > 0
    with pytest.raises(quantinfer.InputError, match=r"0\.81.*on one side of the quantile"):
        fit(frame, method="subsampling")


def test_counts_as_weights_are_repeated_rows():
    frame = survey().eval("w = 1 + unit")
    counted = fit(frame, weights="w", weight_type="frequency")
    repeated = fit(frame.loc[frame.index.repeat(frame.w)])
    for field in ("estimate", "std_error"):
        assert column(counted, field) == pytest.approx(column(repeated, field))


def test_a_kernel_too_wide_for_a_skewed_outcome_is_warned_of():
    frame = survey(3000).eval("y = exp(y)")
    assert "logarithm" in notices(fit(frame, quantiles=[0.1]))["poor_density"].message
    assert not fit(frame, formula="log(y) ~ d + x", quantiles=[0.1]).warnings


def test_a_kernel_that_flattens_two_modes_is_warned_of_until_it_is_narrowed():
    frame = survey(1000).eval("y = y - x + 10 * (region % 2)")
    assert "0.23" in notices(fit(frame, quantiles=[0.23]))["poor_density"].message
    assert not fit(frame, quantiles=[0.23], density_bandwidth=0.3).warnings


def test_a_model_with_no_intercept_is_refused():
    with pytest.raises(quantinfer.InputError, match="needs an intercept"):
        fit(survey(), formula="y ~ 0 + d + x")


@pytest.mark.parametrize("cluster", [None, "id"])
def test_singletons_stay_in_the_population_whose_quantile_is_taken(cluster):
    rng = np.random.default_rng(0)
    ids = np.concatenate([np.arange(40), np.arange(40, 100).repeat(4)])
    data = {"id": ids, "d": rng.integers(0, 2, 280), "y": rng.normal(size=280) - 3 * (ids < 40)}
    spec = {"method": "fit", "estimator": "rif", "quantiles": [0.2, 0.5], "cluster": cluster}
    found = quantinfer.run(data, spec, formula="y ~ d | id")
    dummies = quantinfer.run(data, spec, formula="y ~ d + C(id)")
    assert found.n_obs == 280
    expected = [row for row in dummies.estimates if row.term == "d"]
    for ours, theirs in zip(found.estimates, expected, strict=True):
        assert ours.estimate == pytest.approx(theirs.estimate)
        assert ours.std_error == pytest.approx(theirs.std_error, rel=1e-6)
