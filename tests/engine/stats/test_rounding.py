"""A binary outcome with nearly collinear terms, whose fits differ by nothing but rounding."""

import numpy as np
import pytest

import quantinfer


def binary(seed, apart):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=400)
    return {
        "x": x,
        "z": x + apart * rng.normal(size=400),
        "g": np.arange(400) % 25,
        "y": 1.0 * (rng.random(400) < 0.6),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("apart", [1e-3, 1e-6])
@pytest.mark.parametrize(
    "fields",
    [
        {"standard_errors": "nid"},
        {"estimator": "censored", "censored_below": 0},
        {"method": "wild_bootstrap", "cluster": "g", "draws": 39},
        {"method": "subsampling", "draws": 39},
    ],
)
def test_noise_is_neither_an_estimate_nor_a_standard_error(fields, apart):
    for seed in range(3):
        spec = {"method": "fit", "formula": "y ~ x + z", "quantiles": [0.9], "seed": 1} | fields
        result = quantinfer.run(binary(seed, apart), spec)
        slopes = [(row.estimate, row.std_error) for row in result.estimates[1:]]
        assert slopes == [(0, None), (0, None)]
        assert all(test.p_value == 1 for test in result.tests)


def test_a_small_slope_on_a_large_outcome_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = {"x": x, "y": 1e9 + 1e-3 * (x + rng.normal(size=200))}
    result = quantinfer.run(data, method="fit", formula="y ~ x", quantiles=[0.5])
    assert result.estimates[1].estimate == pytest.approx(1e-3, rel=0.3)
