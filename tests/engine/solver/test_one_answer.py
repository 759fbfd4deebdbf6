"""Where the optimum is not unique, the answer is the limit from just below the quantile."""

from fractions import Fraction
from math import ceil

import numpy as np
import pytest

from quantinfer.engine.solver import Problem, Resampler, fit, fit_many
from tests.engine.solver.reference import highs, sample, written_out

TENTHS = [Fraction(k, 10) for k in range(1, 10)]
# As a user computes them: 0.30000000000000004 and the like.
DECILES = np.arange(1, 10) * 0.1


def order_statistics(values):
    return np.sort(values)[[ceil(len(values) * tenth) - 1 for tenth in TENTHS]]


@pytest.mark.parametrize("decimals", [0, 8])
def test_a_dummy_gives_the_difference_of_left_continuous_quantiles(decimals):
    rng = np.random.default_rng(0)
    counts = [(10, 10), (20, 30), (7, 10), (1, 50), (13, 17), (500, 400)]
    samples = [[rng.normal(0, 3, n).round(decimals) for n in pair] for pair in counts]
    problems = [
        Problem(np.repeat([[1.0, 0], [1, 1]], pair, axis=0), np.concatenate(sides))
        for pair, sides in zip(counts, samples, strict=True)
    ]
    for coefficients, (control, treated) in zip(
        fit_many(problems, DECILES).coefficients, samples, strict=True
    ):
        low, high = order_statistics(control), order_statistics(treated)
        np.testing.assert_allclose(coefficients, np.column_stack([low, high - low]), atol=1e-12)


@pytest.mark.parametrize("size", [(40, 3, 0), (500, 3, 0), (80, 3, 8), (700, 3, 8)], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_mean_fit_is_that_of_highs_just_below_the_quantile(size, seed):
    problem = sample(np.random.default_rng(seed), "dummies", *size)
    problem = problem._replace(y=problem.y + np.random.default_rng(seed).random(size[0]))
    x, y, weights = written_out(problem)
    fits = fit(problem, [0.2, 0.5])
    expected = [x.mean(0) @ highs(x, y, weights, quantile - 1e-6) for quantile in (0.2, 0.5)]
    np.testing.assert_allclose(np.hstack(fits[:2]) @ x.mean(0), expected, atol=1e-9)


def balanced(seed, replicates, n_groups):
    """A full factorial design, on which even the limit from below has many optima."""
    rng = np.random.default_rng(seed)
    cells = np.tile([[1.0, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]], (replicates, 1))
    y = rng.normal(size=len(cells)).round(2)
    if not n_groups:
        return Problem(cells, y)
    cells[:, 0] = cells[:, 1] * cells[:, 2]
    return Problem(cells, y, None, np.arange(len(y)) // 4 % n_groups)


@pytest.mark.parametrize(("replicates", "n_groups"), [(5, 0), (120, 0), (16, 8)])
@pytest.mark.parametrize("seed", range(5))
def test_row_order_and_units_do_not_matter(replicates, n_groups, seed):
    problem = balanced(seed, replicates, n_groups)
    expected = fit(problem, DECILES).coefficients[:, 1:]
    order = np.random.default_rng(seed).permutation(len(problem.y))
    changed = Problem(
        (problem.x * [1, 1e6, 1e-3] + [0, 5e6, 0])[order],
        (37 * problem.y - 100)[order],
        None,
        None if problem.groups is None else n_groups - 1 - problem.groups[order],
    )
    found = fit(changed, DECILES).coefficients[:, 1:] * [1e6, 1e-3] / 37
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["", "jax"], ids=["kernel", "jax"])
def test_row_order_does_not_matter_to_resamples_that_are_singular(solver, monkeypatch):
    monkeypatch.setenv("QUANTINFER_SOLVER", solver)
    rng = np.random.default_rng(0)
    problem, kept = sample(rng, "dummies", 30, 6, 5), rng.random((256, 30)) < 0.4
    found = []
    for order in (np.arange(30), rng.permutation(30)):
        moved = Problem(problem.x[order], problem.y[order], None, problem.groups[order])
        refits = Resampler(moved, [0.25, 0.5]).reweighted(kept[:, order])
        assert refits.verified.all()
        assert not refits.identified.all()
        found.append(refits.coefficients * refits.identified)
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_swapping_a_dummy_only_turns_its_sign(seed):
    """A rule that leaned one way would bias every sign-change test."""
    problem = balanced(seed, 5, 0)
    swapped = problem._replace(x=problem.x * [1, -1, 1] + [0, 1, 0])
    np.testing.assert_allclose(
        fit(swapped, DECILES).coefficients[:, 1:] * [-1, 1],
        fit(problem, DECILES).coefficients[:, 1:],
        atol=1e-12,
    )
