import numpy as np
import pytest

from quantinfer.engine.inference.draw_covariance import covariance, spreads

TRUTH = np.array([[4.0, 1.2, -0.4], [1.2, 1.0, 0.1], [-0.4, 0.1, 0.25]])
ROBUST = ["trimmed", "interquartile"]


def normal_draws():
    return np.random.default_rng(0).multivariate_normal(np.zeros(3), TRUTH, (100_000, 1))


@pytest.mark.parametrize("weighting", ["bootstrap", *ROBUST])
def test_is_consistent_for_normal_draws(weighting):
    assert covariance(normal_draws() + 1, weighting)[0] == pytest.approx(TRUTH, rel=0.02, abs=0.01)


@pytest.mark.parametrize("weighting", ROBUST)
def test_wild_draws_have_little_say(weighting):
    draws = normal_draws()
    draws[::200] *= 1e4
    assert covariance(draws, weighting)[0] == pytest.approx(TRUTH, rel=0.05, abs=0.01)


def test_an_interquartile_range_of_zero_gives_way_to_the_moments():
    draws = np.repeat([0.0, 1.0], [90, 10])[:, None]
    assert spreads(draws, "interquartile") == pytest.approx([0.3])


def test_draws_that_agree_on_another_value_have_no_zero_spread():
    assert spreads(np.full((30, 1), 0.1), "bootstrap") == pytest.approx([0.1])


@pytest.mark.parametrize("weighting", ROBUST)
def test_is_positive_definite_from_few_draws(weighting):
    draws = np.random.default_rng(0).standard_cauchy((8, 50, 5))
    assert np.linalg.eigvalsh(covariance(draws, weighting)).min() > 0
