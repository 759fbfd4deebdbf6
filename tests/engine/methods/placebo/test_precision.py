"""Clusters whose size or spread differs by arm."""

import itertools

import numpy as np
import pytest

from quantinfer.api_schemas.warnings import doubts
from tests.engine.inference.few_clusters import reference
from tests.engine.inference.few_clusters.reference import codes, curves_of, supplied


def clusters(sizes, n_treated, seed=0, spread=1.0, shocks=0.0):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    treated = cluster < n_treated
    y = rng.normal(size=cluster.size) * np.where(treated, spread, 1)
    y += shocks * rng.normal(size=len(sizes))[cluster]
    return {"y": y, "treated": treated, "cluster": cluster}


def run(data, **fields):
    return reference.run("placebo", data, **{"formula": "y ~ 1", "treatment": "treated"} | fields)


@pytest.mark.parametrize(("rows", "spread"), [(5, 1), (60, 3.5)])
def test_a_few_noisy_clusters_do_not_pass_for_an_effect(rows, spread):
    rejected = np.zeros(2)
    for seed in range(200):
        data = clusters([rows] * 2 + [60] * 18, 2, seed, spread)
        results = [run(data, as_published=paper, intervals=False) for paper in (True, False)]
        rejected += [result.tests[0].reject for result in results]
    assert rejected[0] > 24
    assert rejected[1] < 18
    assert [bool(doubts(result.warnings)) for result in results] == [True, False]


def test_the_rescaled_interval_inverts_the_test():
    data = clusters([10] * 3 + [100] * 9, 3)
    result = run(data)
    assert result.details["variance_ratio"] == [pytest.approx(10)]

    def p_value(effect):
        return run(data | {"y": data["y"] - effect * data["treated"]}).tests[0].p_value

    (row,) = result.estimates
    reference.assert_inverts(p_value, row.ci_lower, row.ci_upper, "two_sided", 0.05)


def test_shocks_to_whole_clusters_make_sizes_matter_less():
    (ratio,) = run(clusters([50] * 3 + [500] * 12, 3, shocks=1)).details["variance_ratio"]
    assert 1 < ratio < 1.2


@pytest.mark.parametrize("fields", [{}, {"quantiles": [0.5]}])
def test_like_clusters_give_the_numbers_of_the_paper(fields):
    data = clusters([40] * 12, 3)
    ours, paper = run(data, **fields), run(data, as_published=True, **fields)
    assert (ours.tests, ours.estimates, ours.warnings) == (paper.tests, paper.estimates, [])


def test_quantiles_of_the_larger_clusters_are_matched_in_size():
    data = clusters([4] * 4 + [9] * 4, 4)
    found = curves_of(run(data, quantiles=[0.9]))[:, 0]
    samples = [data["y"][data["cluster"] == k] for k in range(8)]
    expected = [np.max(list(itertools.combinations(y, 4)), axis=1).mean() for y in samples]
    np.testing.assert_allclose(found, expected)


def test_outer_quantiles_of_much_smaller_clusters_are_in_doubt():
    data = clusters([20] * 5 + [200] * 5, 5)
    assert doubts(run(data, quantiles=[0.9]).warnings)
    assert not run(data, quantiles=[0.5]).warnings


@pytest.mark.parametrize(("rows", "doubted"), [(30, True), (200, False)])
def test_a_joint_test_of_a_few_small_clusters_is_in_doubt(rows, doubted):
    result = run(clusters([rows] * 3 + [200] * 9, 3), quantiles=[0.3, 0.7], studentize=True)
    assert bool(doubts(result.warnings)) == doubted


def test_weights_of_whole_clusters_are_said_to_change_nothing():
    data = clusters([20] * 8, 4)
    assert codes(run(data | {"w": 1 + data["cluster"]}, weights="w")) == {"weights_ignored"}
    assert not codes(run(data | {"w": 1 + np.arange(160) % 3}, weights="w"))


@pytest.mark.parametrize("adjust", [True, False])
def test_the_studentized_joint_test_is_exact(adjust):
    """Over all assignments, each rank is taken once."""
    curves = np.random.default_rng(1).normal(0, [0.3, 1, 2], (7, 3))
    p_values = []
    for chosen in itertools.combinations(range(7), 2):
        data, fields = supplied(curves, treated=np.isin(range(7), chosen))
        fields |= {"formula": None, "adjust": adjust, "alternative": "greater"}
        result = run(data, studentize=True, **fields)
        p_values.append(result.tests[0].p_value)
    assert sorted(p_values) == pytest.approx(np.arange(1, 22) / 21)
    assert "joint_test_approximate" not in codes(result)
