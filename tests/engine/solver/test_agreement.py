"""Every build of the kernel, the JAX solver and HiGHS agree, on data that is hard for a simplex."""

import numpy as np
import pytest

from quantinfer.engine.solver import Problem, Resampler, compiled, fit_many
from tests.engine.solver import reference
from tests.engine.solver.reference import KINDS, least_loss, sample, two_way, written_out

QUANTILES = [0.1, 0.5]
# The kernel takes all the rows of the first, and a working set of the second.
SIZES = [(40, 3, 0), (500, 3, 0), (120, 3, 8)]


def on_every_solver(monkeypatch, run):
    """Return the fastest kernel's results, once the other solvers have given the same."""
    *slower, fastest = compiled.usable_builds()
    monkeypatch.setenv("QUANTINFER_SOLVER", fastest)
    expected = run()
    assert expected.verified.all()
    for solver in ["jax", *slower]:
        monkeypatch.setenv("QUANTINFER_SOLVER", solver)
        for name, found, wanted in zip(expected._fields, run(), expected, strict=True):
            note = f"{solver}: {name}"
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9, err_msg=note)
    return expected


def known(fits):
    """Blank what is arbitrary."""
    return fits._replace(coefficients=fits.coefficients * fits.identified, effects=0)


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_fits_and_draws(kind, size, seed, monkeypatch):
    rng = np.random.default_rng([seed, *size])
    problem, n = sample(rng, kind, *size, weighted=seed), size[0]
    x, y, weights = written_out(problem)
    clusters = np.arange(n) % 10

    def resampler():
        return Resampler(problem, QUANTILES, clusters)

    fits = on_every_solver(monkeypatch, lambda: resampler().fits)
    least = [least_loss(x, y, weights, quantile) for quantile in QUANTILES]
    assert fits.objective == pytest.approx(least, rel=1e-9)

    # The last draws are large enough to reach the added row.
    multipliers = rng.choice([-1.0, 1.0], (8, 10))
    multipliers[4:] = rng.normal(size=(4, 10)) * [[1], [2], [5], [30]]
    draws = on_every_solver(monkeypatch, lambda: resampler().perturbed(multipliers))
    for b in (0, 7):
        point = np.hstack(fits[:2])[0]
        columns, outcomes, masses = reference.added_row(
            problem, 0.1, point, clusters, multipliers[b]
        )
        rest = outcomes - columns[:, :3] @ draws.coefficients[b, 0]
        reached = least_loss(np.column_stack([columns[:, 3:], 0 * rest]), rest, masses, 0.1)
        best = least_loss(columns, outcomes, masses, 0.1)
        assert reached == pytest.approx(best, rel=1e-9, abs=1e-11)

    # The last loses a dummy, or with continuous columns has too few rows.
    factors = np.array([rng.poisson(1, n), rng.random(n) < 0.3, problem.x[:, 2] == 0])
    factors[2, :2] = 1
    refits = on_every_solver(monkeypatch, lambda: known(resampler().reweighted(factors)))
    least = [least_loss(x, y, weights * row, 0.5) for row in factors]
    assert refits.objective[:, 1] == pytest.approx(least, rel=1e-9, abs=1e-9)


def test_sparse_dummies(monkeypatch):
    rng = np.random.default_rng(2)
    problem = two_way(rng, 7, 18, 1)
    fits = on_every_solver(monkeypatch, lambda: Resampler(problem, QUANTILES).fits)
    least = [least_loss(*written_out(problem), quantile) for quantile in QUANTILES]
    assert fits.objective == pytest.approx(least, rel=1e-9)
    multipliers = rng.normal(size=(8, 126)) * np.geomspace(0.5, 4, 8)[:, None]
    resampler = Resampler(problem, QUANTILES)
    # With tied outcomes, the basis decides whether a draw is written out, and a draw that is has a
    # coarser rule for `runaway`.
    draws = on_every_solver(
        monkeypatch, lambda: resampler.perturbed(multipliers)._replace(runaway=0)
    )
    assert draws.reached.any()


def test_many_problems_of_which_one_is_singular(monkeypatch):
    rng = np.random.default_rng(0)
    problems = [sample(rng, kind, n, 3) for kind in KINDS for n in (2, 9, 100)]
    problems[2].x[:, 2] = 3 * problems[2].x[:, 1]
    fits = on_every_solver(monkeypatch, lambda: known(fit_many(problems, QUANTILES)))
    assert fits.identified[2, 0].tolist() == [True, False, False]
    least = [least_loss(*written_out(problem), 0.5) for problem in problems]
    assert fits.objective[:, 1] == pytest.approx(least, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("kind", ["heavy", "zeros"])
def test_screened_draws_are_the_fits_of_all_rows(kind, monkeypatch):
    """Draws from near the original fit to far beyond the rows that screening keeps."""
    rng = np.random.default_rng(1)
    problem, clusters = sample(rng, kind, 6000, 2), np.arange(6000) % 30
    problem.x[:, 1] += rng.normal(size=6000)
    resampler = Resampler(problem, [0.8], clusters)
    multipliers = rng.normal(size=(16, 30)) * np.geomspace(0.1, 10, 16)[:, None]
    draws = on_every_solver(monkeypatch, lambda: resampler.perturbed(multipliers))
    monkeypatch.delenv("QUANTINFER_SOLVER")
    point = resampler.fits.coefficients[0]
    added = [reference.added_row(problem, 0.8, point, clusters, row) for row in multipliers]
    cold = fit_many([Problem(*program) for program in added], [0.8])
    np.testing.assert_allclose(draws.coefficients, cold.coefficients, rtol=1e-8, atol=1e-9)
