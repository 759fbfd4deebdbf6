from itertools import product

import numpy as np
import pytest
from scipy import stats

from quantinfer.engine.inference import multiple_testing


def test_bonferroni_and_holm_on_a_worked_example():
    p_values = np.array([0.04, 0.001, 0.5, 0.012, 0.012, 0.3])
    assert multiple_testing.bonferroni(p_values) == pytest.approx([0.24, 0.006, 1, 0.072, 0.072, 1])
    assert multiple_testing.holm(p_values) == pytest.approx([0.12, 0.006, 0.6, 0.06, 0.06, 0.6])


@pytest.mark.parametrize("seed", range(5))
def test_westfall_young_matches_every_combination_of_permutations(seed):
    rng = np.random.default_rng(seed)
    references = [np.round(rng.normal(size=size), 1) for size in (12, 7, 20)]
    own = [[np.mean(values >= value) for value in values] for values in references]
    p_values = np.array([sorted(each)[rng.integers(4)] for each in own])

    joint, order = np.array(list(product(*own))), np.argsort(p_values, kind="stable")
    expected, so_far = np.empty(3), 0.0
    for step, subgroup in enumerate(order):
        so_far = max(so_far, np.mean(joint[:, order[step:]].min(axis=1) <= p_values[subgroup]))
        expected[subgroup] = so_far
    found = multiple_testing.westfall_young(p_values, references)
    assert found == pytest.approx(expected)
    assert np.all(found <= multiple_testing.holm(p_values) + 1e-12)


def test_benjamini_and_hochbergs_are_scipys():
    p_values = np.random.default_rng(0).random(40).round(2) ** 3 + 1e-4
    p_values = p_values / p_values.max()
    expected = stats.false_discovery_control(p_values)
    assert multiple_testing.benjamini_hochberg(p_values) == pytest.approx(expected)


def correlated_draws(n_tests, n_draws):
    rng = np.random.default_rng(1)
    return np.abs(rng.normal(size=n_draws + 1) + 0.7 * rng.normal(size=(n_tests, n_draws + 1)))


def test_romano_wolf_is_the_papers_algorithm_where_the_tests_have_one_law():
    # Every test takes the same values, so their ranks order them as the statistics do.
    values = correlated_draws(6, 199)
    values[:, 0] += [3, 0, 2, 0.5, 1.5, 0]
    values = np.sort(values[0])[values.argsort(axis=1).argsort(axis=1)]
    statistics, draws = values[:, 0], values[:, 1:]
    order, expected, so_far = np.argsort(-statistics), np.empty(6), 0
    for step, test in enumerate(order):
        largest = draws[order[step:]].max(axis=0)
        expected[test] = so_far = max(so_far, (np.sum(largest >= statistics[test]) + 1) / 200)
    assert multiple_testing.romano_wolf(statistics, draws) == pytest.approx(expected)
    units = 10.0 ** np.arange(-3, 3)
    rescaled = multiple_testing.romano_wolf(statistics * units, draws * units[:, None])
    assert rescaled == pytest.approx(expected)


def test_romano_wolf_is_exact_for_exchangeable_draws_with_ties_and_long_tails():
    values = correlated_draws(30, 39)
    values[:10], values[10:20] = values[:10].round(), np.exp(3 * values[10:20])
    least = []
    for observed in range(40):
        draws = np.delete(values, observed, axis=1)
        adjusted = multiple_testing.romano_wolf(values[:, observed], draws)
        own = (values >= values[:, [observed]]).mean(axis=1)
        assert np.all(own <= adjusted + 1e-12)
        assert np.all(adjusted <= multiple_testing.holm(own) + 1e-12)
        least.append(adjusted.min())
    assert np.all(np.sort(least) >= np.arange(1, 41) / 40 - 1e-12)
    # Holm's least would be 30 / 40.
    assert min(least) == 1 / 40


def test_a_draw_that_one_test_has_lost_still_counts_for_the_others():
    draws = np.array([[np.nan, 1, 2, 3], [9, 1, 2, 3]])
    assert multiple_testing.romano_wolf([0.0, 8.0], draws) == pytest.approx([1, 3 / 5])
