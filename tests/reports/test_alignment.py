"""A row of a paper's table is one coefficient, however each model spells it."""

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer.reports.formats import compared_csv
from quantinfer.reports.paper_table import paper_table
from quantinfer.reports.presentation import Presentation

RNG = np.random.default_rng(2)
DATA = pd.DataFrame({name: RNG.integers(0, 2, 300) for name in ("d", "post", "a", "b")})
DATA = DATA.assign(x=RNG.uniform(1, 2, 300), y=RNG.uniform(1, 2, 300), site=np.arange(300) % 6)
DATA = DATA.assign(grp=RNG.choice(list("abc"), 300), **{"# of kids": RNG.integers(0, 4, 300)})


def fit(formula, **fields):
    return quantinfer.run(DATA, formula=formula, quantiles=[0.5], **{"method": "fit"} | fields)


def rows(results, **options):
    grid = paper_table(results, Presentation(**options))
    return {name: cells for name, *cells in [*grid.rows, *grid.footer] if name}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ d * post", "y ~ post * d"),
        ("log(y) ~ log(x)", "np.log(y) ~ np.log(x)"),
        ("y ~ x | a^b", "y ~ x | b:a"),
        ("y ~ grp * ln(x)", "y ~ log(x) * factor(grp)"),
        ("y ~ grp", "y ~ C(grp, ref='a')"),
    ],
)
def test_two_spellings_of_a_model_make_the_table_of_one(first, second):
    one, other = fit(first), fit(second)
    assert rows([one, other]) == rows([one, one])
    grids = [paper_table(pair, Presentation()) for pair in ([one, other], [one, one])]
    assert grids[0].above == grids[1].above


@pytest.mark.parametrize("term", ["d:post", "post:d"])
def test_a_term_asked_for_in_either_spelling_fills_both_columns(term):
    results = [fit("y ~ d * post"), fit("y ~ post * d")]
    left, right = rows(results, terms=[term], labels=False)["d:post"]
    assert left == right != ""
    assert compared_csv(results, Presentation(terms=[term])).count(",d:post,") == 2


@pytest.mark.parametrize("fields", [{}, {"estimator": "rif"}, {"method": "crk", "cluster": "site"}])
@pytest.mark.parametrize("terms", [[], ["grp"], ["grp[c]"]])
def test_a_level_against_two_references_makes_two_rows_that_name_them(fields, terms):
    fields = fields | {"target": "grp[c]"}
    results = [fit("y ~ grp", **fields), fit("y ~ grp", where="grp != 'a'", **fields)]
    found = rows(results, terms=terms)
    assert [bool(cell) for cell in found["grp: c vs a"]] == [True, False]
    assert [bool(cell) for cell in found["grp: c vs b"]] == [False, True]


def test_a_result_of_an_earlier_release_has_its_references_in_its_model():
    results = [fit("y ~ grp"), fit("y ~ grp", where="grp != 'a'")]
    assert rows([each.model_copy(update={"references": {}}) for each in results]) == rows(results)


@pytest.mark.parametrize(
    ("formula", "row"), [("y ~ `# of kids`", "Children"), ("y ~ C(`# of kids`)", "Children: 2")]
)
def test_a_columns_name_is_never_read_as_a_formula(formula, row):
    labels = {"# of kids": "Children", "# unused (a)": "Other"}
    assert row in rows([fit(formula)], labels=labels)
