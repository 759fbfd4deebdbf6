"""`sampling: scores`: draws with the covariance of the clusters' scores, and no refit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantinfer as qi
from quantinfer.api_schemas.errors import InputError

QUANTILES = [0.3, 0.5, 0.7]
INSTRUMENTED = "y ~ x | d ~ z"


def sample(n, seed, shock=0.0):
    rng = np.random.default_rng(seed)
    (x, z, e), a, b = rng.standard_normal((3, n)), np.arange(n) % 60, np.arange(n) // (n // 40)
    d = z + rng.standard_normal(n) + shock * rng.standard_normal(60)[a]
    y = x + e + shock * (rng.standard_normal(60)[a] + rng.standard_normal(41)[b])
    return pd.DataFrame({"y": y, "d": d, "x": x, "z": z, "a": a, "b": b, "w": 1 + (x > 0) / 2})


def scores(data, formula="y ~ d + x", quantiles=QUANTILES, **options):
    options = {"method": "subsampling", "sampling": "scores", "seed": 1} | options
    return qi.run(data, formula=formula, quantiles=quantiles, **options)


def column(result, field):
    return np.array([getattr(row, field) for row in result.estimates if row.term == "d"])


def codes(result):
    return {each.code for each in result.warnings}


def test_errors_and_band_are_those_of_the_limiting_process():
    """With independent normal errors, that is a Brownian bridge over their density."""
    data, taus = sample(40_000, 1), np.array(QUANTILES)
    result = scores(data, draws=9999)
    bridge = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    spreads = np.sqrt(bridge.diagonal())
    expected = spreads / stats.norm.pdf(stats.norm.ppf(taus)) / np.sqrt(2 * len(data))
    errors = column(result, "std_error")
    np.testing.assert_allclose(errors, expected, rtol=0.08)
    reach = (column(result, "band_upper") - column(result, "estimate")) / errors
    law = stats.multivariate_normal(cov=bridge / np.outer(spreads, spreads), seed=0)
    assert law.cdf(reach, lower_limit=-reach) == pytest.approx(0.95, abs=0.007)
    assert codes(result) == {"approximate_draws"}


@pytest.mark.parametrize(
    ("formula", "cluster"), [(INSTRUMENTED, None), (INSTRUMENTED, "a"), ("y ~ x | b | d ~ z", "a")]
)
def test_draws_have_the_variance_of_the_sandwich(formula, cluster):
    data, options = sample(1200, 2, 0.7), {"cluster": cluster, "weights": "w", "as_published": True}
    drawn = scores(data, formula, draws=9999, **options)
    fitted = qi.run(data, method="fit", formula=formula, quantiles=QUANTILES, **options)
    np.testing.assert_array_equal(column(drawn, "estimate"), column(fitted, "estimate"))
    np.testing.assert_allclose(column(drawn, "std_error"), column(fitted, "std_error"), rtol=0.03)


@pytest.mark.parametrize("cluster", ["a", "a + b"])
def test_clustered_errors_are_near_those_of_refits(cluster):
    data = sample(4800, 3, 1.0)
    quick, refitted = (
        column(scores(data, cluster=cluster, sampling=each, draws=399), "std_error")
        for each in ("scores", "exponential")
    )
    assert quick.mean() == pytest.approx(refitted.mean(), rel=0.2)
    assert quick.mean() > 2 * column(scores(data), "std_error").mean()


def test_only_ties_near_a_fitted_quantile_warn():
    """A fifth of the outcomes are at a floor."""
    data = sample(3000, 4)
    data = data.assign(y=(data.y - data.x).clip(stats.norm.ppf(0.2)), d=1 * (data.d > 0))
    on, beside, clear = (codes(scores(data, "y ~ d", [each])) for each in (0.1, 0.23, 0.5))
    assert "tied_outcome" in on
    assert "poor_density" in beside
    assert clear == {"approximate_draws"}


def test_an_outcome_with_no_density_is_refused():
    data = sample(200, 5)
    with pytest.raises(InputError, match="no density"):
        scores(data.assign(y=data.d + data.x))


def test_a_true_null_is_rejected_at_about_the_level():
    process = {"name": "observational", "clusters": 50, "size": 10, "correlation": 0.3}
    method = {"method": "subsampling", "formula": "y ~ d + x1", "cluster": "cluster"}
    method |= {"sampling": "scores", "quantiles": QUANTILES, "draws": 199}
    study = qi.run(
        None, method="simulation", process=process, methods=[method], replications=200, seed=1
    )
    assert all(0.01 <= each["rate"] <= 0.09 for each in study.details.rejections)
