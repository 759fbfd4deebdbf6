import numpy as np
import pytest

import quantinfer
from quantinfer.api_schemas.warnings import doubts
from tests.engine.estimators import panels
from tests.requirements import shared_data


def design(sizes, treated=None):
    """`treated` clusters get d = 1 throughout; by default d alternates within each."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    d = np.arange(cluster.size) % 2 if treated is None else (cluster < treated).astype(int)
    return {"y": np.random.default_rng(0).normal(size=cluster.size), "d": d, "cluster": cluster}


def advise(data, **fields):
    return quantinfer.advise(data, **{"formula": "y ~ d", "cluster": "cluster"} | fields)


def entry(advice, method):
    [found] = [each for each in advice.methods if each.method == method]
    return found


@pytest.mark.parametrize(
    ("sizes", "treated", "identified", "recommended"),
    [
        ([30] * 40, None, "within", "wild_bootstrap"),
        ([30] * 8, None, "within", "crk"),
        ([30] * 5, None, "within", None),
        ([4] * 8, None, "within", "crk"),
        ([3000] + [30] * 24, None, "within", "crk"),
        ([30] * 40, 20, "between", "wild_bootstrap"),
        ([30] * 16, 8, "between", "crk"),
        ([30] * 8, 4, "between", "placebo"),
        ([30] * 40, 3, "between", "placebo"),
        ([30] * 50, 1, "between", None),
        ([30] * 6, 3, "between", None),
    ],
)
def test_recommendations(sizes, treated, identified, recommended):
    advice = advise(design(sizes, treated))
    assert (advice.identified, advice.recommended) == (identified, recommended)
    assert (recommended or "no method") in advice.summary
    assert [each.spec is not None for each in advice.methods] == [e.suits for e in advice.methods]


def test_weights_can_make_equal_clusters_unequal():
    data = design([30] * 40)
    data["w"] = np.where(data["cluster"] == 0, 100, 1)
    advice = advise(data, weights="w")
    assert advice.cluster_sizes.effective_clusters == pytest.approx(139**2 / (100**2 + 39))
    assert advice.recommended == "crk"


def test_sizes():
    advice = advise(design([10, 20, 30, 40], treated=1))
    assert advice.cluster_sizes.model_dump() == {
        "smallest": 10,
        "median": 25,
        "largest": 40,
        "largest_share": 0.4,
        "largest_weight_share": None,
        "effective_clusters": pytest.approx(100**2 / 3000),
    }
    assert (advice.n_obs, advice.n_clusters, advice.n_treated, advice.n_control) == (100, 4, 1, 3)


@pytest.mark.parametrize(
    ("method", "n_clusters", "treated", "alternative"),
    [
        ("crk", 8, None, "two_sided"),
        ("crk", 5, None, "greater"),
        ("crk", 18, None, "greater"),
        ("crk", 14, 7, "two_sided"),
        ("placebo", 9, 4, "two_sided"),
        ("placebo", 6, 3, "greater"),
    ],
)
def test_an_overwhelming_effect_reaches_the_smallest_p_value(
    method, n_clusters, treated, alternative
):
    data = design([30] * n_clusters, treated)
    data["y"] += 100 * data["d"]
    advised = entry(advise(data, alternative=alternative), method)
    found = quantinfer.run(data, advised.spec, quantiles=[0.5], intervals=False, seed=1)
    assert found.details["smallest_p_value"] == pytest.approx(advised.smallest_p_value)
    assert found.tests[0].reject


def test_it_says_when_a_one_sided_test_would_reach_the_level():
    crk = entry(advise(design([30] * 5)), "crk")
    assert (crk.suits, crk.smallest_p_value) == (False, 2 / 32)
    assert "one-sided" in crk.reason


def test_a_cluster_whose_controls_absorb_the_target_cannot_identify_it():
    data = design([40] * 8)
    data["x"] = np.where(data["cluster"] == 0, 1 - data["d"], np.arange(320) % 3)
    advice = advise(data, formula="y ~ d + x")
    assert (advice.identified, advice.n_identified) == ("mixed", 7)
    assert advice.spec["drop_unidentified"]
    assert entry(advice, "crk").smallest_p_value == 2 / 2**7


@pytest.mark.parametrize("rows", [4, 30])
def test_both_spellings_of_fixed_effects_get_one_answer(rows):
    bar, dummies = (
        advise(design([rows] * 40), formula=f"y ~ d {effect}")
        for effect in ("| cluster", "+ C(cluster)")
    )
    assert bar.recommended is not None
    assert bar.spec | {"formula": ""} == dummies.spec | {"formula": ""}


def panel(starts):
    data = design([32] * len(starts))
    data["year"], start = np.arange(data["y"].size) % 4, np.array(starts)[data["cluster"]]
    data |= {"d": (data["year"] >= start) * 1, "treated": (start < 4) * 1}
    data["y"] = data["y"] / 10 + 3 * data["treated"] + data["year"] + data["d"]
    return data | {"post": (data["year"] >= 2) * 1}


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ d | cluster + year",
        "y ~ treated * post",
        "y ~ post * treated",
        "y ~ treated + post + d",
    ],
)
def test_every_spec_tests_the_difference_in_differences(formula):
    data = panel([2] * 10 + [4] * 14)
    advice = advise(data, formula=formula, quantiles=[0.25])
    assert (advice.design, advice.n_treated) == ("difference_in_differences", 10)
    assert entry(advice, "placebo").suits
    for spec in filter(None, (each.spec for each in advice.methods)):
        rows = quantinfer.run(data, spec, draws=99).estimates
        (row,) = rows if len(rows) == 1 else [each for each in rows if each.term == advice.target]
        assert row.estimate == pytest.approx(1, abs=0.15)


def test_staggered_adoption_goes_to_placebo():
    data = panel([0] + [1, 2, 3] * 4 + [4] * 12)
    advice = advise(data, formula="y ~ d | cluster + year")
    assert (advice.design, advice.recommended) == ("staggered_adoption", "placebo")
    assert quantinfer.run(data, advice.spec, draws=99).estimates[0].estimate == pytest.approx(
        1, 0.1
    )


@pytest.mark.parametrize("arms", [("active", "placebo"), ("b", "a"), ("it's", "b", "c")])
def test_one_arm_is_treated_throughout(arms):
    data = design([20] * 27)
    arm = data["cluster"] % 3 % len(arms)
    data |= {"d": np.array(arms)[arm], "y": data["y"] / 10 + 5 * arm}
    advice = advise(data, quantiles=[0.5])
    levels = sorted(arms)
    expected = 5 * (arms.index(levels[1]) - arms.index(levels[0]))
    for method in ("crk", "placebo"):
        result = quantinfer.run(data, entry(advice, method).spec, draws=99, intervals=False)
        assert result.estimates[0].estimate == pytest.approx(expected, abs=0.2)
        assert result.details["n_treated"] == advice.n_treated


def test_clusters_paired_by_a_fixed_effect_are_compared_within_it():
    data = design([30] * 12, treated=6)
    advice = advise(data | {"pair": data["cluster"] % 6}, formula="y ~ d | pair")
    assert (advice.recommended, advice.spec["cluster"]) == ("crk", "pair")


@pytest.mark.parametrize(
    ("recorded", "clusters", "method", "added"),
    [
        (np.sign, 40, "distribution", {}),
        (np.sign, 8, "crk", {"jitter": True}),
        (lambda y: np.round(8 * y), 40, "wild_bootstrap", {"jitter": True}),
        (np.exp, 8, "crk", {"studentize": True}),
        (np.positive, 8, "crk", {}),
    ],
)
def test_the_shape_of_the_outcome_selects_options(recorded, clusters, method, added):
    data = design([60] * clusters)
    advice = advise(data | {"y": recorded(data["y"])})
    assert advice.spec == {"method": method, "formula": "y ~ d", "cluster": "cluster"} | added


@pytest.mark.parametrize("treated", [None, 4])
def test_the_effect_changes_no_advice(treated):
    data = design([40] * 8, treated)
    assert str(advise(data)) == str(advise(data | {"y": data["y"] + 50 * data["d"]}))


def test_quantiles_are_kept_or_brought_in_aloud():
    data = design([30] * 8, treated=4)
    assert advise(data, quantiles=[0.2, 0.7]).spec["quantiles"] == [0.2, 0.7]
    (best, *_) = advise(design([50] * 2), cluster=None, quantiles=[0.01, 0.5]).methods
    assert best.spec["quantiles"][0] > 0.01
    assert "too few for those further out" in best.reason


def test_public_data():
    thornton = quantinfer.advise(
        shared_data("thornton_hiv.dta"), formula="got ~ any", cluster="villnum"
    )
    assert (thornton.recommended, thornton.n_both) == ("distribution", 107)
    assert "107 with both" in str(thornton)
    fields = {"formula": "l_homicide ~ post | sid + year", "cluster": "sid", "weights": "popwt"}
    castle = quantinfer.advise(shared_data("castle.dta"), **fields)
    assert (castle.design, castle.recommended is None) == ("staggered_adoption", False)
    assert "12.2% of the weight" in str(castle)


def test_a_treatment_that_is_text_is_found_behind_its_term():
    data = design([30] * 8, treated=4)
    data["d"] = np.where(data["d"], "treated", "control")
    assert advise(data).spec["treatment"] == "d"


def test_a_target_column_is_enough():
    advice = advise(design([30] * 8), formula=None, target="d")
    assert advice.recommended == "crk"
    with pytest.raises(quantinfer.InputError, match="formula"):
        quantinfer.run(design([30] * 8), advice.spec)


def test_without_clusters_rows_are_independent():
    advice = advise(design([30] * 8), cluster=None)
    assert (advice.recommended, advice.n_clusters) == ("wild_bootstrap", None)


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"formula": None}, "invalid_spec"),
        ({"cluster": "clster"}, "unknown_column"),
        ({"draws": 5}, "invalid_spec"),
        ({"formula": None, "target": "d", "where": "d == 1"}, "unidentified_target"),
    ],
)
def test_bad_questions(fields, code):
    with pytest.raises(quantinfer.InputError) as refusal:
        advise(design([30] * 8), **fields)
    assert refusal.value.code == code


def offered(advice):
    return {each.estimator: each for each in advice.estimators}


def advise_on_panel(frame, **fields):
    return advise(frame, **{"formula": "y ~ d + x | unit", "cluster": "unit"} | fields)


@pytest.mark.parametrize(
    "fields",
    [{}, {"cluster": None}, {"formula": "y ~ d | unit + period", "cluster": "unit + period"}],
)
def test_a_short_panel_is_offered_the_jackknife_and_moments(fields):
    frame = panels.panel(40, 24)
    advice = advise_on_panel(frame, **fields)
    assert advice.recommended == "wild_bootstrap"
    assert list(offered(advice)) == ["quantile_regression", "moments"]
    for each in advice.estimators:
        assert (each.jackknife, each.spec["time"]) == (True, "period")
        quick = {"draws": 39} if each.method == "subsampling" else {}
        result = quantinfer.run(frame, each.spec | quick)
        assert result.provenance.spec["estimator"] == each.estimator
        assert not doubts(result.warnings)
    assert "moments, jackknife" in str(advice)
    assert "moments, jackknife" in advice._repr_html_()


def test_periods_that_advice_cannot_find_are_asked_for():
    frame = panels.panel(40, 8).rename(columns={"period": "visit"}).eval("birth_year = unit % 9")
    jackknife, moments = advise_on_panel(frame).estimators
    assert (jackknife.suits, moments.suits, moments.jackknife) == (False, True, False)
    assert "`time`" in jackknife.reason
    advice = advise_on_panel(frame, time="visit")
    assert [each.spec["time"] for each in advice.estimators] == ["visit", "visit"]
    assert advice.methods == advise_on_panel(frame).methods
    with pytest.raises(quantinfer.InputError, match="vist"):
        advise_on_panel(frame, time="vist")


def test_moments_goes_without_a_jackknife_that_the_panel_is_too_short_for():
    jackknife, moments = advise_on_panel(panels.panel(60, 4)).estimators
    assert (jackknife.suits, moments.suits, moments.jackknife) == (True, True, False)


def test_a_long_panel_is_offered_nothing():
    assert not advise_on_panel(panels.panel(25, 60)).estimators


def instrumented(sizes, treated=None, strength=3.0):
    data, rng = design(sizes, treated), np.random.default_rng(1)
    d = strength * data["d"] + data["y"] + rng.normal(size=data["y"].size)
    return data | {"z": data["d"], "d": d, "y": data["y"] + d, "x": rng.normal(size=d.size)}


@pytest.mark.parametrize(
    ("sizes", "treated", "cluster", "recommended"),
    [
        ([30] * 40, None, "cluster", "subsampling"),
        ([30] * 40, None, None, "subsampling"),
        ([200] * 8, None, "cluster", "crk"),
        ([100] * 16, 8, "cluster", "crk"),
    ],
)
def test_instruments(sizes, treated, cluster, recommended):
    data = instrumented(sizes, treated)
    advice = advise(data, formula="y ~ x | d ~ z", cluster=cluster, quantiles=[0.5])
    assert (advice.recommended, advice.target) == (recommended, "d")
    result = quantinfer.run(data, advice.spec, draws=99, seed=0)
    assert panels.column(result) == pytest.approx([1], abs=0.1)


def test_weak_instruments_leave_only_the_test_that_allows_for_them():
    data = instrumented([30] * 40, strength=0.15)
    advice = advise(data, formula="y ~ x | d ~ z", quantiles=[0.5])
    assert [each.method for each in advice.methods if each.suits] == ["fit"]
    assert "weak_instruments" in [each.code for each in advice.warnings]
    assert "weak_instrument_wald" in advice.methods[0].reason
    assert "weak_instrument_wald" in [each.name for each in quantinfer.run(data, advice.spec).tests]


@pytest.mark.parametrize(
    ("ends", "points"),
    [((0, None), {"censored_below": 0}), ((None, 2), {"censored_above": 2})],
)
def test_a_heap_at_an_end_is_offered_censored(ends, points):
    data = design([60] * 40)
    data["y"] = (data["y"] + 0.5 + data["d"] / 2).clip(*ends)
    spec = offered(advise(data))["censored"].spec
    assert spec.items() >= points.items()
    assert panels.column(quantinfer.run(data, spec)) == pytest.approx(0.5, abs=0.2)


def test_censoring_is_offered_refits_where_the_density_would_be_poor():
    frame = panels.panel(40, 30)
    frame["y"] = frame.y.clip(frame.y.quantile(0.1))
    spec = offered(advise_on_panel(frame))["censored"].spec
    assert (spec["method"], spec["estimator"]) == ("subsampling", "censored")


@pytest.mark.parametrize(
    ("fields", "words"),
    [({"time": "x"}, "takes no instruments"), ({"estimator": "rif"}, "add it to the spec")],
)
def test_what_advice_cannot_allow_for_is_refused(fields, words):
    with pytest.raises(quantinfer.InputError, match=words):
        advise(instrumented([30] * 40), formula="y ~ x | d ~ z", **fields)


def test_counts_and_heaps_inside_the_range_are_not_censoring():
    data, rng = design([60] * 40), np.random.default_rng(2)
    for y in (rng.geometric(0.1, 2400), np.where(rng.random(2400) < 0.3, 0, data["y"])):
        assert not advise(data | {"y": y}).estimators
