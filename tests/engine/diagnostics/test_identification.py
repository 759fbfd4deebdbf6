"""What a design assumes is said alike by advice and by a job."""

import numpy as np
import pytest

import quantinfer
from benchmarks.level.unseen import known
from quantinfer.api_schemas.warnings import doubts
from tests.requirements import shared_data

TWO_BY_TWO = "y ~ d + a + post"


def run(data, method, formula, **fields):
    fields = {"quantiles": [0.25, 0.5, 0.75], "seed": 1} | fields
    fields |= {} if method == "fit" else {"draws": 39}
    return quantinfer.run(data, {"method": method, "formula": formula} | fields, progress=False)


def doubted(result):
    return {each.code for each in result.warnings if doubts([each])}


@pytest.mark.parametrize(
    ("draw", "formula"),
    [
        (known.integer_score, TWO_BY_TWO),
        (known.rating, TWO_BY_TWO),
        (known.confounded_count, "y ~ d + x"),
    ],
)
def test_distribution_is_doubted_and_not_advised_where_controls_are_related(draw, formula):
    data = draw(np.random.default_rng(0))
    assert doubted(run(data, "distribution", formula)) == {"linear_shares_assumed"}
    advice = quantinfer.advise(data, formula=formula)
    assert (advice.recommended, advice.methods[0].spec["jitter"]) == ("wild_bootstrap", True)


@pytest.mark.parametrize(
    "controls", ["noise", "a * b", "C(cell)", "noise | cell", "noise + C(cell)"]
)
def test_distribution_stands_with_saturated_or_unrelated_controls(controls):
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 800))
    share = 0.5 if controls == "noise" else 0.2 + 0.3 * a + 0.3 * a * b
    data = {"a": a, "b": b, "cell": 2 * a + b, "noise": rng.normal(size=800)}
    data |= {"d": 1 * (rng.random(800) < share), "y": rng.poisson(1 + a + b)}
    assert not doubted(run(data, "distribution", f"y ~ d + {controls}"))
    assert quantinfer.advise(data, formula=f"y ~ d + {controls}").recommended == "distribution"


@pytest.mark.parametrize("method", ["fit", "wild_bootstrap", "subsampling"])
def test_ties_put_a_difference_in_differences_in_doubt_unless_jittered(method):
    data = known.rating(np.random.default_rng(0))
    assert doubted(run(data, method, TWO_BY_TWO)) == {"tied_outcome"}
    assert not doubted(run(data, method, TWO_BY_TWO, jitter=True))
    assert not doubted(run(data, method, "y ~ post + a"))


def test_a_finely_recorded_outcome_is_tied_but_not_doubted():
    data = known.integer_score(np.random.default_rng(0))
    data["y"] = np.round(10 * np.random.default_rng(1).normal(size=800))
    found = run(data, "fit", TWO_BY_TWO)
    assert ([each.code for each in found.warnings], doubted(found)) == (["tied_outcome"], set())


def test_jitter_does_not_rescue_a_binary_difference_in_differences():
    data = known.rating(np.random.default_rng(0))
    data["y"] = 1 * (data["y"] > 4)
    assert doubted(run(data, "fit", TWO_BY_TWO, jitter=True)) == {"coarse_outcome"}
    assert not doubted(run(data, "fit", "y ~ post + a", jitter=True))
    assert quantinfer.advise(data, formula=TWO_BY_TWO).recommended is None


def panel(dates):
    """30 states over 8 years, of which the first 21 adopt in turn at these dates."""
    rng, (state, year) = np.random.default_rng(0), np.divmod(np.arange(480) // 2, 8)
    law = (state < 21) & (year >= np.resize(dates, 30)[state])
    switching = rng.integers(2, size=(30, 8))[state, year]
    columns = {"state": state, "year": year, "law": 1 * law, "switching": switching}
    return columns | {"y": rng.normal(size=480), "dose": law * (1 + state % 4)}


@pytest.mark.parametrize("method", ["fit", "wild_bootstrap", "subsampling", "distribution"])
def test_every_pooled_method_hears_of_staggered_adoption(method):
    def heard(dates):
        found = run(panel(dates), method, "y ~ law | state + year", cluster="state")
        return "staggered_adoption" in doubted(found)

    assert (heard([2, 4, 6]), heard([4])) == (True, False)


@pytest.mark.parametrize(
    ("formula", "fields", "staggered"),
    [
        ("y ~ law | state + year", {}, True),
        ("y ~ law + C(year) + C(state)", {}, True),
        ("y ~ law | year", {"cluster": "state"}, True),
        ("y ~ dose | state + year", {"cluster": "state"}, True),
        ("y ~ law | state + year", {"estimator": "moments"}, True),
        ("y ~ switching | state + year", {"cluster": "state"}, False),
    ],
)
def test_staggering_is_found_however_the_panel_is_written(formula, fields, staggered):
    found = run(panel([2, 4, 6]), "fit", formula, **fields)
    assert ("staggered_adoption" in doubted(found)) == staggered


def test_real_staggered_laws_are_doubted():
    found = run(shared_data("castle.dta"), "fit", "l_homicide ~ post | sid + year", cluster="sid")
    assert "staggered_adoption" in doubted(found)


def test_advice_takes_a_whole_factor_and_keeps_it_in_the_spec():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=900), "arm": np.resize(["a", "b", "c"], 900).tolist()}
    for fields in ({}, {"cluster": "school"}):
        data["school"] = np.arange(900) // 20
        advice = quantinfer.advise(data, formula="y ~ arm", target="arm", **fields)
        assert {each.method for each in advice.methods if each.suits} == {
            "wild_bootstrap",
            "subsampling",
        }
        found = quantinfer.run(data, advice.methods[0].spec | {"draws": 39}, progress=False)
        assert len(found.details.restrictions) == 2


def test_advice_tests_the_interaction_with_no_clusters_too():
    advice = quantinfer.advise(known.rating(np.random.default_rng(0)), formula="y ~ a * post")
    assert advice.target == advice.methods[0].spec["target"] == "a:post"
    assert "interaction_tested" in [each.code for each in advice.warnings]


def test_advice_names_a_spline_that_is_the_default_target():
    data = known.confounded_count(np.random.default_rng(0))
    assert quantinfer.advise(data, formula="y ~ ns(x, df=4)").target == "ns(x, df=4)"
