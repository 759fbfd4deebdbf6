"""Warnings that a study on one's own data measures something other than it seems to."""

import numpy as np
import pytest

import quantinfer

ROWS = np.arange(80)
DATA = {"y": 10 + np.random.default_rng(0).random(80), "d": ROWS % 2, "x": ROWS // 2 % 2}


@pytest.mark.parametrize(
    ("method", "effect", "codes"),
    [
        ({"formula": "y ~ d + x"}, 1, set()),
        ({"formula": "y ~ x + d"}, 1, {"treatment_not_tested"}),
        ({"formula": "y ~ x + d", "target": "d"}, 1, set()),
        ({"formula": "log(y) ~ C(d)"}, 1, {"effect_before_transform"}),
        ({"formula": "log(y) ~ d"}, 0, set()),
    ],
)
def test_another_term_or_scale_draws_a_warning(method, effect, codes):
    study = quantinfer.run(
        DATA,
        method="simulation",
        process={"name": "placebo_assignment", "outcome": "y", "effect": effect},
        methods=[{"method": "fit", "quantiles": [0.5]} | method],
        replications=1,
    )
    assert {each.code for each in study.warnings} - {"method_warnings"} == codes
