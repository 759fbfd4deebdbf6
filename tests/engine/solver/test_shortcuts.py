"""Each way of saving work gives the answers of the plain linear program."""

import numpy as np
import pytest

from quantinfer.engine import solver
from quantinfer.engine.solver import Problem, Resampler, merging
from tests.engine.solver.reference import added_row, highs, least_loss, loss, sample, written_out

QUANTILES = [0.2, 0.5]


def repeated(rng, n_groups):
    """Return 2,400 weighted rows, copied from 450."""
    x, y, _, groups = sample(rng, "normal", 450, 3, n_groups)[:4]
    rows = np.concatenate([np.arange(450), rng.integers(0, 450, 1950)])
    weights = rng.uniform(0.5, 2, 2400)
    return Problem(
        x[rows], y[rows], weights / weights.mean(), groups if groups is None else groups[rows]
    )


@pytest.mark.parametrize("n_groups", [0, 8])
def test_merged_rows_keep_their_own_clusters_and_factors(n_groups):
    rng = np.random.default_rng(0)
    problem = repeated(rng, n_groups)
    assert len(merging.merged(problem)[0].y) == 450
    # The second draw is large enough to reach the added row.
    clusters, multipliers = rng.integers(0, 12, 2400), rng.normal(size=(2, 12)) * [[1], [300]]
    factors = rng.poisson(1, (1, 2400))
    resampler = Resampler(problem, QUANTILES, clusters)
    perturbed, reweighted = resampler.perturbed(multipliers), resampler.reweighted(factors)
    assert perturbed.reached.tolist() == [[False, False], [True, True]]
    x, y, weights = written_out(problem)
    for t, quantile in enumerate(QUANTILES):
        point = np.hstack(resampler.fits[:2])[t]
        np.testing.assert_allclose(point, highs(x, y, weights, quantile), atol=1e-8)
        for row, found in zip(multipliers, perturbed.coefficients[:, t], strict=True):
            expected = highs(*added_row(problem, quantile, point, clusters, row), quantile)
            np.testing.assert_allclose(found, expected[:3], rtol=1e-7, atol=1e-8)
        least = least_loss(x, y, weights * factors[0], quantile)
        assert reweighted.objective[0, t] == pytest.approx(least, rel=1e-9)


def test_rows_that_differ_only_in_their_group_or_one_term_stay_apart():
    rng = np.random.default_rng(1)
    x, groups = rng.integers(0, 2, (4000, 2)) * 1.0, rng.integers(0, 3, 4000)
    shorter, places = merging.merged(Problem(x, np.ones(4000), None, groups))
    assert len(shorter.y) == 12
    assert (shorter.x[places] == x).all()
    assert (shorter.groups[places] == groups).all()
    assert shorter.weights.tolist() == np.bincount(places).tolist()


@pytest.mark.parametrize("draws", [5, 70], ids=["mixed blocks", "one problem to a block"])
def test_problems_resampled_together_get_the_draws_that_they_get_alone(draws):
    rng = np.random.default_rng(2)
    kinds = {"normal": 40, "ties": 100, "heavy": 77}
    problems = [sample(rng, kind, n, 3) for kind, n in kinds.items()]
    clusters = [np.arange(len(problem.y)) % 10 for problem in problems]
    multipliers = rng.normal(size=(3, draws, 10)) * np.geomspace(0.5, 20, draws)[:, None]
    resamplers = Resampler.many(problems, QUANTILES, clusters)
    for k, joint in enumerate(Resampler.perturbed_many(resamplers, multipliers)):
        resampler = Resampler(problems[k], QUANTILES, clusters[k])
        for together, alone in zip(resamplers[k].fits, resampler.fits, strict=True):
            np.testing.assert_allclose(together, alone, atol=1e-11)
        assert joint.verified.all()
        assert 0 < joint.reached.mean() < 1
        for together, alone in zip(joint, resampler.perturbed(multipliers[k]), strict=True):
            np.testing.assert_allclose(together, alone, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("size", [(1100, 6), (250, 35)], ids=["many tiles", "many terms"])
def test_wider_designs_match_highs(size):
    problem = sample(np.random.default_rng(3), "normal", *size, weighted=True)
    fits = solver.fit(problem, QUANTILES)
    assert fits.verified.all()
    for quantile, coefficients in zip(QUANTILES, fits.coefficients, strict=True):
        least = least_loss(*written_out(problem), quantile)
        assert loss(*written_out(problem), quantile, coefficients) == pytest.approx(least, rel=1e-9)


def test_problems_fitted_in_common_calls_keep_their_own_quantiles():
    rng = np.random.default_rng(4)
    shapes = [(40, 3), (200, 3), (90, 3), (50, 2), (60, 2, 5), (3000, 3), (30, 3)]
    wanted = [
        (sample(rng, "normal", *shape, weighted=True), rng.uniform(0.1, 0.9, 1 + k % 3))
        for k, shape in enumerate(shapes)
    ]
    assert [len(some) for some in solver.batches(wanted, lambda each: each[0])] == [3, 1, 1, 1, 1]
    for (problem, quantiles), (given, fits) in zip(wanted, solver.fit_each(wanted), strict=True):
        assert given is problem
        expected = [highs(*written_out(problem), quantile) for quantile in quantiles]
        np.testing.assert_allclose(np.hstack(fits[:2]), expected, atol=1e-8)


@pytest.mark.parametrize(("kind", "n_groups"), [("heavy", 0), ("zeros", 0), ("normal", 12)])
def test_a_grid_of_quantiles_has_the_fits_that_each_has_alone(kind, n_groups):
    problem = sample(np.random.default_rng(0), kind, 2100, 4, n_groups, weighted=kind == "heavy")
    quantiles = np.arange(1, 25) / 25
    together = solver.fit(problem, quantiles)
    assert together.verified.all()
    for index, quantile in enumerate(quantiles):
        for ours, alone in zip(together, solver.fit(problem, [quantile]), strict=True):
            np.testing.assert_allclose(ours[index], alone[0], rtol=1e-10, atol=1e-10)
    least = least_loss(*written_out(problem), quantiles[19])
    assert together.objective[19] == pytest.approx(least, rel=1e-9)
