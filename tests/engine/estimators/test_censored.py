import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import quantinfer
from tests.engine.estimators.panels import QUANTILES, column, matrix, notices, whole_fit
from tests.engine.estimators.surveys import (
    MODELS,
    UNION,
    WAGES,
    bootstrap_errors,
    quantile,
    refits,
    resampled,
    run,
    slow_index,
    survey,
    wages,
)
from tests.engine.solver.reference import highs
from tests.requirements import run_r

POINTS = [
    {"censored_below": 0.0},
    {"censored_above": 2.0},
    {"censored_below": -0.5, "censored_above": "top"},
]


def fit(frame, **fields):
    return run(frame, estimator="censored", **fields)


def capped(size=300):
    return survey(size).assign(top=np.random.default_rng(3).uniform(2, 3, size))


def slow(frame, effects=(), censored_below=-np.inf, censored_above=np.inf, as_published=False):
    """Return the slopes of d."""
    x, w, own = matrix(frame, effects), frame.w.to_numpy(), censored_above == "top"
    low, high = censored_below, frame.top.to_numpy() if own else censored_above
    y = frame.y.to_numpy().clip(low, high)
    above, below = (
        ndtr(slow_index(terms, y != point, w, "probit")) if np.any(y == point) else np.inf
        for point, terms in ((low, x), (high, np.c_[x, frame.top] if own else x))
    )
    spread = np.average(np.abs(y - np.average(y, weights=w)), weights=w)

    def step(margins, level, trim, safe):
        least = min(quantile(margins, w * (margins > 1e-9), trim), safe)
        rows = margins >= least - 1e-9
        return highs(x[rows], y[rows], w[rows], level)

    slopes = []
    for level in QUANTILES:
        fitted = x @ step(np.minimum(above - 1 + level, below - level), level, 0.1, np.inf)
        clear = np.minimum(fitted - low, high - fitted)
        slopes.append(step(clear, level, 0.03, np.inf if as_published else spread / 4)[0])
    return slopes


@pytest.mark.parametrize(("formula", "effects"), MODELS)
@pytest.mark.parametrize("points", POINTS)
def test_the_fit_and_its_draws_take_the_three_steps(formula, effects, points):
    frame, fields = capped(), {"formula": formula, "weights": "w"} | points
    assert column(fit(frame, **fields)) == pytest.approx(slow(frame, effects, **points))
    factors, frames = resampled(frame)
    found = refits(frame, factors, estimator="censored", **fields)
    assert found == pytest.approx(np.array([slow(each, effects, **points) for each in frames]))


@pytest.mark.parametrize("as_published", [False, True])
def test_only_the_published_steps_trim_rows_that_are_far_from_the_point(as_published):
    frame = survey().eval("y = y - 0.9 * x").assign(w=1.0)
    fields = {"censored_below": -1.2, "as_published": as_published}
    result = fit(frame, **fields)
    assert column(result) == pytest.approx(slow(frame, **fields))
    assert result.details.rows_used[-1]["rows"] == (389 if as_published else 400)


@pytest.mark.parametrize("formula", dict(MODELS))
def test_draws_that_choose_among_cells_of_like_rows_are_fits_to_their_rows(formula):
    frame = capped(2400).round({"x": 0, "top": 0})
    fields = {"estimator": "censored", "formula": formula, "weights": "w"} | POINTS[2]
    assert whole_fit(frame, **fields).full.steps.cells.members.y.size < 240
    factors, frames = resampled(frame)
    expected = [column(run(each, **fields)) for each in frames]
    assert refits(frame, factors, **fields) == pytest.approx(np.array(expected))


def test_crk_as_published_averages_the_clusters_own_estimates():
    frame, fields = survey(900), {"censored_below": -0.5, "as_published": True}
    result = fit(frame, method="crk", cluster="region", weights="w", intervals=False, **fields)
    each = [slow(rows, **fields) for _, rows in frame.groupby("region")]
    assert column(result) == pytest.approx(np.mean(each, axis=0))


def test_top_coded_wages_give_the_uncensored_fit_or_say_that_they_cannot():
    frame, fields = wages(), WAGES | {"quantiles": [0.1, 0.25, 0.5]}
    plain = column(run(frame, standard_errors="none", **fields), term=UNION)
    mild = fit(frame, censored_above=2.9, **fields)
    assert column(mild, term=UNION) == pytest.approx(plain)
    assert not mild.warnings
    # The premium is smallest for the best paid, whose median this top code hides.
    harsh = fit(frame, censored_above=2.5, **fields)
    assert column(harsh, term=UNION)[:2] == pytest.approx(plain[:2])
    assert column(harsh, term=UNION)[2] > plain[2] + 0.02
    message = notices(harsh)["depends_on_censoring"].message
    assert message.startswith("At quantile 0.5,")
    assert UNION in message


def test_a_linear_quantile_is_recovered_where_the_ordinary_fit_is_flattened():
    frame = survey(20_000).eval("y = y - 0.3 * unit")
    uncensored = column(run(frame, standard_errors="none"))
    frame["y"] = frame.y.clip(upper=1.5)
    result = fit(frame, censored_above=1.5)
    assert np.all(np.abs(column(result) - uncensored) < 2 * column(result, "std_error"))
    assert column(run(frame, standard_errors="none"))[2] < 0.6
    assert not result.warnings


@pytest.mark.parametrize("cluster", [None, "village"])
def test_an_effect_that_differs_in_the_hidden_rows_is_warned_of(cluster):
    frame = survey(6000).eval("y = y + d * x").assign(village=np.arange(6000) % 100)
    fields = {"censored_above": 2.5, "cluster": cluster}
    assert "'d'" in notices(fit(frame, **fields))["depends_on_censoring"].message
    assert not fit(frame, formula="y ~ d * x", **fields).warnings


def test_powells_objective_is_about_as_low_as_that_of_crq(tmp_path):
    frame = survey()
    frame["y"] = frame.y.clip(lower=0)
    frame.to_csv(tmp_path / "rows.csv")
    script = f"""
        rows <- read.csv(commandArgs(TRUE)[1])
        cat(toJSON(digits = NA, sapply(c{tuple(QUANTILES)}, function(tau) unname(coef(crq(
          Curv(y, 0 * y, ctype = "left") ~ d + x, data = rows, taus = tau, method = "Powell"))))))
    """
    theirs = np.array(json.loads(run_r(script, tmp_path / "rows.csv")))
    result = fit(frame, censored_below=0)

    def powell(coefficients):
        fitted = np.c_[np.ones(len(frame)), frame.d, frame.x] @ coefficients
        errors = frame.y.to_numpy()[:, None] - fitted.clip(0)
        return (errors * (np.array([QUANTILES]) - (errors < 0))).sum(axis=0)

    ours = np.array([column(result, term=term) for term in ("Intercept", "d", "x")])
    assert result.objective == pytest.approx(powell(ours))
    # The objective is not convex, and crq's search can stop at a higher local minimum.
    assert np.all(powell(ours) < 1.001 * powell(theirs))
    assert np.all(powell(ours) > 0.9 * powell(theirs))


def test_errors_match_the_bootstraps():
    frame, fields = survey(3000), {"censored_below": 0.0, "weights": "w"}
    expected = bootstrap_errors(frame, 200, estimator="censored", **fields).mean()
    assert column(fit(frame, **fields), "std_error").mean() == pytest.approx(expected, rel=0.15)


def test_a_quantile_that_is_hidden_everywhere_gives_no_number():
    frame = survey(1000).eval("y = y - x - 0.9 * d")
    fields = {"censored_below": 0.2, "quantiles": [0.1, 0.8]}
    result = fit(frame, **fields)
    assert notices(result)["hidden_by_censoring"].message.startswith("At quantile 0.1,")
    assert [each is None for each in column(result)] == [True, False]
    assert [test.quantile for test in result.tests] == [0.8]
    for method in ({"method": "subsampling"}, {"method": "crk", "cluster": "region"}):
        with pytest.raises(quantinfer.InputError, match=r"0\.1.* is hidden by the censoring"):
            fit(frame, **fields, **method)


def test_a_term_whose_rows_are_all_hidden_is_left_out_and_the_others_stay():
    frame = survey(1000).eval("rich = 1.0 * (region == 0)").eval("y = y + 20 * rich")
    result = fit(frame, formula="y ~ d + x + rich", censored_above=4)
    assert list(column(result, term="rich")) == [None] * 3
    assert "'rich'" in notices(result)["hidden_by_censoring"].message
    assert np.all(np.abs(column(result) - 1) < 3 * column(result, "std_error"))


def test_a_fit_on_few_clear_rows_is_doubted():
    warning = notices(fit(survey(1000), censored_below=1))["near_censoring"]
    assert warning.message.startswith("At quantile 0.23,")
    assert not warning.level_holds


@pytest.mark.parametrize("method", [{}, {"method": "crk", "cluster": "region"}])
def test_the_warning_of_ties_does_not_offer_the_jitter_that_is_refused(method):
    frame = survey(3000).eval("y = (y - x - 0.3 * unit) / 2 + 0.5 * d").round({"y": 0})
    result = fit(frame, formula="y ~ d", censored_below=-1, quantiles=[0.5], **method)
    assert "jitter" not in notices(result)["tied_outcome"].message


def test_a_heap_at_one_end_is_taken_as_the_point():
    frame = survey()
    result = fit(frame.assign(y=frame.y.clip(upper=2)))
    assert "`censored_above`" in notices(result)["censoring_point_assumed"].message
    assert column(result) == pytest.approx(column(fit(frame, censored_above=2)))


@pytest.mark.parametrize(
    ("points", "said"),
    [
        ({}, "not heaped at either end"),
        ({"censored_above": 50}, "No row is censored"),
        ({"censored_below": 50}, "Every row is censored"),
        ({"censored_below": 1, "censored_above": 0}, "must lie below"),
    ],
)
def test_points_that_make_no_sense_are_refused(points, said):
    with pytest.raises(quantinfer.InputError, match=said):
        fit(survey(), **points)


def test_a_point_that_placebo_shifts_with_the_periods_is_a_term_of_the_probit():
    frame = survey(1800).assign(period=np.arange(1800) // 300, floor=1.0)
    frame = frame.eval("y = y + 0.6 * period")
    frame = frame.eval("post = 1.0 * (period > 2)").eval("treated = 1.0 * (region < 3)")
    fields = {"method": "placebo", "formula": "y ~ x", "cluster": "region", "quantiles": [0.6]}
    fields |= {"treatment": "treated", "post": "post", "time": "period", "alpha": 0.2}
    number, own = (fit(frame, censored_below=point, **fields) for point in (1.0, "floor"))
    assert number.estimates[0].estimate == pytest.approx(own.estimates[0].estimate)


def top_coded():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=800), "cap": rng.choice([3500, 3550, 4000], 800)})
    wage = np.exp(8 + 0.3 * frame.x + rng.normal(0, 0.3, 800))
    return frame.assign(wage=np.minimum(wage, frame.cap), whole=wage, exact=np.log(frame.cap))


def censored_at(frame, formula="log(wage) ~ x", **fields):
    spec = {"method": "fit", "estimator": "censored", "quantiles": [0.4, 0.6], "formula": formula}
    return quantinfer.run(frame, spec, **fields)


def assert_same_fit(found, expected):
    assert found.n_obs == expected.n_obs
    for side in ("share_below", "share_above"):
        assert found.details.censoring[side] == expected.details.censoring[side]
    ours, theirs = ([row.estimate for row in each.estimates] for each in (found, expected))
    assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("point", ["single", "rounded", "log(cap)"])
def test_limits_that_are_rounded_or_computed_censor_the_same_rows(point):
    frame = top_coded()
    frame = frame.assign(single=frame.exact.astype("float32"), rounded=frame.exact.round(5))
    found = censored_at(frame, censored_above=point)
    assert_same_fit(found, censored_at(frame, censored_above="exact"))
    assert found.details.censoring.share_above == pytest.approx(np.mean(frame.wage == frame.cap))


@pytest.mark.parametrize("point", [8.29405, 8.2941, "log(4000)"])
def test_one_point_that_is_rounded_or_computed(point):
    frame = top_coded().eval("wage = whole.clip(upper=4000)")
    found = censored_at(frame, censored_above=point, check=True, check_replications=2)
    assert_same_fit(found, censored_at(frame, censored_above=np.log(4000)))
    assert ("censoring_point_assumed" in [each.code for each in found.warnings]) == (
        point != "log(4000)"
    )


def test_an_outcome_that_is_rounded_below_its_limit():
    frame = top_coded().eval("y = log(wage)").round({"y": 5})
    found = censored_at(frame, "y ~ x", censored_above="exact")
    assert found.details.censoring.share_above == pytest.approx(np.mean(frame.wage == frame.cap))


def test_the_logarithm_of_a_censored_zero_is_censored_and_not_dropped():
    frame = top_coded().eval("zero = whole * (whole > 2000)").eval("at = whole.clip(lower=2000)")
    found = censored_at(frame, "log(zero) ~ x", censored_below="log(2000)")
    assert_same_fit(found, censored_at(frame, "log(at) ~ x", censored_below="log(2000)"))
    mirrored = censored_at(frame, "I(-log(zero)) ~ x", censored_above="-log(2000)")
    assert mirrored.n_obs == found.n_obs == 800
    assert censored_at(frame, "log(zero) ~ x", censored_above=8.3).n_obs < 800
