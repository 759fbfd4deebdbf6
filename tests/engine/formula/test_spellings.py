import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.formula import build_design

RNG = np.random.default_rng(0)
COLUMNS = {name: RNG.normal(size=80).tolist() for name in ("y", "x", "z", "L.z", "c.w", "5")} | {
    name: RNG.integers(levels, size=80).tolist()
    for name, levels in (("g", 3), ("d", 2), ("a#b", 2))
}


def design(formula):
    spec = ModelSpec(method="fit", formula=formula)
    return build_design(spec, table_from_columns(COLUMNS, Limits()), Limits())


@pytest.mark.parametrize(
    ("stata", "ours"),
    [
        ("i.g + c.x", "C(g) + x"),
        ("ib2.g", "C(g, ref=2)"),
        ("i.d##c.x", "C(d) * x"),
        ("d##g", "C(d) * C(g)"),
        ("x + i.g # c.x", "x + C(g):x"),
        ("c.x##c.x", "x + I(x^2)"),
        ("d##c.x##c.x", "C(d) + x + I(x^2) + C(d):x + C(d):I(x^2)"),
        ("x | i.g#i.d", "x | g:d"),
        ("i.`a#b`", "C(`a#b`)"),
        ("L.z + c.w + I(x > 1.5 | z > 1.e1)", "`L.z` + `c.w` + I(x > 1.5 | z > 1.e1)"),
    ],
)
def test_factor_variables_mean_what_they_do_in_stata(stata, ours):
    found, expected = design(f"y ~ {stata}"), design(f"y ~ {ours}")
    assert (found.terms, found.group_labels) == (expected.terms, expected.group_labels)
    np.testing.assert_array_equal(found.x, expected.x)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ L.x", "generate new = L.x"),
        ("y ~ c.L2.x#d", "generate new = L2.x"),
        ("D.y ~ x", "order of time"),
        ("y ~ 2.g", r"I\(g == 2\)"),
        ("y ~ d#log(x)", "write a:b"),
        ("y ~ d | i.g#c.x", "no slopes"),
        ("y ~ " + "##".join("dgxzdgx"), "at most 6"),
    ],
)
def test_what_has_no_equivalent_is_answered_with_our_spelling(formula, remedy):
    with pytest.raises(InputError, match=remedy):
        design(formula)


@pytest.mark.parametrize(
    ("name", "term"),
    [("i.d", "C(d)[T.1]"), ("c.x#c.x", "I(x ** 2)"), ("c.x#i.d", "C(d)[T.1]:x"), ("C.W", "c.w")],
)
def test_a_target_is_found_as_the_formula_spells_it(name, term):
    found = design("y ~ i.d##c.x + c.x#c.x + c.w")
    assert found.terms[found.target_index(name)] == term
