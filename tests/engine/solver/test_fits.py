import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quantinfer.engine.solver import Problem, Resampler, fit, fit_many, fit_stacked, residuals
from tests.engine.solver.reference import KINDS, least_loss, loss, sample, written_out
from tests.requirements import run_r, shared_data

QUANTILES = [0.01, 0.25, 0.5, 0.99]
# Rows, terms and fixed effects: barely more rows than columns, all rows kept, and a working set.
SIZES = [(4, 3, 0), (60, 3, 0), (500, 3, 0), (8, 7, 0), (1000, 7, 0), (14, 3, 8), (700, 3, 8)]


def assert_optimal(problem, fits, best):
    x, y, weights = written_out(problem)
    assert fits.verified.all()
    points = np.hstack([fits.coefficients, fits.effects])
    reached = [loss(x, y, weights, q, point) for q, point in zip(QUANTILES, points, strict=True)]
    # A perfect fit has no relative error, so the floor is the rounding of the outcomes.
    floor = 1e-13 * np.abs(y).sum()
    np.testing.assert_allclose(reached, best, rtol=1e-9, atol=floor)
    np.testing.assert_allclose(fits.objective, best, rtol=1e-9, atol=floor)


def highs_losses(problem):
    return [least_loss(*written_out(problem), quantile) for quantile in QUANTILES]


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32), weighted=st.booleans())
def test_objective_matches_highs_in_any_units(kind, size, seed, weighted):
    rng = np.random.default_rng(seed)
    problem = sample(rng, kind, *size, weighted)
    best = highs_losses(problem)
    assert_optimal(problem, fit(problem, QUANTILES), best)

    units = rng.permutation(np.geomspace(1e-8, 1e12, size[1]))
    rescaled = problem._replace(x=problem.x * units)
    assert_optimal(rescaled, fit(rescaled, QUANTILES), best)


def test_objective_matches_quantreg(tmp_path):
    rng = np.random.default_rng(1)
    problems = [
        sample(rng, kind, *size, weighted=bool(k % 2))
        for size in SIZES
        for k, kind in enumerate(KINDS)
    ]
    # quantreg refuses a singular design.
    problems = [p for p in problems if np.linalg.matrix_rank(x := written_out(p)[0]) == x.shape[1]]
    assert len(problems) > 30
    for k, problem in enumerate(problems):
        np.savetxt(tmp_path / f"{k:03}.txt", np.column_stack(written_out(problem)))
    script = """
    losses <- lapply(list.files(commandArgs(TRUE)[1], full.names = TRUE), function(file) {
      d <- as.matrix(read.table(file)); k <- ncol(d); w <- d[, k]
      sapply(c(0.01, 0.25, 0.5, 0.99), function(tau) {
        r <- suppressWarnings(rq.fit.br(d[, 1:(k - 2)] * w, d[, k - 1] * w, tau))$residuals
        sum(r * (tau - (r < 0)))
      })
    })
    cat(toJSON(losses, digits = NA))
    """
    for problem, best in zip(problems, json.loads(run_r(script, tmp_path)), strict=True):
        rescaled = problem._replace(x=problem.x * np.geomspace(1e-8, 1e12, problem.x.shape[1]))
        assert_optimal(rescaled, fit(rescaled, QUANTILES), best)


def test_star_objectives_and_estimates():
    data = np.genfromtxt(shared_data("star.csv"), delimiter=",", skip_header=1)
    schools = np.unique(data[:, 10], return_inverse=True)[1]
    fits = fit(Problem(data[:, 1:9], data[:, 0], None, schools), [0.1, 0.5, 0.9])
    assert fits.verified.all()
    expected = [21821.0391841, 51918.803931, 20061.9116462]
    np.testing.assert_allclose(fits.objective, expected, rtol=1e-10)
    np.testing.assert_allclose(fits.coefficients[[0, 2], 0], [2.560804, 5.586381], atol=1e-6)


def test_timestamps_and_outliers_cost_no_accuracy():
    problem = sample(np.random.default_rng(2), "ties", 500, 3)
    expected = fit(problem, QUANTILES[:3]).coefficients[:, 1:]
    x, y = problem.x + np.array([0, 1.7e9, 0]), problem.y + 1e9
    y[np.argmax(problem.y - problem.x[:, 1:] @ expected[2])] = 1e18
    moved = fit(Problem(x, y), QUANTILES[:3])
    assert moved.verified.all()
    np.testing.assert_allclose(moved.coefficients[:, 1:], expected, atol=1e-9)


def test_many_problems_of_unequal_size_match_highs():
    rng = np.random.default_rng(3)
    problems = [sample(rng, "ties", n, 3, weighted=n > 50) for n in (5, 120, 40, 9, 900, 77)]
    fits = fit_many(problems, QUANTILES)
    assert fits.verified.all()
    expected = [highs_losses(problem) for problem in problems]
    np.testing.assert_allclose(fits.objective, expected, rtol=1e-9, atol=1e-12)


def test_many_problems_with_their_own_fixed_effects():
    rng = np.random.default_rng(4)
    problems = [sample(rng, "normal", n, 3, groups) for n, groups in ((30, 2), (100, 7))]
    expected = [highs_losses(problem) for problem in problems]
    np.testing.assert_allclose(fit_many(problems, QUANTILES).objective, expected, rtol=1e-9)


def test_rows_without_weight_are_ignored():
    problem = sample(np.random.default_rng(5), "normal", 60, 3)
    weights = (np.arange(60) < 40) * 1.0
    y = np.where(weights > 0, problem.y, 1e30)
    padded = fit_stacked(problem.x[None], y[None], weights[None], QUANTILES)
    alone = fit(Problem(problem.x[:40], problem.y[:40]), QUANTILES)
    np.testing.assert_allclose(padded.coefficients[0], alone.coefficients, atol=1e-10)


@pytest.mark.parametrize(
    ("column", "identified"),
    [
        (lambda x: 0 * x[:, 0], [True, True, False]),
        (lambda x: 7.3 * x[:, 0], [False, True, False]),
        (lambda x: 1e9 * x[:, 1], [True, False, False]),
    ],
)
def test_singular_design_names_what_is_not_identified(column, identified):
    problem = sample(np.random.default_rng(6), "normal", 60, 3)
    problem.x[:, 2] = column(problem.x)
    fits = fit(problem, QUANTILES)
    assert_optimal(problem, fits, highs_losses(problem._replace(x=problem.x[:, :2])))
    assert fits.identified.tolist() == [identified] * len(QUANTILES)


def test_constant_outcome():
    problem = sample(np.random.default_rng(7), "normal", 60, 3)._replace(y=np.full(60, 4.2))
    fits = fit(problem, QUANTILES)
    assert fits.verified.all()
    np.testing.assert_allclose(fits.coefficients, [[4.2, 0, 0]] * len(QUANTILES), atol=1e-12)


@pytest.mark.parametrize("size", [(60, 3, 0), (100, 3, 8)], ids=str)
def test_residuals_are_zero_on_the_basis_alone(size):
    problem = sample(np.random.default_rng(8), "normal", *size)
    problem = problem._replace(y=1e-7 * problem.y + 1e-3)
    zeros = (residuals(problem, fit(problem, QUANTILES)) == 0).sum(1)
    assert zeros.tolist() == [size[1] + size[2]] * len(QUANTILES)


@pytest.mark.parametrize("size", [(60, 3, 0), (500, 3, 0), (100, 3, 8)], ids=str)
@pytest.mark.parametrize("kind", ["normal", "dummies", "zeros"])
def test_reweighted_fits_match_highs(kind, size):
    rng = np.random.default_rng(9)
    problem = sample(rng, kind, *size, weighted=True)
    x, y, weights = written_out(problem)
    factors = np.array([rng.poisson(1, len(y)), rng.random(len(y)) < 0.2, x[:, -1] == 0, y**0])
    factors[2, 0] = 1
    fits = Resampler(problem, QUANTILES).reweighted(factors)
    assert fits.verified.all()
    expected = [[least_loss(x, y, weights * row, q) for q in QUANTILES] for row in factors]
    np.testing.assert_allclose(fits.objective, expected, rtol=1e-9, atol=1e-11)


def test_a_subsample_without_a_rare_dummy_identifies_the_rest():
    problem = sample(np.random.default_rng(10), "normal", 500, 3)
    problem.x[:, 1] = np.arange(500) < 3
    fits = Resampler(problem, [0.5]).reweighted(
        np.array([np.arange(500) >= 3, np.arange(500) >= 2])
    )
    assert fits.identified[:, 0].tolist() == [[True, False, True], [True, True, True]]
    without = fit(Problem(problem.x[3:], problem.y[3:]), [0.5])
    np.testing.assert_allclose(fits.coefficients[0, 0, ::2], without.coefficients[0, ::2])


@pytest.mark.parametrize("n_groups", [9, 12, 14, 17])
@pytest.mark.parametrize("n_terms", [1, 3, 9])
def test_effects_that_end_inside_a_vector(n_terms, n_groups):
    """`make sanitize` fills new memory with NaN, which a read beyond the effects would meet."""
    problem = sample(np.random.default_rng(0), "heavy", 90, n_terms, n_groups)
    assert_optimal(problem, fit(problem, QUANTILES), highs_losses(problem))
