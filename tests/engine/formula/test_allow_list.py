"""Nothing outside the allow-list is evaluated, whatever a formula or a filter says."""

import ast
import builtins
import contextlib
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.formula.parser import FUNCTIONS, SYNONYMS
from tests.engine.data.study import LIMITS, design, refusal

RNG = np.random.default_rng(0)
TABLE = table_from_columns(
    {
        **{name: list(RNG.normal(size=40)) for name in "yxz"},
        "g": list("abcd") * 10,
        "d": [0, 1, 1, None] * 10,
    },
    LIMITS,
)
# Python announces each of these before it happens, to a hook that cannot be removed.
WATCHED = ("exec", "open", "os.system", "os.exec", "subprocess.Popen", "socket.connect")
recordings = []
sys.addaudithook(
    lambda event, _: recordings[-1].append(event) if recordings and event in WATCHED else None
)


@contextlib.contextmanager
def watching():
    recordings.append([])
    try:
        yield recordings[-1]
    finally:
        recordings.pop()


def attempt(field, text):
    """Use an expression in one of the places that take one. Return the refusal, if there is one."""
    fields = {
        "outcome": {"formula": f"{text} ~ x"},
        "term": {"formula": f"y ~ {text}"},
        "inside": {"formula": f"y ~ I({text})"},
        "effect": {"formula": f"y ~ x | {text}"},
        "where": {"formula": "y ~ x", "where": text},
        "treatment": {"formula": "y ~ x", "roles": {"treatment": f"{text} > 0"}},
    }[field]
    try:
        design(TABLE, **fields)
    except InputError as error:
        return error
    return None


def watched_attempt(field, text):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Importing runs code too, so the first attempt loads whatever this text needs.
        attempt(field, text)
        with watching() as events:
            # The blank defeats the caches of parsed text.
            error = attempt(field, text + " ")
    assert events == []
    return error


PLACES = ["outcome", "term", "inside", "effect", "where", "treatment"]
PYTHON = [
    "__import__('os').getpid()",
    "open('absent')",
    "eval('1')",
    "x.__class__",
    "(x).real",
    "x.sum()",
    "np.load('absent')",
    "np.log.__globals__",
    "log(x, out=z)",
    "log(*x)",
    "log(**x)",
    "log(x)(z)",
    "(lambda: x)()",
    "[v for v in x]",
    "x[0]",
    "{x}",
    "{print(1)}",
    "f'{x}'",
    "(v := x)",
    "x if z else y",
    "x; z",
    "x @ z",
    "x # z",
    "C(g, print(1))",
    "C(g, levels=print(1))",
    "Q(print(1))",
    "`x`.real",
    "`print`(1)",
    "ｅｖａｌ('1')",
    "'a' * 10**10",
    "bs(x, df=10**9)",
]


def test_the_watch_sees_formulaic_evaluate():
    import formulaic

    formulaic.model_matrix("I(x + 1)", TABLE.frame)
    with watching() as events:
        formulaic.model_matrix("I(x + 1)", TABLE.frame)
    assert "exec" in events


@pytest.mark.parametrize("text", PYTHON)
def test_python_is_refused_everywhere(text):
    for place in PLACES:
        assert watched_attempt(place, text) is not None, place


def extended(inner):
    operators = st.sampled_from(["+", "-", "*", "/", "^", "%%", ">", "==", "&", "|", ":"])
    return st.one_of(
        st.builds("({} {} {})".format, inner, operators, inner),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS]), inner),
        st.builds("ifelse({} > 0, {}, 1)".format, inner, inner),
    )


ALLOWED = st.recursive(
    st.sampled_from(["x", "z", "d", "g", "2", "1e308", "'a'"]), extended, max_leaves=5
)
KNOWN = {*FUNCTIONS, *SYNONYMS, "Q", "not"}
FOREIGN = sorted({*dir(builtins), *(f"np.{n}" for n in dir(np) if n not in KNOWN)} - KNOWN)


@settings(max_examples=150)
@given(st.sampled_from(PLACES), ALLOWED, st.sampled_from(FOREIGN), st.booleans())
def test_a_foreign_call_is_refused_wherever_it_hides(place, allowed, function, outside):
    text = f"{function}({allowed})" if outside else f"pmax({allowed}, {function}(x))"
    error = watched_attempt(place, text)
    assert error.code in ("invalid_formula", "invalid_filter")


@settings(max_examples=200)
@given(st.sampled_from(PLACES), ALLOWED)
def test_allowed_syntax_gives_a_design_or_a_refusal_and_runs_no_code(place, text):
    watched_attempt(place, text)


PIECES = [
    *"xzgd012.()[]{}`'\"+-*/^:|&!~=<>,%\\\n é",
    *("log(", "C(", "I(", "c(", " in ", " not ", "%in%", "**", "_0", "v0", "ref=", "lambda", "\0"),
]


@settings(max_examples=500)
@given(st.sampled_from(PLACES), st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_gives_a_design_or_a_refusal_and_runs_no_code(place, text):
    watched_attempt(place, text)


def test_python_s_parser_never_sees_the_users_words(monkeypatch):
    seen, parse = [], ast.parse
    monkeypatch.setattr(
        ast, "parse", lambda text, *a, **k: seen.append(text) or parse(text, *a, **k)
    )
    attempt("where", "secret(`hidden name`, 'word') > 17")
    assert seen == ["_0 ( _1 , _2 ) > _3"]


@pytest.mark.parametrize(
    "terms",
    [
        "(" + " + ".join(f"log(x + {k})" for k in range(40)) + ")^8",
        " * ".join(f"log(x + {k})" for k in range(40)),
        ":".join(f"(log(x + {k}) + exp(x + {k}))" for k in range(40)),
        "(x + z)**99999999999",
        "(x + z)^8^8^8",
        "((((x + z + d)^8)^8)^8)^8",
        "x + " * 10_000 + "z",
        "C(x):C(z):C(I(x + z))",
        "I(" + "-" * 5000 + "x)",
        "I(" + "(" * 5000 + "x" + ")" * 5000 + ")",
        "I(" + "x + " * 4000 + "x)",
        "I(" + "0 < (" * 40 + "x" + ") < 1" * 40 + ")",
    ],
    ids=range(12),
)
def test_expansion_and_depth_are_bounded(terms):
    assert refusal(design, TABLE, f"y ~ {terms}").code in ("limit_exceeded", "invalid_formula")


def test_a_long_filter_is_refused():
    error = refusal(design, TABLE, "y ~ x", where="x > 0 & " * 5000 + "x > 0")
    assert (error.code, error.field) == ("limit_exceeded", "where")
