"""Formulas and terms as users of R and Stata write them."""

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer.api_schemas.warnings import doubts
from tests.engine.data.study import codes, design, refusal

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({name: RNG.integers(0, 2, 240) for name in ("d", "z", "female")})
DATA = DATA.assign(
    x=RNG.uniform(0, 10, 240), g=RNG.choice(list("abc"), 240), site=np.arange(240) % 6
)
DATA = DATA.assign(k=RNG.choice([-4, -1, 2], 240), w=RNG.normal(size=240))
DATA["y"] = np.maximum(DATA.x - 7, 0) ** 2 + (DATA.g == "b") + RNG.normal(size=240)
COLUMNS = DATA.to_dict("list")


def fit(formula, **fields):
    fields = {"method": "fit", "quantiles": [0.5], "seed": 1} | fields
    return quantinfer.run(DATA, formula=formula, **fields)


def test_aers_formula_runs_with_a_doubt_and_a_pointer():
    result = fit("y ~ d + female | z + female")
    assert codes(result)[0] == "instruments_as_fixed_effects"
    assert "write y ~ female | d ~ z." in result.warnings[0].message
    assert doubts(result.warnings[:1])


@pytest.mark.parametrize(
    "formula", ["y ~ d | site", "y ~ d + site | site", "y ~ x + d | d ~ x + z"]
)
def test_our_own_formulas_draw_no_pointer(formula):
    assert "instruments_as_fixed_effects" not in codes(design(COLUMNS, formula))


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("y ~ d + x | z + x", "y ~ x | d ~ z."),
        ("y ~ d + log(x) | w + log(x)", "y ~ log(x) | d ~ w."),
        ("y ~ d + x * female | z + x * female", "y ~ x*female | d ~ z."),
        ("y ~ d + x | . - d + z", "y ~ x | d ~ z."),
        ("y ~ x | d | z + w", "y ~ x | d ~ z + w."),
        ("y ~ x | (d ~ z)", "y ~ x | d ~ z."),
        ("y ~ x | 0 | (d ~ z)", "y ~ x | d ~ z."),
        ("y ~ x | g | (d ~ z + w) | site", "y ~ x | g | d ~ z + w, and set `cluster` to site."),
        ("y ~ x | g | 0 | site", "y ~ x | g, and set `cluster` to site."),
    ],
)
def test_a_refusal_of_another_packages_formula_gives_ours(formula, ours):
    assert refusal(design, COLUMNS, formula).message.endswith(f"write {ours}")


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("ns(x, knots=seq(2, 8, 2))", "ns(x, knots=c(2, 4, 6, 8))"),
        ("bs(x, knots=seq(0.1, 0.3, by=0.1))", "bs(x, knots=c(0.1, 0.2, 0.3))"),
        ("ns(x, knots=c(1, seq(from=9, to=3, length.out=3)))", "ns(x, knots=c(1, 3, 6, 9))"),
        ("ns(x, knots=3:5)", "ns(x, knots=c(3, 4, 5))"),
        ("splines::ns(x, 3) + stats::poly(w, 2)", "ns(x, 3) + poly(w, 2)"),
        ("I(site %in% seq(1, 5, 2))", "I(site %in% c(1, 3, 5))"),
    ],
)
def test_rs_sequences_and_packages(written, plain):
    np.testing.assert_array_equal(*(design(COLUMNS, f"y ~ {each}").x for each in (written, plain)))


@pytest.mark.parametrize(
    "knots", ["seq(2, 8, -1)", "seq(2, 8, 0)", "seq(0, 1e9)", "seq(x, 8)", "seq(2)"]
)
def test_a_sequence_that_is_none_is_refused(knots):
    assert "A sequence has" in refusal(design, COLUMNS, f"y ~ ns(x, knots={knots})").message


@pytest.mark.parametrize("term", ["ns(x, df=4)", "poly(x, 3)"])
@pytest.mark.parametrize(
    "fields", [{}, {"method": "wild_bootstrap", "cluster": "site", "draws": 39}]
)
def test_the_default_target_is_a_whole_basis(term, fields):
    found, named = fit(f"y ~ {term} + d", **fields), fit(f"y ~ {term} + d", target=term, **fields)
    assert found.tests == named.tests
    assert f"{term}[3] = 0" in found.tests[0].hypothesis
    assert "one_column_tested" not in codes(found)


@pytest.mark.parametrize(
    "fields", [{"alternative": "greater"}, {"method": "crk", "cluster": "site"}]
)
def test_a_test_that_takes_one_column_says_so_unless_it_was_named(fields):
    assert "one_column_tested" in codes(fit("y ~ poly(x, 2)", **fields))
    assert "one_column_tested" not in codes(fit("y ~ poly(x, 2)", target="poly(x, 2)[1]", **fields))


@pytest.mark.parametrize(
    ("formula", "written", "plain"),
    [
        ("y ~ g", "g[b] - g[a]", "g[T.b]"),
        ("y ~ g", "g[a] = g[b] = g[c]", "-g[T.b] = 0, g[T.b] = g[T.c]"),
        ("y ~ g", [{"terms": {"g[c]": 1, "g[a]": -1}}], "g[T.c]"),
        ("y ~ g * w", "w:g[c] - w:g[a]", "g[T.c]:w"),
        ("y ~ C(k, ref=-1)", "k[-4]", "C(k, ref=-1)[T.-4]"),
        ("y ~ C(k, ref=-1)", "k[2] - k[-1]", "C(k, ref=-1)[T.2]"),
    ],
)
def test_levels_in_restrictions(formula, written, plain):
    assert fit(formula, restrictions=written).tests == fit(formula, restrictions=plain).tests


def test_a_reference_level_alone_is_refused_as_that():
    assert "the reference level" in refusal(fit, "y ~ g", restrictions="g[a]").message
    assert "the reference level" not in refusal(fit, "y ~ g", restrictions="g[b] - g[q]").message


def test_rows_whose_fixed_effect_the_fit_dropped_are_predicted_as_missing():
    data = DATA.copy()
    data.loc[0, ["site", "g"]] = 99, "only here"
    data.loc[[1, 2], ["site", "y"]] = 98, np.nan
    result = quantinfer.run(data, method="fit", formula="y ~ x + g | site", quantiles=[0.5])
    found = result.predict(data)
    assert found[:3].isna().all(axis=None)
    pd.testing.assert_frame_equal(found[3:], result.predict(data[3:]))
    assert found[3:].notna().all(axis=None)
