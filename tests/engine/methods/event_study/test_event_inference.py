"""The intervals, bands, tests and warnings of `event_study`, also in checks and studies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantinfer
from benchmarks.level.unseen.event_designs import draw_event_design
from benchmarks.level.unseen.event_studies import FAMILY, section
from benchmarks.level.unseen.families import Tally, Trial
from quantinfer.api_schemas.warnings import doubts
from tests.engine.cases.event_study import staggered_columns
from tests.engine.methods.event_study.test_event_study import PANEL, SPEC, effects, numbers, run

FRAME = pd.DataFrame(PANEL)
TREATED = FRAME.cluster <= 12


def codes(result, doubted=False):
    return {each.code for each in result.warnings if not doubted or doubts([each])}


@pytest.mark.parametrize("adopters", [2, 3, 12])
def test_a_mean_in_two_periods_has_the_two_sample_t_interval(adopters):
    data = staggered_columns((1,) * adopters + (2,) * 20, periods=2, size=1)
    result = run(data, estimator="quantile_did", measures=["mean"], quantiles=[0.5], draws=19_999)
    treated, control = np.split(np.diff(data["y"])[::2], [adopters])
    error = np.hypot(stats.sem(treated), stats.sem(control))
    assert effects(result, "mean", field="std_error") == pytest.approx([error], rel=0.02)
    # Welch's degrees of freedom, for equal variances.
    df = (1 / adopters + 1 / 20) ** 2 / (1 / adopters**2 / (adopters - 1) + 1 / 20**2 / 19)
    assert result.details.degrees_of_freedom == pytest.approx(df)
    p_value = 2 * stats.t.sf(abs(treated.mean() - control.mean()) / error, df)
    assert result.tests[-1].p_value == pytest.approx(p_value, abs=0.015)
    width = effects(result, "mean", field="ci_upper")[0] - effects(result, "mean")[0]
    assert width == pytest.approx(stats.t.isf(0.025, df) * error, rel=0.1)


@pytest.mark.parametrize("shift", [0.0, 0.8, 1.2, 3.0])
def test_tests_bands_intervals_and_p_values_agree(shift):
    result = run(FRAME.assign(y=FRAME.y + shift * FRAME.d), draws=199, measures=["mean"])
    band, interval = (
        numbers(result, f"{name}_lower") * numbers(result, f"{name}_upper") > 0
        for name in ("band", "ci")
    )
    assert result.tests[0].reject == band[:9].any()
    assert (interval == (numbers(result, "p_value") <= 0.05)).all()
    assert (numbers(result, "band_upper") >= numbers(result, "ci_upper")).all()


def test_the_tests_find_an_effect_and_a_pre_trend():
    raised = FRAME.assign(y=FRAME.y + 3 * FRAME.d)
    assert [test.reject for test in run(raised).tests] == [True, False]
    assert run(raised, alternative="greater").tests[0].reject
    assert run(raised, alternative="less").tests[0].p_value > 0.5
    early = FRAME.assign(y=FRAME.y - 3 * TREATED * (FRAME.period == 1))
    assert [test.reject for test in run(early, draws=199).tests] == [False, True]


@pytest.mark.parametrize("cohorts", [((1, 2), (2, 3)), ((1, 8), (2, 8))])
def test_the_level_holds_with_a_spread_that_trends(cohorts, tmp_path):
    plain = dict.fromkeys(("unequal", "gaps", "jitter", "effect"), False)
    design = replace(
        draw_event_design(1, 0),
        **plain | {"layout": "cross-sections", "periods": 3, "rows": 8, "never": 12, "shock": 0.3},
        **{"cohorts": cohorts, "spread_trend": 1.65, "treated_spread": 1.0, "control": None},
        **{"recorded": "exactly", "estimator": "changes_in_changes", "quantiles": (0.1, 0.5, 0.9)},
    )
    tally = Trial(FAMILY, design, 1, 0, 100, tmp_path).tally()
    assert not tally.carries_doubt
    assert set(tally.made) == set(FAMILY.counted)
    assert not any(tally.beyond(name, mark) for name, (_, mark) in FAMILY.counted.items())


def test_the_reliability_page_counts_a_failure_unless_it_carries_a_doubt():
    failing = Tally(100, 0, 0, {"band": 100}, {"band": 30}, [])
    doubted = failing._replace(doubted=60, codes=["tied_outcome"])
    text = section(1, [(draw_event_design(1, 0), each) for each in (failing, doubted)], 1.0)
    assert "| 1 | 30.0% | 30.0% | 1 over 8.0% |" in text
    assert "`tied_outcome` in 1" in text


@pytest.mark.parametrize(
    ("code", "data", "fields"),
    [
        ("policy_switches_off", FRAME.assign(d=FRAME.d * (FRAME.period < 4)), {}),
        ("policy_varies_within_period", FRAME.assign(d=FRAME.d * (FRAME.x > 0)), {}),
        ("not_a_policy", FRAME.assign(d=FRAME.d * FRAME.period), {}),
        ("not_a_policy", FRAME.assign(k=FRAME.d * FRAME.period), {"formula": "y ~ C(k)"}),
        ("no_adopters", FRAME.assign(d=TREATED), {}),
        ("no_controls", FRAME[FRAME.cluster <= 6], {}),
        ("no_controls", FRAME[TREATED], {"control_group": "never_treated"}),
        ("empty_cells", FRAME[(FRAME.cluster > 12) | FRAME.period.isin([1, 4])], {}),
        ("no_overlap", FRAME.assign(x=TREATED), {"formula": "y ~ d + x"}),
        ("no_overlap", FRAME, {"formula": "y ~ d + C(period)"}),
        ("zero_variance", FRAME[FRAME.cluster.isin([1, 20])], {}),
        ("constant_outcome", FRAME.assign(y=1.0), {}),
        ("invalid_spec", FRAME.assign(g=FRAME.x > 0), {"formula": "y ~ d | g"}),
        ("invalid_spec", FRAME, {"time": None}),
        ("invalid_spec", FRAME, {"cluster": None}),
        ("not_numeric", FRAME.assign(period=FRAME.period.map("wave {}".format)), {}),
    ],
)
def test_a_design_that_cannot_be_estimated_is_refused(code, data, fields):
    with pytest.raises(quantinfer.InputError) as raised:
        run(data, **fields)
    assert raised.value.code == code


@pytest.mark.parametrize(
    ("code", "data", "fields"),
    [
        ("empty_cells", FRAME[(FRAME.cluster > 6) | (FRAME.period < 4)], {}),
        ("periods_without_controls", FRAME[TREATED], {}),
        ("outside_control_range", FRAME.assign(y=FRAME.y + 2.5 * TREATED), {}),
        ("poor_overlap", FRAME.assign(x=FRAME.x + 3 * TREATED), {"formula": "y ~ d + x"}),
        ("few_treated_clusters", FRAME[(FRAME.cluster == 1) | ~TREATED], {"quantiles": [0.5]}),
        ("tied_outcome", FRAME.assign(y=FRAME.y.round()), {"estimator": "quantile_did"}),
        ("coarse_outcome", FRAME.assign(y=FRAME.y > 0), {"jitter": True}),
        ("clusters_ignored", FRAME, {"cluster": None, "group": "cluster"}),
    ],
)
def test_a_design_that_may_mislead_carries_a_doubt(code, data, fields):
    result = run(data, regressions=5, **fields)
    assert code in codes(result, doubted=True)
    assert "may be unreliable" in result.verdict
    assert not run(FRAME).warnings


def test_the_comparisons_are_limited_within_the_window(monkeypatch):
    monkeypatch.setenv("QUANTINFER_MAX_COMPARISONS", "6")
    with pytest.raises(quantinfer.InputError, match="QUANTINFER_MAX_COMPARISONS"):
        run(FRAME)
    assert run(FRAME, leads=2, lags=0).tests


def test_a_lone_cohort_has_no_intervals_and_a_few_adopters_no_doubt():
    result = run(
        FRAME[(FRAME.cluster >= 6) & ~FRAME.cluster.isin([11, 12])], estimator="quantile_did"
    )
    assert not codes(result, doubted=True)
    assert codes(result) == {"effects_without_intervals", "few_treated_clusters"}
    errors = effects(result, 0.5, [None, 0, 1], "std_error")
    assert [error is None for error in errors] == [False, False, True]


def test_adopters_with_a_date_each_are_resampled_together():
    data = staggered_columns((*range(2, 10), *[99] * 12), periods=10, size=4)
    result = run(data, estimator="quantile_did", leads=2, lags=0)
    assert not codes(result, doubted=True)
    assert 4 < result.details.degrees_of_freedom < 19


def test_units_that_always_had_the_policy_are_left_out():
    result = run(FRAME.assign(d=np.maximum(FRAME.d, FRAME.cluster == 20)))
    assert codes(result) == {"always_treated_dropped"}
    assert (result.n_clusters, result.n_obs) == (19, 19 * 32)
    assert numbers(result) == pytest.approx(numbers(run(FRAME[FRAME.cluster < 20])))


def test_a_unit_that_is_missing_when_it_adopts_joins_the_cohort_that_fits():
    result = run(FRAME[(FRAME.cluster <= 6) | ~TREATED].query("cluster > 1 or period != 3"))
    assert "adoption_date_assumed" in codes(result)
    assert result.details.n_cohorts == 1
    assert "empty_cells" not in codes(result)


def test_the_check_draws_outcomes_with_no_effect_and_no_trend_in_the_spread():
    spread = FRAME.assign(y=FRAME.y * FRAME.period + 8 * FRAME.d + 2 * TREATED * FRAME.period)
    result = run(spread, estimator="quantile_did", check=True, check_replications=60)
    assert result.tests[0].reject
    assert result.level_check.replications == 60
    assert result.level_check.rejection_rate <= 0.1


def test_a_simulation_knows_the_truth_overall_and_by_event_time():
    columns = {"d": "(cluster <= 10) * (period >= 3)", "y": "2 * d * (period - 2) + normal()"}
    process = {"name": "declared", "levels": {"cluster": 20, "period": 4, "row": 5}}
    process |= {"columns": columns, "truth": {"d[-2]": 0, "d[1]": 4, "d[mean]": 3}}
    method = SPEC | {"quantiles": [0.5], "measures": ["mean"], "draws": 39}
    spec = {"method": "simulation", "process": process, "methods": [method], "replications": 20}
    study = quantinfer.run(None, spec, seed=0, progress=False)
    accuracy = study.to_frame("accuracy").set_index("term")
    assert (accuracy.bias[["d[-2]", "d[1]", "d[mean]"]].abs() < 0.3).all()
    assert set(study.to_frame("rejections").test) == {"overall_effect", "pre_trends"}


def test_subgroups_are_compared_by_their_overall_effects():
    wide = pd.DataFrame(staggered_columns((2,) * 8 + (3,) * 8 + (9,) * 8, periods=4, size=16))
    wide["half"] = wide.index % 2
    # Only the first period with the policy differs, so the last event time would show nothing.
    wide["y"] += 6 * wide.half * wide.d * (wide.period == 3 + (wide.cluster > 8))
    result = run(wide, subgroups=["half"], quantiles=[0.75])
    (equal,) = (test for test in result.tests if test.name == "equal_subgroups")
    assert equal.reject
