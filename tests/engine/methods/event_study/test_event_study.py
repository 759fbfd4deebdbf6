"""The estimates of `event_study`, against published figures, plain R and brute force."""

import json

import numpy as np
import pandas as pd
import pytest

import quantinfer
from benchmarks import event_study as benchmark
from tests.engine.cases.event_study import staggered_columns
from tests.requirements import run_r, shared_data

SPEC = {"method": "event_study", "formula": "y ~ d", "cluster": "cluster", "time": "period"}
COUNTIES = {
    "formula": "lemp ~ I(year >= first.treat & first.treat > 0)",
    "cluster": "countyreal",
    "time": "year",
    "quantiles": [0.1, 0.5],
    "measures": ["mean"],
}
DATES = (2,) * 6 + (3,) * 6 + (9,) * 8
PANEL = staggered_columns(DATES, periods=4)


def run(data, **fields):
    return quantinfer.run(data, SPEC | {"draws": 39, "seed": 0} | fields, progress=False)


def effects(result, place, times=(None,), field="estimate"):
    rows = {(row.event_time, row.measure or row.quantile): row for row in result.estimates[::-1]}
    return [getattr(rows[time, place], field) for time in times]


def numbers(result, field="estimate"):
    return np.array([getattr(row, field) for row in result.estimates], dtype=float)


def test_changes_in_changes_of_minimum_wages():
    result, times = run(shared_data("mpdta.csv"), **COUNTIES), (None, 0, 1, 2, 3)
    # The means are those of qte's vignette, and the quantiles those of an independent script.
    means = [-0.0197, -0.0081, -0.0364, -0.1226, -0.0930]
    assert effects(result, "mean", times) == pytest.approx(means, abs=5e-5)
    lowest = [0.02778, 0.11935, -0.22555, -0.25535, -0.08224]
    assert effects(result, 0.1, times) == pytest.approx(lowest, abs=5e-6)
    medians = [-0.01850, -0.02372, -0.04293, -0.09604, -0.19717]
    # The first is log(375 / 382) = -0.0184946, which the script's table rounds up.
    assert effects(result, 0.5, times) == pytest.approx(medians, abs=6e-6)
    assert [test.name for test in result.tests[:2]] == ["overall_effect", "pre_trends"]
    assert not result.warnings


def test_changes_in_changes_of_lalondes_trainees():
    wide = pd.read_csv(shared_data("lalonde_psid.csv"))
    years = [wide.assign(y=wide[f"re{t}"], period=t, d=wide.treat * (t == 78)) for t in (75, 78)]
    result = run(pd.concat(years), cluster="id", quantiles=[0.5, 0.75, 0.9])
    found = [effects(result, tau)[0] for tau in result.quantiles]
    assert found == pytest.approx([4232.31, 9643.00, 8670.99], abs=0.005)
    assert [test.name for test in result.tests] == ["overall_effect"]


@pytest.mark.parametrize("control_group", ["not_yet_treated", "never_treated"])
def test_quantile_did_gives_the_differences_in_differences_of_means(control_group):
    frame = pd.read_csv(shared_data("mpdta.csv"))
    result = run(frame, **COUNTIES, estimator="quantile_did", control_group=control_group)
    wide = frame.pivot(index=["first.treat", "countyreal"], columns="year", values="lemp")
    first = wide.index.get_level_values(0)

    def cell(cohort, year):
        later = (first > max(cohort, year)) & (control_group == "not_yet_treated")
        change = wide[year] - wide[cohort - 1]
        return change[first == cohort].mean() - change[(first == 0) | later].mean()

    for time in (-3, -2, 0, 1, 3):
        cohorts = [g for g in (2004, 2006, 2007) if 2003 <= g + time <= 2007]
        sizes = [(first == g).sum() for g in cohorts]
        expected = np.average([cell(g, g + time) for g in cohorts], weights=sizes)
        assert effects(result, "mean", [time]) == pytest.approx([expected], abs=1e-9)
    by_cohort = {row.cohort: row.estimate for row in result.details.cohorts if row.measure}
    assert by_cohort["2006"] == pytest.approx((cell(2006, 2006) + cell(2006, 2007)) / 2, abs=1e-9)


@pytest.fixture(scope="module")
def _with_r():
    run_r("")


@pytest.mark.usefixtures("_with_r")
@pytest.mark.parametrize("estimator", ["changes_in_changes", "quantile_did"])
@pytest.mark.parametrize("spec", [benchmark.SPEC, benchmark.SPEC_WITH_CONTROL])
def test_every_effect_in_the_data_and_in_resamples_is_that_of_plain_r(spec, estimator):
    table = benchmark.staggered({1: 3, 2: 4}, never=6, periods=3, rows=7)
    fields = spec | {"estimator": estimator, "weights": "w", "regressions": 7}
    ours, theirs, _ = benchmark.both(fields, table, draws=3)
    assert ours == pytest.approx(theirs, abs=1e-8)


@pytest.mark.usefixtures("_with_r")
def test_so_are_those_of_a_panel_whose_control_changes():
    table = benchmark.staggered({1: 3, 2: 4}, never=25, periods=3, rows=1)
    fields = benchmark.SPEC_WITH_CONTROL | {"weights": "w", "regressions": 7}
    ours, theirs, _ = benchmark.both(fields, table, draws=3)
    assert ours == pytest.approx(theirs, abs=1e-8)


def test_changes_in_changes_is_the_same_in_logs_and_levels():
    data = PANEL | {"y": PANEL["y"] / 5, "level": np.exp(PANEL["y"] / 5)}
    logs, levels = run(data), run(data, formula="level ~ d", relative=True)
    ratios = numbers(levels)[[row.term == "d / control" for row in levels.estimates]]
    known = ~np.isnan(ratios)
    assert known.mean() > 0.5
    assert np.log1p(ratios[known]) == pytest.approx(numbers(logs)[known])
    assert "no_relative_effect" in {each.code for each in run(data, relative=True).warnings}


def test_measures_compare_the_mixed_distributions():
    # The controls stay as they are, and hold the treated's values, which then double.
    before = np.arange(1.0, 41.0)
    y = np.concatenate([before, 2 * before, before, before])
    rows = np.arange(160)
    data = {"y": y, "d": rows // 40 == 1, "period": rows // 40 % 2, "arm": rows // 80}
    measures = ["mean", "variance", "gini", "q90-q10"]
    result = run(data, cluster=None, group="arm", measures=measures)
    found = [effects(result, measure)[0] for measure in measures]
    assert found == pytest.approx([before.mean(), 3 * before.var(), 0, 36 - 4], abs=1e-9)


def test_whole_weights_count_as_repeated_rows():
    data = PANEL | {"w": np.random.default_rng(0).integers(1, 4, PANEL["y"].size)}
    repeated = {name: values.repeat(data["w"]) for name, values in data.items()}
    assert numbers(run(data, weights="w")) == pytest.approx(numbers(run(repeated)))


@pytest.mark.parametrize("estimator", ["changes_in_changes", "quantile_did"])
@pytest.mark.parametrize("drift", [0.0, 0.5])
def test_controls_remove_a_trend_that_depends_on_them(estimator, drift):
    rng = np.random.default_rng(1)
    cluster, period = np.indices((3000, 2)).reshape(2, -1)
    treated = cluster < 1000
    x = rng.normal(size=3000)[cluster] + treated * (0.5 + drift * period)
    y = (1 + period) * x + rng.normal(size=3000)[cluster] + 0.3 * rng.normal(size=x.size)
    d = treated * period
    data = {"y": y + d, "d": d, "x": x, "cluster": cluster, "period": period}
    fields = {"estimator": estimator, "quantiles": [0.25, 0.5, 0.75], "draws": 2, "regressions": 20}
    assert numbers(run(data, formula="y ~ d + x", **fields)) == pytest.approx(1, abs=0.12)
    assert np.abs(numbers(run(data, **fields)) - 1).max() > 0.2


def test_in_a_panel_a_lone_adopter_keeps_its_rank_while_its_controls_change():
    # The controls' outcomes are exactly u + x and then 2u + 3x, with every u at both values of x.
    u, x = np.indices((21, 2)).reshape(2, -1)
    data = {
        "y": np.r_[u + x, 2 * u + 3 * x, 7.5 + 0.2, 2 * 7.5 + 3 * 0.9 + 4],
        "x": np.r_[x, x, 0.2, 0.9],
        "d": np.arange(86) == 85,
        "cluster": np.r_[:42, :42, 42, 42],
        "period": np.r_[[0] * 42, [1] * 42, 0, 1],
    }
    assert effects(run(data, formula="y ~ d + x"), 0.5) == pytest.approx([4])


def test_a_tied_outcome_has_the_bounds_of_athey_and_imbens():
    # In a binary outcome the controls' share of ones falls from 0.6 to 0.4, and the treated's from
    # 0.5 to 0.3. Their counterfactual share lies between 0 and 0.5.
    ones = {(0, 0): 60, (0, 1): 40, (1, 0): 50, (1, 1): 30}
    arm, period = np.array(list(ones)).repeat(100, axis=0).T
    y = np.concatenate([np.arange(100) < count for count in ones.values()])
    data = {"y": 1.0 * y, "d": arm * period, "arm": arm, "period": period}
    result = run(data, cluster=None, group="arm", measures=["mean"])
    (bounds,) = (row for row in result.details.bounds if row.measure and row.event_time is None)
    assert (bounds.lower, bounds.upper) == pytest.approx((-0.2, 0.3))
    assert effects(result, "mean") == pytest.approx([-0.2])
    assert effects(result, "mean", field="ci_upper")[0] > 0.3
    assert [test.p_value for test in result.tests] == [1, 1]
    assert "effects_bounded" in {each.code for each in result.warnings}


def test_leads_and_lags_narrow_the_event_times_and_the_overall_effect():
    whole, narrow = run(PANEL), run(PANEL, leads=2, lags=0)
    assert {row.event_time for row in whole.estimates} == {None, -3, -2, 0, 1}
    assert {row.event_time for row in narrow.estimates} == {None, -2, 0}
    assert effects(narrow, 0.5, [None, -2]) == effects(whole, 0.5, [0, -2])


def test_periods_may_be_dates_and_fixed_effects_change_nothing():
    frame = pd.DataFrame(PANEL)
    frame["date"] = pd.to_datetime((2000 + 2 * frame.period).astype(str))
    dated = run(frame, time="date", formula="y ~ d | cluster + date")
    assert dated.estimates == run(PANEL).estimates
    assert dated.details.cohorts[0].cohort == "2006-01-01"


def test_units_may_adopt_within_clusters():
    result = run(PANEL | {"region": PANEL["cluster"] % 5}, cluster="region", group="cluster")
    assert numbers(result) == pytest.approx(numbers(run(PANEL)))
    assert result.n_clusters == 5
    assert result.details.degrees_of_freedom <= 4


def test_the_overall_effect_has_a_null_event_time_in_json_and_tables():
    result = run(PANEL, quantiles=[0.5])
    rows = json.loads(result.model_dump_json())["estimates"]
    assert [row["event_time"] for row in rows] == [None, -3, -2, 0, 1]
    assert result.to_frame().event_time.isna().tolist() == [True, False, False, False, False]
    other = quantinfer.run(PANEL, method="fit", formula="y ~ d", progress=False)
    assert "event_time" not in other.model_dump_json()
