"""Wild gradient bootstrap draws against Algorithm 3.2 solved as a linear program."""

import pickle

import numpy as np
import pytest

from quantinfer.engine.solver import Problem, Resampler, added_row
from tests.engine.solver import reference
from tests.engine.solver.reference import highs, least_loss, sample

QUANTILES = [0.1, 0.5, 0.9]


def direct_programs(problem, resampler, clusters, multipliers):
    points = np.hstack(resampler.fits[:2])
    for b, row in enumerate(multipliers):
        for t, quantile in enumerate(QUANTILES):
            yield (
                (b, t),
                (*reference.added_row(problem, quantile, points[t], clusters, row), quantile),
            )


@pytest.mark.parametrize("size", [(24, 3, 0), (500, 3, 0), (60, 3, 8), (700, 3, 8)], ids=str)
@pytest.mark.parametrize("write_out", [True, False])
def test_draws_match_the_linear_program(size, write_out, monkeypatch):
    """Without writing the row out, only the search for rays can give these answers.

    That search leaves unverified a draw that meets the row before it finds its ray.
    """
    monkeypatch.setattr(added_row, "can_write_out", lambda scaled: write_out)
    rng = np.random.default_rng(0)
    problem = sample(rng, "normal", *size, weighted=True)
    clusters = np.arange(size[0]) % 8 if problem.groups is None else problem.groups
    clusters = clusters * 2 + (np.arange(size[0]) // 8 % 2)
    problem = problem._replace(y=problem.y + 3 * rng.normal(size=16)[clusters])
    # A dummy for one cluster, which is what runs away in real data.
    problem.x[:, 2] = clusters == 0
    multipliers = np.geomspace(0.5, 10, 10)[:, None] * rng.normal(size=(10, 16))
    resampler = Resampler(problem, QUANTILES, clusters)
    draws = resampler.perturbed(multipliers)
    assert 0 < draws.reached.mean() < 1
    assert draws.verified.all() if write_out else draws.verified[draws.reached].any()
    for at, (x, y, weights, quantile) in direct_programs(problem, resampler, clusters, multipliers):
        if draws.verified[at]:
            expected = highs(x, y, weights, quantile)
            np.testing.assert_allclose(draws.coefficients[at], expected[:3], rtol=1e-7, atol=1e-8)
            assert draws.reached[at] == (y[-1] - x[-1] @ expected < 1e-7 * y[-1])


@pytest.mark.parametrize("size", [(6, 3, 0), (60, 3, 0), (60, 3, 8)], ids=str)
@pytest.mark.parametrize("kind", ["ties", "dummies", "zeros", "heavy"])
def test_objective_matches_where_draws_are_not_unique(kind, size):
    rng = np.random.default_rng(1)
    problem = sample(rng, kind, *size)
    clusters = np.arange(size[0]) % 6
    multipliers = rng.choice([-1.0, 1.0], (5, 6))
    resampler = Resampler(problem, QUANTILES, clusters)
    draws = resampler.perturbed(multipliers)
    assert draws.verified.all()
    for at, (x, y, weights, quantile) in direct_programs(problem, resampler, clusters, multipliers):
        rest = y - x[:, :3] @ draws.coefficients[at]
        # Effects are not returned, so HiGHS finds the best ones for these coefficients.
        reached = least_loss(np.column_stack([x[:, 3:], 0 * y]), rest, weights, quantile)
        assert reached == pytest.approx(least_loss(x, y, weights, quantile), rel=1e-9, abs=1e-11)


def test_a_dummy_of_one_row_runs_away_and_shrinks_the_draw():
    problem = sample(np.random.default_rng(2), "normal", 60, 3)
    problem.x[:, 2] = np.arange(60) == 0
    multipliers = np.full((2, 60), 0.1)
    multipliers[0, 0] = 1.6
    draws = Resampler(problem, [0.5]).perturbed(multipliers)
    assert draws.reached[:, 0].tolist() == [True, False]
    assert draws.runaway[:, 0].tolist() == [[False, False, True], [False, False, False]]
    np.testing.assert_allclose(draws.share[:, 0], [1 / 1.6, 1])


def test_tied_rays_give_one_answer_in_any_row_order():
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(60), np.arange(60) == 0, np.arange(60) == 1])
    y, multipliers = rng.normal(size=60), np.where(np.arange(60) < 2, 1.6, rng.normal(size=(8, 60)))
    expected = Resampler(Problem(x, y), [0.5]).perturbed(multipliers)
    assert expected.reached.all()
    reverse = Resampler(Problem(x[::-1], y[::-1]), [0.5]).perturbed(multipliers[:, ::-1])
    np.testing.assert_allclose(reverse.coefficients, expected.coefficients, rtol=1e-9, atol=1e-9)


def test_draws_do_not_depend_on_their_batch_or_on_pickling():
    rng = np.random.default_rng(4)
    resampler = Resampler(sample(rng, "ties", 500, 3), QUANTILES, np.arange(500) % 20)
    multipliers = rng.choice([-1.0, 1.0], (700, 20))
    copy = pickle.loads(pickle.dumps(resampler))
    parts = [copy.perturbed(part).coefficients for part in np.split(multipliers, [1, 40])]
    whole = resampler.perturbed(multipliers).coefficients
    np.testing.assert_allclose(np.concatenate(parts), whole, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("n_groups", [0, 8])
def test_a_level_ray_is_not_run_along(n_groups, monkeypatch):
    """With a multiplier of 1, a row that has a coefficient to itself is indifferent to it."""
    monkeypatch.setattr(added_row, "can_write_out", lambda scaled: False)
    rng = np.random.default_rng(5)
    problem = sample(rng, "normal", 60, 3, n_groups)
    if n_groups:
        problem.groups[1:] = np.maximum(problem.groups[1:], 1)
    else:
        problem.x[:, 2] = np.arange(60) == 0
    multipliers = np.column_stack([np.ones(20), rng.uniform(0, 0.9, (20, 59))])
    resampler = Resampler(problem, QUANTILES)
    draws = resampler.perturbed(multipliers)
    assert draws.verified.all()
    assert not draws.reached.any()
    assert np.abs(draws.coefficients).max() < 20
    for at, program in direct_programs(problem, resampler, np.arange(60), multipliers[:3]):
        np.testing.assert_allclose(draws.coefficients[at][:2], highs(*program)[:2], atol=1e-8)


@pytest.mark.parametrize("n_groups", [0, 8])
def test_given_gradients_match_the_linear_program(n_groups):
    rng = np.random.default_rng(6)
    problem = sample(rng, "normal", 120, 3, n_groups)
    problem = problem._replace(y=5 * problem.y + 40, weights=rng.uniform(1, 5, 120))
    gradients = 3 * rng.normal(size=(6, 3, 3))
    multipliers = rng.normal(size=(4, 6)) * [[0.3], [1], [1], [100]]
    draws = Resampler(problem, QUANTILES, np.arange(120) % 6).perturbed(multipliers, gradients)
    assert draws.verified.all()
    assert 0 < draws.reached.mean() < 1
    x, y, weights = reference.written_out(problem)
    for b, t in np.ndindex(4, 3):
        row = np.append(-multipliers[b] @ gradients[:, t] / QUANTILES[t], np.zeros(n_groups))
        program = np.vstack([x, row / weights.mean()]), np.append(y, 12e4 * np.abs(y).max())
        expected = highs(*program, np.append(weights / weights.mean(), 1), QUANTILES[t])
        np.testing.assert_allclose(draws.coefficients[b, t], expected[:3], rtol=1e-7, atol=1e-8)
