import numpy as np
import pytest
from scipy.optimize import linprog

from quantinfer.engine.solver import Problem, fit, rank_scores, residuals
from tests.engine.solver.reference import KINDS, sample, written_out

QUANTILES = np.array([0.1, 0.5, 0.75])


@pytest.mark.parametrize("n_groups", [0, 8])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_rank_scores_are_the_least_dual_solution(kind, n_groups, seed):
    problem = sample(np.random.default_rng(seed), kind, 120, 3, n_groups, weighted=seed % 2)
    x, _, weights = written_out(problem)
    fits = fit(problem, QUANTILES)
    each = zip(rank_scores(problem, fits, QUANTILES), residuals(problem, fits), strict=True)
    for quantile, (scores, errors) in zip(QUANTILES, each, strict=True):
        on = errors == 0
        np.testing.assert_array_equal(scores[~on], quantile - (errors[~on] < 0))
        assert ((scores >= quantile - 1) & (scores <= quantile)).all()
        np.testing.assert_allclose((weights * scores) @ x, 0, atol=1e-9)
        # A convex function is least where no feasible point lies downhill of its gradient.
        slope, rows = (weights * scores)[on], (x * weights[:, None])[on].T
        box = (quantile - 1, quantile)
        best = linprog(slope, A_eq=rows, b_eq=rows @ scores[on], bounds=box)
        assert best.fun == pytest.approx(slope @ scores[on], abs=1e-7)


@pytest.mark.parametrize("n_groups", [0, 8])
def test_rank_scores_ignore_row_order_and_units(n_groups):
    rng = np.random.default_rng(0)
    problem = sample(rng, "zeros", 120, 3, n_groups)
    order = rng.permutation(120)
    x = problem.x * [1, 1e6, 1e-3] + [0, 5e6, 0]
    groups = None if problem.groups is None else problem.groups[order]
    changed = Problem(x[order], 37 * problem.y[order] - 100, None, groups)
    np.testing.assert_allclose(
        rank_scores(changed, fit(changed, QUANTILES), QUANTILES),
        rank_scores(problem, fit(problem, QUANTILES), QUANTILES)[:, order],
        atol=1e-9,
    )
