import numpy as np
import pandas as pd
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import table_from_frame
from quantinfer.engine.formula import build_design
from quantinfer.engine.inference.mean_regression import mean_coefficients

RNG, ROWS = np.random.default_rng(0), 30_000
DATA = pd.DataFrame(
    {name: RNG.normal(size=ROWS) for name in "yxz"}
    | {"g": RNG.integers(7, size=ROWS), "h": RNG.integers(3, size=ROWS), "w": RNG.random(ROWS)}
)


def coefficients(formula, weights=None):
    spec = ModelSpec(method="fit", formula=formula, weights=weights)
    return mean_coefficients(build_design(spec, table_from_frame(DATA, Limits()), Limits()))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("right", "terms", "factors"),
    [
        ("1", ["Intercept"], ""),
        ("x + z", ["Intercept", "x", "z"], ""),
        ("0 + x + z", ["x", "z"], ""),
        ("x + z | g + h", ["x", "z"], "gh"),
    ],
)
def test_it_is_least_squares_with_dummies(right, terms, factors, weights):
    parts = [DATA.assign(Intercept=1)[terms], *(pd.get_dummies(DATA[name]) for name in factors)]
    roots = np.sqrt(DATA[weights].to_numpy()) if weights else np.ones(ROWS)
    expected = np.linalg.lstsq(np.hstack(parts, dtype=float) * roots[:, None], DATA.y * roots)[0]
    found = coefficients(f"y ~ {right}", weights)
    assert found == pytest.approx(dict(zip(terms, expected, strict=False)), rel=1e-9)


def test_location_costs_no_digits_and_near_collinearity_gives_none():
    [_, shifted] = coefficients("y ~ I(x + 1e7)").values()
    assert shifted == pytest.approx(coefficients("y ~ x")["x"], rel=1e-6)
    assert coefficients("y ~ x + I(x + z / 1e6)") is None
