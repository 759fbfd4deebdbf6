import json
import subprocess
import sys

import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.formula import build_design
from tests.requirements import run_r

LIMITS = Limits()
RNG = np.random.default_rng(0)
DATA = {
    "y": RNG.normal(size=80).tolist(),
    "x": RNG.gamma(3, 4, size=80).tolist(),
    "year": RNG.integers(1990, 2020, size=80).tolist(),
    "tied": np.maximum(RNG.normal(0.3, size=80), 0).tolist(),
    "g": ["a", "b"] * 40,
}
# Inside the data and beyond both ends.
NEW = {"x": [0.1, 9, 70], "year": [1980, 2000, 2030], "tied": [-1, 0.2, 9], "g": ["a", "b", "b"]}
TERMS = [
    "bs(x)",
    "bs(x, 7)",
    "bs(year, df=5, degree=2)",
    "bs(log(x), knots=c(2.5, 2), degree=1)",
    "bs(x, df=6, Boundary.knots=c(3, 25))",
    "0 + bs(x, df=6, intercept=TRUE)",
    "ns(x)",
    "ns(x, df=2)",
    "ns(x, df=3)",
    "ns(year, 8)",
    "ns(x, knots=c(8, 12), Boundary.knots=c(3, 25))",
    "0 + ns(x, df=4, intercept=TRUE)",
    "poly(x)",
    "poly(year, 6)",
    "poly(x, degree=3, raw=TRUE)",
    "g * ns(x, 3)",
]


def design_of(terms, data=DATA):
    spec = ModelSpec(method="fit", formula=f"y ~ {terms}")
    return build_design(spec, table_from_columns(data, LIMITS), LIMITS)


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    path = tmp_path_factory.mktemp("bases") / "given.json"
    path.write_text(json.dumps({"data": DATA, "new": NEW, "terms": TERMS}))
    script = """
    library(splines); given <- fromJSON(commandArgs(TRUE)[1])
    cat(toJSON(digits = NA, lapply(given$terms, function(text) suppressWarnings({
      frame <- model.frame(as.formula(paste("~", text)), as.data.frame(given$data))
      list(model.matrix(terms(frame), frame), model.matrix(terms(frame), as.data.frame(given$new)))
    }))))
    """
    return dict(zip(TERMS, json.loads(run_r(script, path)), strict=True))


@pytest.mark.parametrize("terms", TERMS)
def test_the_columns_are_those_of_r_also_for_new_rows(terms, from_r):
    design, (fitted, new) = design_of(terms), from_r[terms]
    np.testing.assert_allclose(design.x, np.array(fitted)[design.source_rows], 1e-9, 1e-10)
    coded = design.recipe.code(table_from_columns(NEW, LIMITS), LIMITS)
    np.testing.assert_allclose(coded.x, new, 1e-9, 1e-10)


def test_a_knot_that_ties_put_on_the_boundary_moves_inside():
    design = design_of("ns(tied, df=4)")
    ((low, first, second, *_),) = design.recipe.constants.values()
    assert (low, first) == (0, second / 8)
    assert len(design.terms) == 5


def test_row_order_changes_no_bit_and_missing_rows_are_dropped():
    data = DATA | {"x": [None, *DATA["x"][1:]]}
    terms = "poly(x, 3) + bs(year, df=5)"
    one, other = design_of(terms, data), design_of(terms, {k: v[::-1] for k, v in data.items()})
    np.testing.assert_array_equal(one.x, other.x)
    assert one.terms[1:3] == ["poly(x, 3)[1]", "poly(x, 3)[2]"]
    assert [notice.code for notice in one.warnings] == ["missing_rows_dropped"]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("bs(x, df=1000)", "from 3 to 100"),
        ("bs(x, df=2)", "from 3 to 100"),
        ("poly(x, 11)", "from 1 to 10"),
        ("poly(x, 2.5)", "whole number"),
        ("poly(x, year)", "one regressor"),
        ("poly(g == 'a', 2)", "3 different values"),
        ("ns(x, degree=2)", "each once"),
        ("ns(x, 3, df=3)", "each once"),
        ("ns(x, df=3, knots=9)", "either df or knots"),
        ("ns(x, knots=900)", "strictly between"),
        ("ns(x, knots=1e999)", "plain numbers"),
        ("ns(x, Boundary.knots=1)", "two boundary knots"),
        ("ns(g == 'a', df=3)", "tied values"),
        ("log(bs(x))", "term of its own"),
        ("x | bs(year)", "term of its own"),
    ],
)
def test_bad_options_are_refused(terms, words):
    with pytest.raises(InputError, match=words):
        design_of(terms)


def test_their_libraries_load_only_when_used():
    script = "import sys, quantinfer.engine.formula; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"formulaic", "scipy.interpolate"} & set(loaded)
