import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from quantinfer.engine.methods.permutation import khmaladze
from tests.engine.methods.permutation import reference

UNEVEN = np.array([0.05, 0.1, 0.25, 0.3, 0.5, 0.55, 0.8, 0.97])
LAWS = [stats.norm(), stats.lognorm(1), stats.t(3), stats.expon(), stats.uniform()]
each_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)


def density_of(law, quantiles):
    return law.pdf(law.ppf(quantiles))


def bridge_covariance(quantiles):
    return np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles)


@each_law
def test_matches_a_regression_for_each_increment(law):
    process, density = np.random.default_rng(0).normal(size=UNEVEN.size), density_of(law, UNEVEN)
    expected = reference.transform(process, density, UNEVEN)
    assert khmaladze.transform(process, density, UNEVEN).path == pytest.approx(expected, abs=1e-11)


@given(
    grid=st.sets(st.integers(1, 99), min_size=2, max_size=30),
    multiple=st.floats(-100, 100),
    seed=st.integers(0, 1000),
    transform=st.sampled_from([khmaladze.transform, khmaladze.transform_down]),
)
def test_removes_any_multiple_of_the_density_exactly(grid, multiple, seed, transform):
    quantiles, rng = np.array(sorted(grid)) / 100, np.random.default_rng(seed)
    process, density = rng.normal(size=len(grid)), rng.uniform(0.1, 2, len(grid))
    shifted = transform(process + multiple * density, density, quantiles).path
    assert shifted == pytest.approx(transform(process, density, quantiles).path, abs=1e-8)


@each_law
@pytest.mark.parametrize("transform", [khmaladze.transform, khmaladze.transform_down])
def test_a_bridge_becomes_a_brownian_motion_on_its_clock(law, transform):
    factor = np.linalg.cholesky(bridge_covariance(UNEVEN)).T
    paths, clocks = transform(factor, np.tile(density_of(law, UNEVEN), (len(factor), 1)), UNEVEN)
    assert paths.T @ paths == pytest.approx(np.minimum.outer(clocks[0], clocks[0]), abs=1e-12)


def test_simulated_bridges_with_a_drift_become_standard_brownian_motions():
    quantiles, rng = np.arange(1, 400) / 400, np.random.default_rng(0)
    walks = np.cumsum(rng.normal(size=(4000, 400)), axis=1) / 20
    density = np.tile(density_of(stats.norm(), quantiles), (4000, 1))
    bridges = walks[:, :-1] - walks[:, -1:] * quantiles[None] + rng.normal(size=(4000, 1)) * density
    paths, clocks = khmaladze.transform(bridges, density, quantiles)
    at = np.arange(39, 360, 80)
    assert clocks[0, at] == pytest.approx(quantiles[at], abs=0.03)
    # Entries of a sample covariance of 4,000 have a standard error of at most 0.02 here.
    expected = np.minimum.outer(clocks[0, at], clocks[0, at])
    assert np.cov(paths[:, at].T) == pytest.approx(expected, abs=0.06)
    assert np.abs(np.cov(bridges[:, at].T) - expected).max() > 0.5


@pytest.mark.parametrize("level", [0.3, 1.0, 2.0, 3.0])
def test_the_tail_matches_the_multivariate_normal(level):
    clock = np.array([0.02, 0.3, 0.35, 0.8])
    law = stats.multivariate_normal(cov=np.minimum.outer(clock, clock), seed=0)
    inside = law.cdf(np.full(4, level), lower_limit=np.full(4, -level))
    assert khmaladze.supremum_tail(level, clock) == pytest.approx(1 - inside, abs=1e-4)


def test_a_far_tail_keeps_its_digits_and_is_never_zero():
    clock = np.array([0.2, 1.0])
    assert khmaladze.supremum_tail(8, clock) == pytest.approx(2 * stats.norm.sf(8), rel=0.01, abs=0)
    assert khmaladze.supremum_tail(1000, clock) > 0


def test_the_critical_value_tends_to_that_of_continuous_time():
    # 2.2414 is the 95% point of sup |W| on [0, 1]; a grid of step h lowers it by 0.5826 √h.
    found = khmaladze.supremum_critical_value(0.05, np.arange(1, 201) / 200)
    assert found == pytest.approx(2.2414 - 0.5826 / np.sqrt(200), abs=2e-3)
