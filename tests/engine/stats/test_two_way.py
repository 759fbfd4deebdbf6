"""Clusters in two dimensions, against one-way results and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import quantinfer
from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.stats import two_way

METHODS = {
    "sandwich": {"method": "fit", "standard_errors": "cluster"},
    "rank": {"method": "fit", "standard_errors": "rank"},
    "wild": {"method": "wild_bootstrap", "draws": 999},
    "pairs": {"method": "subsampling", "sampling": "pairs", "draws": 499},
    "exponential": {"method": "subsampling", "sampling": "exponential", "draws": 499},
}


def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(1440) // 2, 24)

    def shocks():
        return rng.normal(size=30)[firm] + rng.normal(size=24)[year] + rng.normal(size=firm.size)

    return pd.DataFrame({"y": shocks(), "x": shocks(), "firm": firm, "year": year})


def run(cluster, data=None, **fields):
    spec = {"formula": "y ~ x", "quantiles": [0.41], "cluster": cluster, "seed": 0} | fields
    return quantinfer.run(panel() if data is None else data, spec, progress=False)


def variances(result):
    return np.array([row.std_error for row in result.estimates]) ** 2


def test_the_sandwich_is_that_of_cameron_gelbach_and_miller():
    firm, year, cells, both = (
        run(cluster, **METHODS["sandwich"])
        for cluster in ("firm", "year", "firm:year", "firm+year")
    )
    expected = variances(firm) + variances(year) - variances(cells)
    np.testing.assert_allclose(variances(both), expected)
    np.testing.assert_allclose(np.diagonal(both.details.covariance[0]), expected)
    assert (both.n_clusters, both.details.degrees_of_freedom) == (24, 23)
    assert both.details.two_way == {"year": 24, "firm": 30}


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_is_never_below_a_one_way_one_and_ignores_units(seed):
    rng = np.random.default_rng(seed)
    cells, change = rng.normal(size=(5, 7, 3)), rng.normal(size=(3, 3))
    sums = [cells.sum(axis=1), cells.sum(axis=0), cells.reshape(-1, 3)]
    first, second, both = (each.T @ each for each in sums)
    expected = both.copy()
    for own in (first, second):
        values, vectors = linalg.eigh(own, both)
        expected += both @ (vectors * np.maximum(values - 1, 0)) @ vectors.T @ both
    root = two_way.covariance_root([each @ change for each in sums]) @ np.linalg.inv(change)
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-8)
    for lesser in (first, second, first + second - both):
        assert np.linalg.eigvalsh(expected - lesser).min() > -1e-9
        assert np.all(two_way.variances(sums) >= lesser.diagonal() - 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_both_dimensions_add_their_variance_in_any_order_of_names_and_rows(method):
    firm, year, both = (run(each, **METHODS[method]) for each in ("firm", "year", "firm + year"))
    # Each dimension alone has about half of the sum.
    np.testing.assert_allclose(variances(both), variances(firm) + variances(year), rtol=0.3)
    again = run("`year` + FIRM", panel().sample(frac=1, random_state=0), **METHODS[method])
    np.testing.assert_allclose(variances(again), variances(both), rtol=1e-8)


def test_a_column_of_that_name_wins_and_nested_dimensions_are_one():
    data, fields = panel(), METHODS["sandwich"]
    data["firm + year"], data["plant"] = data.firm, data.firm * 2 + data.year % 2
    named, nested = run("firm + year", data, **fields), run("plant + firm", data, **fields)
    for result in (named, nested):
        np.testing.assert_allclose(variances(result), variances(run("firm", **fields)))
        assert result.details.two_way is None
    assert "nested_clusters" in {notice.code for notice in nested.warnings}


def test_warnings_count_the_smaller_dimension():
    result = run("firm + year", where="year < 6", method="fit")
    (notice,) = (each for each in result.warnings if each.code == "few_clusters")
    assert notice.message.startswith("With 6 clusters of")


@pytest.mark.parametrize(
    ("fields", "remedy"),
    [
        ({"method": "crk"}, "wild_bootstrap"),
        ({"method": "subsampling"}, "pairs or exponential"),
        ({"method": "subsampling", "sampling": "pairs", "strata": "year"}, "leave strata out"),
        ({"method": "wild_bootstrap", "as_published": True}, "leave as_published out"),
    ],
)
def test_a_method_with_no_theory_for_it_names_one_that_has(fields, remedy):
    with pytest.raises(InputError, match=remedy) as refusal:
        run("firm + year", **fields)
    assert (refusal.value.code, refusal.value.field) == ("two_way_unsupported", "cluster")


@pytest.mark.parametrize("text", ["firm + year + x", "firm +", "firm + age"])
def test_bad_text_names_its_field(text):
    with pytest.raises(InputError) as refusal:
        run(text, method="fit")
    assert refusal.value.field == "cluster"


def test_advice_keeps_to_the_methods_that_allow_for_both():
    data = panel().assign(x=np.arange(1440) % 2)
    advice = quantinfer.advise(data, formula="y ~ x", cluster="firm + year")
    suited = {each.method: each.spec["cluster"] for each in advice.methods if each.suits}
    assert suited == dict.fromkeys(["wild_bootstrap", "subsampling"], "firm + year")
