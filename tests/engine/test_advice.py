import numpy as np
import pytest

import quantinfer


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
        ([4] * 8, None, "within", None),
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


def test_an_effect_for_each_cluster_favours_crk():
    assert advise(design([30] * 40), formula="y ~ d | cluster").recommended == "crk"
    assert advise(design([4] * 40), formula="y ~ d | cluster").recommended == "wild_bootstrap"


def test_a_difference_in_differences_is_between_clusters():
    data = design([30] * 8, treated=4)
    data["year"] = np.arange(240) % 3
    data["d"] *= data["year"] == 2
    advice = advise(data, formula="y ~ d | cluster + year")
    assert (advice.identified, advice.n_treated, advice.recommended) == ("between", 4, None)
    assert "`post`" in entry(advice, "placebo").reason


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
