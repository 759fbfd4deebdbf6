"""Formulas and filters mean what they mean in formulaic and in R."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest

from quantinfer.engine.data import table_from_frame
from tests.engine.data.study import LIMITS, codes, design, in_file_order, refusal
from tests.requirements import run_r

RNG = np.random.default_rng(1)
N = 200
FRAME = pd.DataFrame(
    {
        "y": RNG.normal(size=N),
        "x": RNG.uniform(1, 3, N),
        "z": RNG.normal(size=N),
        "k": RNG.integers(0, 3, N),
        "g": RNG.choice(["b", "a", "c"], N),
        "h": RNG.choice(["no", "yes"], N),
        "class size": RNG.integers(10, 30, N),
    }
)
TABLE = table_from_frame(FRAME, LIMITS)
GAPS = FRAME.assign(z=FRAME.z.mask(FRAME.index % 7 == 0), g=FRAME.g.mask(FRAME.index % 5 == 0))


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + log(x) + I(x**2) + np.sqrt(x)",
        "x:z + x",
        "x * z * k - x:z:k",
        "(x + z + k)**2",
        "x - 1",
        "0 + g + h",
        "C(k) + g",
        "g * h",
        "g:h",
        "0 + g:h",
        "g:x",
        "g / x",
        "x + h:x + g:h:x",
        "g * h * C(k)",
        "g + g:h:C(k)",
        "`class size` + log(`class size`)",
        "center(x) + scale(z)",
        "C(g, Treatment('b'))",
        ".",
    ],
)
def test_columns_and_names_are_formulaic_s(terms):
    built = design(TABLE, f"y ~ {terms}")
    expected = formulaic.model_matrix(f"y ~ {terms}", FRAME).rhs
    assert built.terms == list(expected.columns)
    np.testing.assert_allclose(in_file_order(built, built.x), expected, rtol=1e-12, atol=1e-14)


R_FORMULAS = [
    "y ~ x + I(x^2) + I(-x^2 * z)",
    "log(x) ~ factor(k) * z",
    "I(y - x) ~ as.factor(k) - 1",
    "y ~ relevel(factor(g), ref = 'c')",
    "y ~ (x + z + h)^2",
    "y ~ h + x %in% h",
    "y ~ I(x > 2 & z < 0) + I(k %in% c(0, 2)) + I(k %% 2 * x)",
    "y ~ ifelse(g == 'a', x, 0) + pmax(z, 0) + log(x, 2) + round(z, 1) + ceiling(x)",
    "y ~ is.na(z) + asinh(x)",
]
R_FILTERS = [
    "k == 0 & x <= 2",
    "k == 0 | z > 0 & x > 2",
    "!(z > 0) | g == 'a'",
    "!k == 1",
    "!(z > 0 & k == 1)",
    "k %in% 1:2 & g != 'b'",
    "g %in% c('a', 'c')",
    "!is.na(z) & `class size` %/% 2 >= 7L",
    "(k == 1) == TRUE",
]


def test_r_habits_give_r_s_matrices_and_rows(tmp_path):
    GAPS.to_csv(tmp_path / "d.csv", index=False, na_rep="NA")
    (tmp_path / "asked.json").write_text(json.dumps([R_FORMULAS, R_FILTERS]))
    script = """
    setwd(commandArgs(TRUE)); d <- read.csv("d.csv", check.names = FALSE)
    asked <- fromJSON("asked.json", simplifyMatrix = FALSE)
    matrices <- lapply(asked[[1]], function(f) {
      m <- model.frame(as.formula(f), d)
      cbind(model.response(m), model.matrix(as.formula(f), m))
    })
    rows <- lapply(asked[[2]], function(w) which(eval(parse(text = w), d)) - 1)
    cat(toJSON(list(matrices, rows), digits = NA))
    """
    matrices, rows = json.loads(run_r(script, tmp_path))
    table = table_from_frame(GAPS, LIMITS)
    for formula, expected in zip(R_FORMULAS, matrices, strict=True):
        built = design(table, formula)
        ours = in_file_order(built, np.column_stack([built.y, built.x]))
        np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=1e-13, err_msg=formula)
    for where, expected in zip(R_FILTERS, rows, strict=True):
        assert sorted(design(table, "y ~ 1", where=where).source_rows) == expected, where


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("k == 0 and x <= 2", (FRAME.k == 0) & (FRAME.x <= 2)),
        ("not k > 0 or 1.5 < x < 2", (FRAME.k == 0) | FRAME.x.between(1.5, 2)),
        ("k in (0, 2) && g not in ['a']", (FRAME.k != 1) & (FRAME.g != "a")),
        ("'a' == G", FRAME.g == "a"),
        ("h == “yes”", FRAME.h == "yes"),
        ("k == '1'", FRAME.k == 1),
        ("z > -1 &\n z ~= 0", FRAME.z > -1),
    ],
)
def test_python_and_stata_habits_in_filters(where, expected):
    assert sorted(design(TABLE, "y ~ 1", where=where).source_rows) == list(np.flatnonzero(expected))


def test_filters_on_dates_and_between_text_columns():
    data = {
        "y": [1, 2, 3, 4],
        "t": ["2020-01-01", "2020-06-01", "2021-01-01", None],
        "a": ["p", "q", "r", "q"],
        "b": ["q", "q", "s", "q"],
    }
    built = design(data, "y ~ 1", where="t >= '2020-06-01'")
    assert (list(built.y), codes(built)) == ([2, 3], ["filter_rows_dropped"])
    assert list(design(data, "y ~ 1", where="a == b").y) == [2, 4]


def test_the_dot_leaves_out_fixed_effects_and_what_is_subtracted_in_any_case():
    built = design(TABLE, "Y ~ . - K - `Class Size` | g^h")
    assert (built.terms, len(built.group_labels)) == (["x", "z"], 6)


def test_names_that_python_would_refuse():
    data = {
        "y": list(FRAME.y),
        "class": list(FRAME.x),
        "Sepal.Width": list(FRAME.z),
        "2nd": list(FRAME.k),
    }
    built = design(data, "y ~ log(class) + sepal.width + 2nd", where="class > 0 & Q('2nd') >= 0")
    assert built.terms == ["Intercept", "log(class)", "sepal.width", "2nd"]


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x^2", "I(x^2)"),
        ("y ~ x / 100", "inside I()"),
        ("y ~ x > 0", "inside I()"),
        ("y ~ rcs(x, 4)", "ns(x, df=4)"),
        ("y ~ class size", "backticks"),
        ("y ~ 'class size'", "backticks"),
        ("y ~ x + (1 | g)", "fixed effects last"),
        ("y ~ x | g | h", "after one |"),
        ("y ~ x | g * h", "state:year"),
        ("y + x ~ z", "several outcomes write c(a, b)"),
        ("y ~ x + y", "also a regressor"),
        ("y = x", "one ~"),
        ("y ~ log(x", "never closed"),
        ("y ~ x +", "Join terms with +"),
        ("y ~ 0", "no terms"),
        ("y ~ C(g, ref='aa')", "Did you mean 'a'?"),
        ("y ~ log(C(g))", "term of its own"),
        ("y ~ `clas size`", "Did you mean 'class size'?"),
        ("g ~ x", "holds text, such as 'c'"),
    ],
)
def test_a_faulty_formula_gets_advice(formula, advice):
    error = refusal(design, TABLE, formula)
    assert advice in error.message
    assert error.field == "formula"


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("k = 0", "Write =="),
        ("x", "needs a condition"),
        ("k == 1 | 2", "needs a condition"),
        ("h == 'Yes'", "Did you mean 'yes'?"),
        ("h == yes", "no column 'yes'"),
        ("z != NA", "is.na"),
        ("g > 'a'", "no order"),
        ("x > 99", "No row meets"),
        ("k in (x, z)", "list numbers"),
    ],
)
def test_a_faulty_filter_gets_advice(where, advice):
    error = refusal(design, TABLE, "y ~ x", where=where)
    assert advice in error.message
    assert error.field == "where"
