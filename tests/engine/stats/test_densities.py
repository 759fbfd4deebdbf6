import numpy as np
import pytest
from scipy import stats

from quantinfer.engine.stats.densities import local_slope_density
from quantinfer.engine.stats.quantiles import sort_sample

QUANTILES = np.arange(1, 10) / 10


@pytest.mark.parametrize(
    "law",
    [stats.norm(3, 2), stats.lognorm(1), stats.cauchy(), stats.uniform()],
    ids=lambda law: law.dist.name,
)
def test_is_consistent(law):
    n, rng = 400_000, np.random.default_rng(0)
    estimator = local_slope_density(QUANTILES, n)
    sample = sort_sample(law.rvs(n, random_state=rng), None)
    found = estimator(sample.quantiles(np.ones((1, n), bool), estimator.knots, 0), 1.0)[0]
    assert found == pytest.approx(law.pdf(law.ppf(QUANTILES)), rel=0.04)


def test_a_run_of_ties_has_a_finite_density():
    estimator = local_slope_density(QUANTILES, 1000)
    assert np.isfinite(estimator(np.zeros((1, estimator.knots.size)), 1.0)).all()
