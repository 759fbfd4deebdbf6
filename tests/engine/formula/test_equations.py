import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.formula.equations import parse_equations


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("small - aide", [({"small": 1, "aide": -1}, 0)]),
        ("x + 20*I(x^2)", [({"x": 1, "I(x^2)": 20}, 0)]),
        ("x + 20 I(x ** 2)", [({"x": 1, "I(x**2)": 20}, 0)]),
        ("a - b = 1", [({"a": 1, "b": -1}, 1)]),
        ("1 == a", [({"a": 1}, 1)]),
        ("a = b = 0", [({"a": 1, "b": -1}, 0), ({"b": 1}, 0)]),
        ("(a + b)/2 - -c*2^3 = a + 1, d", [({"a": -0.5, "b": 0.5, "c": 8}, 1), ({"d": 1}, 0)]),
        ("g[T.$5 - $9]:x - `a - [b]`", [({"g[T.$5 - $9]:x": 1, "a - [b]": -1}, 0)]),
        ("C(g, ref='a]')[T.(1, 2]]", [({"C(g,ref='a]')[T.(1, 2]]": 1}, 0)]),
    ],
)
def test_reads_linear_equations(text, expected):
    assert parse_equations(text, "restrictions.0") == expected


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("a * b", "interaction"),
        ("a^2", "square"),
        ("1 / a", "numbers only"),
        ("a / 0", "zero"),
        ("a b", "Put + or -"),
        ("a > b", "alternative"),
        ("1 = 1", "no term"),
        ("", "missing"),
        ("(a", "never closed"),
        ("log(a", "never closed"),
        ("1e999 * a", "too large"),
        ("9^9^9 * a", "too large"),
        ("(" * 5000 + "a", "deeply"),
        ("a; import os", "backticks"),
    ],
)
def test_refuses_what_is_not_linear(text, remedy):
    with pytest.raises(InputError) as refusal:
        parse_equations(text, "restrictions.3")
    assert (refusal.value.code, refusal.value.field) == ("invalid_restriction", "restrictions.3")
    assert remedy in refusal.value.message


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("ab012.+-*/^()[]`'=,: ", max_size=12))
def test_any_text_gives_equations_or_a_refusal(text):
    try:
        found = parse_equations(text, "restrictions.0")
    except InputError:
        return
    assert all(equation.weights for equation in found)
