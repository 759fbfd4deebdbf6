from itertools import product

import numpy as np
import pytest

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
