"""Differences in differences, with one date of adoption or several."""

import numpy as np
import pandas as pd
import pytest

from quantinfer.api_schemas.errors import InputError
from tests.engine.inference.few_clusters.reference import codes, run, submit
from tests.requirements import shared_data

TWO_WAY = "y ~ did | cluster + year"


def panel(starts, effect=1.0, rows=1):
    """Eight years of clusters that adopt in the years `starts`, where 9 is never."""
    rng, row = np.random.default_rng(0), np.arange(len(starts) * 8 * rows)
    cluster, year = row // (8 * rows), row % 8
    start = np.array(starts)[cluster]
    did, treated = (year >= start) * 1, (start < 9) * 1
    y = 3 * treated + rng.normal(size=8)[year] + effect * did + rng.normal(size=row.size) / 10
    columns = {"y": y, "did": did, "treated": treated, "post": (year >= min(starts)) * 1}
    return columns | {"cluster": cluster, "year": year, "x": rng.normal(size=row.size)}


COMMON, STAGGERED = [5] * 4 + [9] * 6, [2, 4, 4, 6] + [9] * 6


def refusal(data, **fields):
    with pytest.raises(InputError) as caught:
        submit("placebo", data, **fields)
    return caught.value


@pytest.mark.parametrize("treatment", [None, "treated"])
@pytest.mark.parametrize(
    "fields",
    [
        {"formula": "y ~ did + treated + post"},
        {"formula": "y ~ treated * post"},
        {"formula": TWO_WAY},
        {"formula": "y ~ did + C(cluster) + C(year)"},
        {"formula": "y ~ did", "time": "year"},
    ],
)
def test_every_spelling_tests_the_difference_in_differences(fields, treatment):
    data = panel(COMMON)
    named = run("placebo", data, formula="y ~ 1", treatment="treated", post="post")
    found = run("placebo", data, treatment=treatment, **fields)
    assert found.tests[0].p_value == named.tests[0].p_value
    for field in ("estimate", "ci_lower", "ci_upper"):
        assert getattr(found.estimates[0], field) == pytest.approx(
            getattr(named.estimates[0], field)
        )
    assert found.estimates[0].estimate == pytest.approx(1, abs=0.1)


def test_period_effects_do_not_enter_where_clusters_miss_periods():
    data = panel(COMMON, effect=0)
    data["y"] += 10 * data["year"]
    kept = (data["treated"] == 0) | (data["year"] != 7) | (data["cluster"] == 0)
    result = run("placebo", {k: v[kept] for k, v in data.items()}, formula=TWO_WAY)
    assert abs(result.estimates[0].estimate) < 0.1


def test_each_cohort_is_compared_with_the_never_treated():
    data = panel(STAGGERED)
    data["y"] += data["did"] * data["year"]
    y = data["y"].reshape(10, 8)
    changes = [y[:, start:].mean(axis=1) - y[:, :start].mean(axis=1) for start in STAGGERED[:4]]
    expected = np.mean([change[k] - change[4:].mean() for k, change in enumerate(changes)])
    result = run("placebo", data, 7, formula=TWO_WAY)
    assert result.estimates[0].estimate == pytest.approx(expected)
    assert (result.details["cohorts"], result.n_clusters, result.n_obs) == (3, 10, 80)


@pytest.mark.parametrize("fields", [{}, {"quantiles": [0.5]}])
def test_the_staggered_interval_inverts_the_test(fields):
    data = panel(STAGGERED, rows=3)
    (row,) = run("placebo", data, formula=TWO_WAY, **fields).estimates
    assert row.ci_lower < 1 < row.ci_upper
    for step, reject in ((-1e-6, True), (1e-6, False)):
        moved = data | {"y": data["y"] - (row.ci_lower + step) * data["did"]}
        assert run("placebo", moved, formula=TWO_WAY, **fields).tests[0].reject == reject


def test_own_dates_in_post_are_refused_with_a_remedy_that_runs():
    data = panel(STAGGERED)
    data["post"] = np.where(data["treated"], data["did"], data["year"] >= 4)
    fields = {"formula": "y ~ 1", "treatment": "treated", "post": "post"}
    assert "uneven_post" in [each.code for each in run("placebo", data, **fields).warnings]
    error = refusal(data, **fields | {"formula": "y ~ year"})
    assert (error.code, "`time` to 'year'" in error.message) == ("staggered_adoption", True)
    timed, plain = (
        run("placebo", data, time="year", **fields),
        run("placebo", data, formula=TWO_WAY),
    )
    assert timed.tests[0].p_value == plain.tests[0].p_value


@pytest.mark.parametrize(
    ("starts", "fields", "code"),
    [
        (STAGGERED, {"formula": "y ~ did"}, "periods_unknown"),
        (STAGGERED, {"formula": "y ~ x + did", "treatment": "treated"}, "periods_unknown"),
        (
            STAGGERED,
            {"formula": "y ~ did", "treatment": "treated", "post": "post"},
            "policy_as_control",
        ),
        (STAGGERED, {"formula": TWO_WAY, "comparisons": "cluster_t"}, "staggered_adoption"),
        (STAGGERED, {"formula": "y ~ x"}, "invalid_treatment"),
        (STAGGERED, {"formula": "y ~ did", "time": "treated"}, "invalid_periods"),
        (STAGGERED, {"formula": "y ~ treated", "time": "year"}, "invalid_spec"),
        ([0, *STAGGERED], {"formula": TWO_WAY}, "unidentified_target"),
        ([2, 2, 4, 6, 6], {"formula": TWO_WAY}, "staggered_adoption"),
    ],
)
def test_refusals(starts, fields, code):
    assert refusal(panel(starts), **fields).code == code


def test_clusters_that_always_had_the_policy_can_be_left_out():
    result = run("placebo", panel([0, *STAGGERED]), formula=TWO_WAY, drop_unidentified=True)
    assert (result.n_clusters, "clusters_dropped" in codes(result)) == (10, True)


def test_castle_doctrine_laws():
    frame = pd.read_stata(shared_data("castle.dta"))
    data = {name: frame[name].to_numpy(float) for name in ("sid", "year", "post", "cdl")}
    data["y"] = frame["l_homicide"].to_numpy(float)
    fields = {"formula": "y ~ post | sid + year", "cluster": "sid", "draws": 999}
    plain = run("placebo", data, **fields)
    planted = run("placebo", data | {"y": data["y"] + data["post"]}, **fields)
    assert planted.estimates[0].estimate - plain.estimates[0].estimate == pytest.approx(1)
    assert (plain.details["n_treated"], plain.details["n_control"]) == (21, 29)

    data |= {"ever": frame.groupby("sid")["post"].transform("max"), "late": data["year"] >= 2006}
    error = refusal(data, formula="y ~ cdl", cluster="sid", treatment="ever", post="late")
    assert error.code == "policy_as_control"


@pytest.mark.parametrize("lead", [-2, -4])
def test_an_event_study_compares_controls_over_the_same_two_periods(lead):
    starts = np.array([3, 3, 5, 5, 5] + [9] * 6)
    data = panel(starts, rows=5)
    start = starts[data["cluster"]]
    data["event"] = np.where(start < 9, data["year"] - start, -1)
    data["y"] = data["y"] * (1 + data["year"])
    fields = {"formula": "y ~ C(event, ref=-1) | cluster + year", "quantiles": [0.9]}
    result = run("placebo", data, target=f"C(event, ref=-1)[T.{lead}]", **fields)

    cells = pd.DataFrame(data).groupby(["cluster", "year"]).y.max().unstack().to_numpy()
    gaps = [
        cells[k, date + lead]
        - cells[k, date - 1]
        - np.mean(cells[5:, date + lead] - cells[5:, date - 1])
        for k, date in enumerate(starts[:5])
        if date + lead >= 0
    ]
    assert result.estimates[0].estimate == pytest.approx(np.mean(gaps))
    assert ("exposed_controls" in codes(result)) == (lead == -4)
