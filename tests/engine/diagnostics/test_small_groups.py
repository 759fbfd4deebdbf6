"""Doubts about small fixed effects and small arms fall where the test fails, and not elsewhere."""

import numpy as np
import pytest
from scipy.stats import binom

import quantinfer
from quantinfer.api_schemas.warnings import doubts


def doubted(data, **spec):
    result = quantinfer.run(data, method="fit", check=False, **spec)
    return {notice.code for notice in result.warnings if doubts([notice])}


def short_panel(errors, stretch):
    """The median of 400 units of 5 rows is the same in both arms."""
    rng, unit = np.random.default_rng(0), np.arange(2000) // 5
    d, scores = 1.0 * (rng.random(2000) < 0.5), rng.standard_normal(2000)
    noise = np.exp(scores) - 1 if errors == "lognormal" else scores
    return {"y": rng.standard_normal(400)[unit] + (1 + stretch * d) * noise, "d": d, "unit": unit}


@pytest.mark.parametrize(
    ("errors", "stretch", "quantiles", "biased"),
    [
        ("lognormal", 1, [0.5], True),
        ("normal", 1, [0.75], True),
        ("normal", 1, [0.5], False),
        ("lognormal", 0, [0.5], False),
        ("normal", 0, [0.75], False),
        # No effect at all is then false, and its test is valid.
        ("lognormal", 1, [0.25, 0.5, 0.75], False),
    ],
)
def test_one_quantile_is_doubted_where_a_change_in_spread_biases_it(
    errors, stretch, quantiles, biased
):
    found = doubted(short_panel(errors, stretch), formula="y ~ d | unit", quantiles=quantiles)
    assert ("small_fixed_effects" in found) == biased


@pytest.mark.parametrize("treated", [12, 20, 40, 80])
def test_rif_is_doubted_where_the_binomial_law_makes_its_test_reject_too_often(treated):
    below = np.arange(treated + 1)
    shares = below / treated
    rejects = (shares - 0.25) ** 2 > 1.96**2 * shares * (1 - shares) / (treated - 1)
    size = binom.pmf(below, treated, 0.25) @ rejects
    data = {"y": np.random.default_rng(0).standard_normal(600), "d": 1 * (np.arange(600) < treated)}
    found = doubted(data, formula="y ~ d", estimator="rif", quantiles=[0.25])
    assert ("small_sample" in found) == (size > 0.075)
