"""Estimates whose bias cancels, and the target of a difference in differences."""

import itertools

import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.warnings import doubts
from tests.engine.inference.few_clusters.reference import codes, curves_of, run, submit

TAILS = {"quantiles": [0.1, 0.9], "draws": 199, "intervals": False}


def arms(clusters, size, treated):
    rng, row = np.random.default_rng(0), np.arange(clusters * size)
    return {
        "y": rng.normal(size=row.size),
        "d": (row % size < treated) * 1,
        "x": rng.normal(size=row.size),
        "w": np.exp(rng.normal(size=row.size) / 3),
        "dose": np.exp(rng.normal(size=row.size)),
        "room": row % 2,
        "cluster": row // size,
    }


def largest_t(result):
    """How many standard errors the mean curve lies from zero."""
    curves = curves_of(result)
    return np.abs(curves.mean(axis=0) / curves.std(axis=0)).max() * np.sqrt(len(curves))


def test_the_larger_arm_is_averaged_over_every_subsample():
    data = arms(6, 13, 4)
    found = curves_of(run("crk", data, formula="y ~ d", quantiles=[0.25, 0.6, 0.9]))
    for curve, y in zip(found, data["y"].reshape(6, 13), strict=True):
        subsamples = np.sort(list(itertools.combinations(y[4:], 4)))
        np.testing.assert_allclose(curve, (np.sort(y[:4]) - subsamples.mean(axis=0))[[0, 2, 3]])


@pytest.mark.parametrize(
    "fields",
    [
        {"formula": "y ~ d"},
        {"formula": "y ~ d + x"},
        {"formula": "y ~ d", "weights": "w"},
        {"formula": "y ~ d | room"},
        {"formula": "y ~ dose"},
    ],
)
def test_a_shared_bias_is_removed(fields):
    data = arms(1000, 30, 6 if "room" in fields["formula"] else 4)
    paper, ours = (run("crk", data, as_published=p, **fields, **TAILS) for p in (True, False))
    assert largest_t(paper) > 4.5
    assert largest_t(ours) < 3
    assert "unequal_arms" in codes(paper) - codes(ours)
    assert ours.details["size_matched"]


def test_pairs_of_unequal_clusters_are_matched():
    data = arms(500, 30, 4)
    data |= {"pair": data["cluster"], "cluster": 2 * data["cluster"] + data["d"]}
    fields = {"formula": "y ~ 1", "treatment": "d", "pair": "pair"} | TAILS
    assert largest_t(run("crk", data, **fields)) < 3
    assert largest_t(run("crk", data, as_published=True, **fields)) > 4.5


@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d + x", "y ~ d + third"])
def test_equal_arms_give_the_numbers_of_the_paper(formula):
    data = arms(8, 30, 10 if "third" in formula else 15)
    data["third"] = np.arange(240) % 30 >= 20
    paper, ours = (run("crk", data, formula=formula, as_published=p) for p in (True, False))
    assert (ours.estimates, ours.tests) == (paper.estimates, paper.tests)
    assert not doubts(ours.warnings)


def test_a_third_arm_has_no_part_in_the_matching():
    data = arms(8, 40, 6)
    data["arm"] = np.select([data["d"] == 1, np.arange(320) % 40 < 26], ["b", "a"], "c")
    result = run("crk", data, formula="y ~ arm")
    moved = run("crk", data | {"y": data["y"] * (1 + 9 * (data["arm"] == "c"))}, formula="y ~ arm")
    assert result.details["size_matched"]
    assert np.corrcoef(curves_of(result).ravel(), curves_of(moved).ravel())[0, 1] > 0.9
    (notice,) = [each for each in result.warnings if each.code == "one_level_tested"]
    assert "'arm[T.c]'" in notice.message
    assert "one_level_tested" not in codes(run("crk", data, formula="y ~ arm", target="arm[T.b]"))


def test_an_effect_moves_the_matched_estimate_by_itself():
    data = arms(8, 40, 8)
    moved = run("crk", data | {"y": data["y"] + 2 * data["d"]}, formula="y ~ d")
    np.testing.assert_allclose(curves_of(moved), curves_of(run("crk", data, formula="y ~ d")) + 2)


@pytest.mark.parametrize("studentize", [False, True])
def test_rare_values_leave_no_hair_of_one_sign(studentize):
    """Nearly every subsample's median is 0, and their mean is just above it in every cluster."""
    data = arms(12, 60, 11)
    data["y"] = (np.arange(720) % 5 == 0) * 1.0
    result = run("crk", data, formula="y ~ d", quantiles=[0.4, 0.5], studentize=studentize)
    assert result.tests[0].p_value == 1


def test_arms_too_small_to_match_put_the_test_in_doubt():
    data = arms(12, 60, 3)
    result = run("crk", data, formula="y ~ d + x + w + dose + room", quantiles=[0.4])
    assert "unequal_arms" in codes(result)


@pytest.mark.parametrize(
    ("outcome", "alternative", "doubted"),
    [("dose", "less", True), ("dose", "two_sided", False), ("y", "less", False)],
)
def test_a_one_sided_test_of_a_rare_skewed_arm_is_in_doubt(outcome, alternative, doubted):
    result = run("crk", arms(8, 200, 10), formula=f"{outcome} ~ d", alternative=alternative)
    assert bool(doubts(result.warnings)) == doubted


@pytest.mark.parametrize(("outcome", "doubted"), [("dose", True), ("y", False)])
def test_a_small_skewed_panel_is_in_doubt(outcome, doubted):
    row = np.arange(1440)
    data = arms(16, 90, 0) | {"d": row // 90 % 2, "unit": row // 3, "year": row % 3}
    fields = {"treatment": "d", "unit": "unit", "time": "year", "matchings": 10}
    assert bool(doubts(run("crk", data, formula=f"{outcome} ~ 1", **fields).warnings)) == doubted


def test_own_quantiles_of_small_clusters_put_the_test_in_doubt():
    assert doubts(run("crk", arms(30, 20, 0), formula="y ~ 1", target="Intercept").warnings)


def panel():
    data = arms(14, 40, 20)
    treated, post = data["cluster"] < 7, data["d"]
    did = treated * post
    y = data["y"] / 10 + 3 * treated + post + did
    return data | {"y": y, "treated": treated * 1, "post": post, "did": did}


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("y ~ did + treated + post", "did"),
        ("y ~ treated + post + did", "did"),
        ("y ~ treated * post", "treated:post"),
        ("y ~ x + did | cluster + post", "did"),
    ],
)
def test_the_difference_in_differences_is_the_target(formula, term):
    fields = {"formula": formula, "treatment": "treated", "quantiles": [0.5], "matchings": 10}
    (row,) = run("crk", panel(), **fields).estimates
    assert (row.term, row.estimate) == (term, pytest.approx(1, abs=0.1))


def test_the_gap_before_can_still_be_named():
    fields = {"formula": "y ~ treated * post", "treatment": "treated", "quantiles": [0.5]}
    for more in ({"target": "treated"}, {"as_published": True}):
        (row,) = run("crk", panel(), matchings=10, **fields, **more).estimates
        assert row.estimate == pytest.approx(3, abs=0.1)


def test_two_interactions_need_a_target():
    with pytest.raises(InputError, match="`target`"):
        submit("crk", panel(), formula="y ~ treated * (post + room)", treatment="treated")
