"""What a warning recommends must not be refused with the estimator that drew it."""

import numpy as np
import pytest

import quantinfer

CENSORED = {"formula": "y ~ d", "estimator": "censored", "censored_below": 0}


@pytest.mark.parametrize("method", ["fit", "subsampling", "crk"])
@pytest.mark.parametrize(
    ("model", "refused"),
    [(CENSORED, ["jitter", "distribution"]), ({"formula": "y ~ 1 | d ~ z"}, ["distribution"])],
)
def test_the_remedy_for_ties_suits_the_estimator(method, model, refused):
    rng, rows = np.random.default_rng(0), np.arange(4000)
    z = rng.integers(0, 2, rows.size)
    y = rng.choice([0, 1, 2], rows.size, p=[0.1, 0.8, 0.1])
    data = {"y": y, "z": z, "d": z * (rows % 7 > 0), "g": rows % 40}
    draws = {"draws": 39, "seed": 0} if method != "fit" else {}
    result = quantinfer.run(data, method=method, cluster="g", quantiles=[0.5], **model | draws)
    messages = [each.message for each in result.warnings if each.code == "tied_outcome"]
    assert messages
    assert not [word for word in refused for message in messages if word in message]
