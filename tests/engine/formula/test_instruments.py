"""Formulas with an endogenous term and its instruments."""

import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.formula import build_design
from quantinfer.engine.jobs import job

N = 60
ROWS = np.arange(N)
DATA = dict(zip("yxdzv", np.random.default_rng(0).normal(size=(5, N)), strict=True))
DATA |= {"g": ROWS // 10, "t": ROWS % 2, "arm": np.array(["a", "b", "c"])[ROWS % 3]}
X, D, Z, V, T = (DATA[name] for name in "xdzvt")
B, C = DATA["arm"] == "b", DATA["arm"] == "c"


def design(formula, columns=DATA, **limits):
    spec = parse_spec({"method": "fit", "formula": formula})
    return build_design(spec, table_from_arrays(columns), Limits(**limits))


def refusal(formula, method="fit", **fields):
    fields |= {"method": method, "formula": formula}
    with pytest.raises(InputError) as raised:
        job.validate(parse_spec(fields), table_from_arrays(DATA), Limits())
    return raised.value.message


@pytest.mark.parametrize(
    ("formula", "terms", "n_groups"),
    [
        ("y ~ x | d ~ z", ["Intercept", "d", "x"], 0),
        ("y ~ 1 | d ~ z", ["Intercept", "d"], 0),
        ("y ~ x - 1 | d ~ z", ["d", "x"], 0),
        ("y ~ x + d | d ~ z", ["Intercept", "d", "x"], 0),
        ("y ~ x | 0 | d ~ z", ["Intercept", "d", "x"], 0),
        ("y ~ x | g | d ~ z", ["d", "x"], 6),
        ("y ~ 1 | g + t | d ~ z", ["d", "C(t)[T.1]"], 6),
        ("y ~ I(x > 0 | v > 0) | exp(d) ~ z", ["Intercept", "exp(d)", "I(x > 0 or v > 0)"], 0),
        ("y ~ x | C(t) ~ z", ["Intercept", "C(t)[T.1]", "x"], 0),
        ("y ~ x | d:v ~ z", ["Intercept", "d:v", "x"], 0),
        ("y ~ i.t | i.g | c.d ~ z", ["d", "C(t)[T.1]"], 6),
        ("y ~ . - arm - t - v | g | d ~ z", ["d", "x"], 6),
    ],
)
def test_the_endogenous_term_comes_first_and_is_the_target(formula, terms, n_groups):
    found = design(formula)
    assert (found.terms, found.n_groups) == (terms, n_groups)
    assert found.setting.term == terms[found.target_index(None)] == terms["Intercept" in terms]
    assert found.setting.options.estimator == "instrumental"
    assert np.array_equal(found.setting.auxiliary[:, 0], Z[found.source_rows])


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("x | d ~ z + v", {"z": Z, "v": V}),
        ("x | d ~ z + I(z^2)", {"z": Z, "I(z ** 2)": Z**2}),
        ("x | d ~ x + z", {"z": Z}),
        ("x:v + v:arm | d ~ z", {"z": Z}),
        ("x | d ~ arm", {"arm[T.b]": B, "arm[T.c]": C}),
        ("x | g | d ~ arm", {"arm[T.b]": B, "arm[T.c]": C}),
        ("x | d ~ z * v", {"z": Z, "v": V, "z:v": Z * V}),
        ("x | d ~ z + z:x", {"z": Z, "z:x": Z * X}),
        ("x | d ~ z:C(t)", {"z:C(t)[0]": Z * (1 - T), "z:C(t)[1]": Z * T}),
        ("x | d ~ x:arm", {"x:arm[T.b]": X * B, "x:arm[T.c]": X * C}),
        ("x | d ~ i.t", {"C(t)[T.1]": T}),
        ("x | i.g | d ~ c.z##i.t", {"z": Z, "C(t)[T.1]": T, "z:C(t)[T.1]": Z * T}),
    ],
)
def test_instruments_are_coded_as_regressors_beside_the_controls(right, expected):
    found = design(f"y ~ {right}")
    assert found.setting.names == list(expected)
    columns = 1.0 * np.column_stack(list(expected.values()))
    assert found.setting.auxiliary == pytest.approx(columns[found.source_rows])


def test_a_tilde_in_a_name_asks_for_no_instruments():
    found = design("y ~ `a~b`", DATA | {"a~b": X})
    assert (found.terms, found.setting) == (["Intercept", "a~b"], None)


def test_a_missing_instrument_drops_its_row():
    found = design("y ~ x | d ~ z + log(v + 9)", DATA | {"z": np.where(ROWS < 2, np.nan, Z)})
    assert sorted(found.source_rows) == list(range(2, N))
    (notice,) = found.warnings
    assert notice.code == "missing_rows_dropped"
    assert "'z': 2" in notice.message


def test_rows_that_differ_in_an_instrument_alone_have_one_order():
    columns = {name: np.tile(values[:20], 3) for name, values in DATA.items()} | {"z": Z}
    backward = {name: values[::-1] for name, values in columns.items()}
    first, second = (
        design("y ~ x | d ~ z", each).setting.auxiliary for each in (columns, backward)
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ d ~ z", "write y ~ 1 | d ~ z"),
        ("y ~ x | ~ z", "write y ~ 1 | d ~ z"),
        ("y ~ x | d ~ z | g", "which come last"),
        ("y ~ x | d ~", "A formula is an outcome"),
        ("y ~ x | d ~ z ~ v", "A formula is an outcome"),
        ("y ~ | d ~ z", "Fixed effects follow the regressors"),
        ("y ~ x | g | t | d ~ z", "Fixed effects follow the regressors"),
        ("y ~ x | d + v ~ z", "one endogenous term"),
        ("y ~ x | 1 ~ z", "one endogenous term"),
        ("y ~ x | d ~ 1", "one endogenous term"),
        ("y ~ x | arm ~ z", "has several columns"),
        ("y ~ x | poly(d, 2) ~ z", "has several columns"),
        ("y ~ x + d:x | d ~ z", "'d:x' is made from the endogenous term"),
        ("y ~ x + I(d^2) | d ~ z", "is made from the endogenous term"),
        ("y ~ x | d ~ d", "is made from the endogenous term"),
        ("y ~ x | d ~ y", "The outcome 'y' is also"),
        ("y ~ x | y ~ z", "The outcome 'y' is also"),
        ("y ~ x | d ~ x", "Every instrument is also a control"),
        ("y ~ x | d ~ I(2 * x)", "cannot serve as an instrument"),
        ("y ~ x | g | d ~ C(g)", "cannot serve as an instrument"),
        ("y ~ x | d ~ zz", "'zz'"),
        ("y ~ x | d ~ .", "'.'"),
        ("y ~ x | d ~ eval(z)", "'eval'"),
        ("y ~ x | open(d) ~ z", "'open'"),
        ("y ~ x | d ~ z[0]", "'[' cannot stand"),
    ],
)
def test_refusals(formula, words):
    assert words in refusal(formula)


@pytest.mark.parametrize(
    ("instruments", "limit"),
    [
        ("(z + v + x + t)^4", {"max_terms": 10}),
        ("C(g):arm", {"max_terms": 10}),
        ("C(g):arm", {"max_cells": 10 * N}),
        ("z" + " + z" * 20, {"max_formula_length": 50}),
    ],
)
def test_instruments_count_toward_the_limits(instruments, limit):
    assert design("y ~ x | d ~ z", **limit).setting.names == ["z"]
    with pytest.raises(InputError) as raised:
        design(f"y ~ x | d ~ {instruments}", **limit)
    assert raised.value.code == "limit_exceeded"


@pytest.mark.parametrize("method", ["wild_bootstrap", "permutation", "distribution"])
def test_a_method_that_takes_no_instruments_names_those_that_do(method):
    message = refusal("y ~ x | t ~ z", method)
    assert "The formula has instruments" in message
    assert "subsampling" in message


@pytest.mark.parametrize("estimator", ["quantile_regression", "rif", "moments", "censored"])
def test_nor_does_another_estimator_ignore_them(estimator):
    assert "leave `estimator` out" in refusal("y ~ x | d ~ z", estimator=estimator)


def test_the_estimator_needs_them():
    assert "y ~ x | d ~ z" in refusal("y ~ d + x", estimator="instrumental")
