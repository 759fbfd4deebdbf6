import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.formula import build_design

LIMITS = Limits()
RNG = np.random.default_rng(0)
DATA = {
    "y": RNG.normal(size=60).tolist(),
    "x": RNG.normal(5, 2, size=60).tolist(),
    "arm": ["b", "c", "a"] * 20,
    "year": np.repeat([2001, 2002, 2003, 2004], 15).tolist(),
    "site": (np.arange(60) % 5).tolist(),
}


def design_of(formula):
    spec = ModelSpec(method="fit", formula=formula)
    return build_design(spec, table_from_columns(DATA, LIMITS), LIMITS)


def coded(design, **columns):
    return design.recipe.code(table_from_columns(columns, LIMITS), LIMITS)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ scale(x) * arm + I(center(x)^2)",
        "y ~ 0 + C(year) + C(arm, ref='c'):log(x)",
        "y ~ x + I(2 * x) + arm | site + year",
    ],
)
def test_a_few_rows_alone_are_coded_as_in_the_design(formula):
    design, rows = design_of(formula), [40, 43]
    found = coded(design, **{name: [DATA[name][k] for k in rows] for name in DATA if name != "y"})
    places = [design.source_rows.tolist().index(row) for row in rows]
    np.testing.assert_array_equal(found.x, design.x[places, : design.n_reported])
    if design.groups is not None:
        assert found.effects["site"].tolist() == design.groups[places].tolist()
        assert found.effects["year"].tolist() == [2, 2]


def test_incomplete_rows_are_named_and_new_levels_refused():
    design = design_of("y ~ x + arm")
    assert coded(design, x=[1, None, 3], arm=["a", "b", "c"]).rows.tolist() == [0, 2]
    with pytest.raises(InputError, match="no level 'd'"):
        coded(design, x=[1], arm=["d"])
