"""Draws that are solved side by side, one in each lane of a vector."""

import numpy as np
import pytest

from quantinfer.engine.solver import Problem, Resampler, batch, compiled, fit_many
from tests.engine.solver.reference import added_row, highs, sample, two_way

CLUSTERS = 50


@pytest.fixture(params=compiled.BUILDS)
def settled(request, monkeypatch):
    """Run on each build, and collect for each call which of its draws a tile settled."""
    if request.param not in compiled.usable_builds():
        pytest.skip("This machine cannot run that build.")
    monkeypatch.setenv("QUANTINFER_SOLVER", request.param)
    calls, solve = [], batch.solve

    def spy(programs, warm):
        found = solve(programs, warm)
        calls.extend([found.passes == 0] * warm)
        return found

    monkeypatch.setattr(batch, "solve", spy)
    return calls


def written_out_draws(problem, resampler, clusters, multipliers):
    quantile, point = resampler.quantiles[0], resampler.fits.coefficients[0]
    return [added_row(problem, quantile, point, clusters, row) for row in multipliers]


@pytest.mark.parametrize(("n", "p"), [(61, 1), (100, 3), (503, 3), (400, 16), (3000, 7)])
@pytest.mark.parametrize("kind", ["normal", "heavy"])
def test_tiles_settle_most_draws_at_their_optima(settled, kind, n, p):
    rng = np.random.default_rng([n, p])
    problem, clusters = sample(rng, kind, n, p, weighted=kind == "heavy"), np.arange(n) % CLUSTERS
    resampler, multipliers = Resampler(problem, [0.4], clusters), rng.normal(size=(37, CLUSTERS))
    found = resampler.perturbed(multipliers).coefficients
    assert settled[0].mean() > 0.5
    programs = written_out_draws(problem, resampler, clusters, multipliers)
    cold = fit_many([Problem(*program) for program in programs], [0.4])
    np.testing.assert_allclose(found, cold.coefficients, rtol=1e-8, atol=1e-9)
    first = settled[0].argmax()
    np.testing.assert_allclose(found[first, 0], highs(*programs[first], 0.4), rtol=1e-7, atol=1e-8)


def test_a_draw_is_the_same_to_the_last_bit_in_any_company(settled):
    rng = np.random.default_rng(0)
    resampler = Resampler(sample(rng, "heavy", 2000, 4), [0.3])
    linear = rng.normal(size=(1, 50, 1, 4)) * np.geomspace(1, 100, 50)[:, None, None]

    def points(draws):
        programs = resampler._scaled.programs(
            resampler.quantiles, resampler._starts, linear[:, draws]
        )
        return batch.solve(programs, True).point[0]

    together = points(slice(None))
    assert settled[0].mean() > 0.5
    for draws in ([7], [49, 0], rng.permutation(50)[:20]):
        np.testing.assert_array_equal(points(draws), together[draws])


def test_an_optimum_that_is_not_unique_is_left_to_the_ranking(settled):
    rng = np.random.default_rng(1)
    treated, y = np.arange(200) % 2, rng.normal(size=200)
    resampler = Resampler(Problem(np.column_stack([np.ones(200), treated]), y), [0.5])
    # The pull on each arm is a whole number of rows, so a whole interval is optimal.
    multipliers = rng.choice([-1.0, 1.0], (20, 200))
    found = resampler.perturbed(multipliers).coefficients[:, 0].cumsum(axis=1)
    assert not settled[0].any()
    for arm in (0, 1):
        own = y[treated == arm]
        pulls = multipliers[:, treated == arm] @ (0.5 - (own < np.sort(own)[49]))
        np.testing.assert_allclose(found[:, arm], np.sort(own)[49 - pulls.astype(int)], atol=1e-12)


def test_outcomes_that_single_precision_cannot_tell_apart(settled):
    rng = np.random.default_rng(2)
    x, y = sample(rng, "normal", 150, 3)[:2]
    twins = np.concatenate([y, y + 1e-8 * rng.uniform(1, 2, 150)])
    problem, clusters = Problem(np.vstack([x, x]), twins), np.arange(300) % CLUSTERS
    resampler, multipliers = Resampler(problem, [0.4], clusters), rng.normal(size=(40, CLUSTERS))
    programs = written_out_draws(problem, resampler, clusters, multipliers)
    cold = fit_many([Problem(*program) for program in programs], [0.4])
    found = resampler.perturbed(multipliers).coefficients
    np.testing.assert_allclose(found, cold.coefficients, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("n", "p"), [(90, 2), (600, 4), (2400, 2)])
@pytest.mark.parametrize("kind", ["ties", "dummies"])
def test_tiles_settle_draws_of_tied_outcomes(settled, kind, n, p):
    rng = np.random.default_rng([n, p])
    problem, clusters = sample(rng, kind, n, p), np.arange(n) % CLUSTERS
    problem = problem._replace(y=problem.y + rng.integers(0, 5, n) / 5)
    resampler, multipliers = Resampler(problem, [0.4], clusters), rng.normal(size=(37, CLUSTERS))
    assert np.isclose(problem.y, problem.x @ resampler.fits.coefficients[0]).sum() > p
    found = resampler.perturbed(multipliers).coefficients
    assert settled[0].mean() > 0.5
    programs = written_out_draws(problem, resampler, clusters, multipliers)
    cold = fit_many([Problem(*program) for program in programs], [0.4])
    np.testing.assert_allclose(found, cold.coefficients, rtol=1e-8, atol=1e-9)
    first = settled[0].argmax()
    np.testing.assert_allclose(found[first, 0], highs(*programs[first], 0.4), rtol=1e-7, atol=1e-8)


def panels(rng):
    """Return designs with small groups: dense and sparse period dummies, and ragged groups."""
    return {
        "two_way": two_way(rng, 30, 10, 12),
        "sparse": two_way(rng, 12, 18, 12),
        "ragged": sample(rng, "heavy", 300, 3, 70, weighted=True),
    }


@pytest.mark.parametrize("kind", ["two_way", "sparse", "ragged"])
def test_a_panel_s_draws_are_those_that_are_solved_alone(settled, kind):
    """Effects are flat, or bounded only by a share of the linear term, in most of these draws."""
    rng = np.random.default_rng(3)
    problem = panels(rng)[kind]
    resampler, count = Resampler(problem, [0.1, 0.5], problem.groups), problem.groups.max() + 1
    multipliers = np.vstack([rng.choice([-1.0, 1.0], (20, count)), rng.normal(size=(21, count))])
    linear = resampler._cluster_sums(multipliers, resampler._terms(None))[0][None]
    # As with given gradients, which perturb no dummy: whole sets of effects are then flat.
    linear[:, :10, :, 2:] = 0
    programs = resampler._scaled.programs(resampler.quantiles, resampler._starts, linear)
    found, alone = batch.solve(programs, True), batch.solve(programs, False)
    tiled = settled[0]
    assert tiled[..., 1].mean() > 0.8
    assert (found.share[tiled] < 1).any()
    for name in ("objective", "share", "point", "ray"):
        ours, theirs = (getattr(each, name)[tiled] for each in (found, alone))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10, err_msg=name)
    order = rng.permutation(41)[:19]
    some = programs._replace(linear=linear[:, order], quantile=programs.quantile[:, order])
    shuffled = batch.solve(some._replace(factors=programs.factors[:, order]), True)
    np.testing.assert_array_equal(shuffled.point, found.point[:, order])


@pytest.mark.parametrize("kind", ["two_way", "sparse"])
def test_a_panel_s_draws_are_those_of_highs(settled, kind):
    rng = np.random.default_rng(4)
    problem = panels(rng)[kind]
    clusters = np.arange(len(problem.y)) % 7
    resampler, multipliers = Resampler(problem, [0.45], clusters), rng.normal(size=(3, 7)) / 2
    found, point = resampler.perturbed(multipliers), np.hstack(resampler.fits[:2])[0]
    assert settled[0].all()
    for row, coefficients in zip(multipliers, found.coefficients[:, 0], strict=True):
        expected = highs(*added_row(problem, 0.45, point, clusters, row), 0.45)
        np.testing.assert_allclose(coefficients, expected[: len(coefficients)], atol=1e-7)
