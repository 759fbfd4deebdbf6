import numpy as np
import pytest

from quantinfer.engine.inference.resampling_schemes import build_scheme

UNITS = np.arange(60)
PLAIN = np.zeros(60, int)
UNEVEN = np.random.default_rng(0).permutation(np.repeat(np.arange(7), [2, 3, 3, 5, 7, 10, 30]))


@pytest.mark.parametrize("strata", [PLAIN, UNEVEN], ids=["plain", "strata"])
@pytest.mark.parametrize(
    ("sampling", "size"),
    [
        ("without_replacement", 12),
        ("without_replacement", 45),
        ("with_replacement", 12),
        ("pairs", 60),
        ("exponential", 60),
    ],
)
def test_scaled_draws_of_a_mean_have_its_variance(sampling, size, strata):
    scheme = build_scheme(sampling, UNITS, strata, size)
    factors = scheme.drawn(0, 0, 20_000)
    # The squared length of a draw's change in the weights is its variance for white noise.
    changes = factors / factors.sum(axis=1, keepdims=True) - 1 / 60
    textbook = {"without_replacement": 1, "exponential": 59 / 61}.get(sampling, 59 / 60) / 60
    assert scheme.scale**2 * np.mean(np.sum(changes**2, axis=1)) == pytest.approx(
        textbook, rel=0.01
    )
    assert np.abs(changes.mean(axis=0)).max() < 1.5e-3
    assert np.abs(changes @ np.eye(7)[strata]).max() < 1e-12


def test_factors_count_how_often_a_cluster_is_drawn():
    clusters = np.repeat(np.arange(6), [1, 2, 3, 4, 5, 6])
    factors = build_scheme("pairs", clusters, np.zeros(6, int), 6).drawn(0, 0, 200)
    by_cluster = factors[:, np.unique(clusters, return_index=True)[1]]
    assert np.array_equal(factors, by_cluster[:, clusters])
    assert np.all(by_cluster.sum(axis=1) == 6)
    assert {0, 1, 2, 3} <= set(by_cluster.ravel()) <= set(range(7))


def test_a_subsample_without_replacement_has_b_rows_once_each():
    factors = build_scheme("without_replacement", UNITS, PLAIN, 17).drawn(0, 0, 50)
    assert np.all(np.sort(factors, axis=1) == (UNITS >= 43)[None])


def test_random_blocks_are_consecutive_and_reach_both_ends():
    factors = build_scheme("blocks", UNITS, PLAIN, 50).drawn(0, 0, 300)
    assert {tuple(np.flatnonzero(row)) for row in factors} == {
        tuple(range(first, first + 50)) for first in range(11)
    }
