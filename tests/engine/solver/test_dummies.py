"""Dummies that are kept sparse give the answers that they give as dense columns."""

import numpy as np
import pytest

from quantinfer.engine.solver import Problem, Resampler, dummies, fit, rank_scores
from tests.engine.solver.reference import least_loss, two_way, written_out

QUANTILES = [0.1, 0.5]


def test_only_long_runs_of_exclusive_dummies_are_found():
    rng = np.random.default_rng(0)
    first, second, short = (np.eye(k)[rng.integers(0, k, 2000)][:, 1:] for k in (20, 30, 5))
    x = np.column_stack([np.ones(2000), first, rng.normal(size=2000), second, short])
    found = dummies.find(x)
    assert found.dense.tolist() == [0, 20, 50, 51, 52, 53]
    rebuilt = np.eye(len(found.columns) + 1)[found.codes].sum(0)[:, :-1]
    np.testing.assert_array_equal(rebuilt, x[:, found.columns])
    assert dummies.find(rng.integers(0, 2, (100, 40)) * 1.0) is None


@pytest.mark.parametrize("absorbed", [True, False])
@pytest.mark.parametrize("decimals", [0, 8])
@pytest.mark.parametrize("seed", range(3))
def test_the_same_optimum_is_chosen_as_with_dense_columns(absorbed, decimals, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    problem = two_way(rng, 20, 20, decimals)
    clusters = problem.groups
    if not absorbed:
        columns = [np.ones(400), np.eye(20)[clusters][:, 1:], problem.x]
        problem = Problem(np.column_stack(columns), problem.y)
    multipliers = rng.choice([-0.618, 1.618], (12, 20))
    factors = rng.poisson(1, (3, 20))[:, clusters]
    gradients = rng.normal(size=(20, 2, problem.x.shape[1])) / 20

    def results():
        resampler = Resampler(problem, QUANTILES, clusters)
        draws, refits = resampler.perturbed(multipliers), resampler.reweighted(factors)
        assert draws.verified.all()
        assert refits.verified.all()
        assert draws.reached.any()
        given = resampler.perturbed(multipliers, gradients).coefficients
        return *resampler.fits, draws.coefficients, draws.reached, given, *refits[2:]

    kept_sparse = results()
    assert dummies.find(problem.x)
    least = [least_loss(*written_out(problem), quantile) for quantile in QUANTILES]
    assert kept_sparse[2] == pytest.approx(least, rel=1e-9)
    monkeypatch.setattr(dummies, "find", lambda x: None)
    for found, expected in zip(kept_sparse, results(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_column_that_the_dummies_explain_is_not_identified():
    problem = two_way(np.random.default_rng(3), 10, 20, 8)
    problem.x[:, 1] = problem.x[:, 2] - 2 * problem.x[:, 3]
    fits = fit(problem, QUANTILES)
    assert fits.verified.all()
    assert np.flatnonzero(~fits.identified[0]).tolist() == [1, 2, 3]


def test_hundreds_of_effects_each_way_have_a_dual_solution():
    rng = np.random.default_rng(4)
    groups, others = np.arange(8000) % 1000, rng.integers(0, 200, 8000)
    x = np.column_stack([rng.normal(size=8000), np.eye(200)[others][:, 1:]])
    y = x[:, 0] + rng.normal(size=1000)[groups] + rng.normal(size=200)[others]
    problem = Problem(x, y + rng.normal(size=8000), None, groups)
    fits = fit(problem, [0.3])
    assert fits.verified.all()
    (scores,) = rank_scores(problem, fits, [0.3])
    assert ((scores >= -0.7) & (scores <= 0.3)).all()
    np.testing.assert_allclose(np.append(scores @ x, np.bincount(groups, scores)), 0, atol=1e-8)
    assert scores @ problem.y == pytest.approx(fits.objective[0], rel=1e-9)
