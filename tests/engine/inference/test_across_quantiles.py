"""Contrasts across quantiles, relative effects and the measures of `rif`, in the pooled methods."""

import json

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.measures import parse_measure
from quantinfer.api_schemas.shorthand import read_spec
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.estimators.inputs import pooled_design
from quantinfer.engine.estimators.rif.measures import MeasureRegressions
from quantinfer.engine.formula import building
from tests.requirements import run_r

_RNG, N = np.random.default_rng(0), 1200
DATA = {"d": np.arange(N) % 2, "x": _RNG.normal(size=N), "c": np.arange(N) // 12}
DATA["w"] = _RNG.uniform(0.5, 2, N)
DATA["y"] = 10 + 3 * DATA["d"] + DATA["x"] + (1 + 0.5 * DATA["d"]) * _RNG.normal(size=N)
GAP = "[q90]d - [q10]d"
METHODS = {
    "fit": {"method": "fit"},
    "wild_bootstrap": {"method": "wild_bootstrap", "draws": 299},
    "subsampling": {"method": "subsampling", "sampling": "pairs", "draws": 299},
}


def run(method="fit", data=DATA, **fields):
    spec = {"formula": "y ~ d + x", "quantiles": [0.1, 0.5, 0.9], "seed": 1} | METHODS[method]
    return quantinfer.run(data, spec | fields, progress=False)


def column(result, term, field="estimate"):
    return np.array([getattr(row, field) for row in result.estimates if row.term == term], float)


def test_the_sandwich_test_of_a_gap_is_quantregs(tmp_path):
    # With 597 rows in each arm, each fit is unique.
    data = pd.DataFrame(DATA)[6:]
    data.to_csv(tmp_path / "data.csv")
    script = """
    fits <- rq(y ~ d + x, c(0.1, 0.9), data = read.csv(commandArgs(TRUE)[1]))
    cat(toJSON(c(diff(coef(fits)["d", ]), anova(fits, joint = FALSE)$table$Tn[1]), digits = NA))
    """
    gap, statistic = json.loads(run_r(script, tmp_path / "data.csv"))
    result = run(data=data, restrictions=GAP, standard_errors="nid")
    (row,) = (row for row in result.estimates if row.term == GAP)
    assert (row.quantile, row.estimate) == (None, pytest.approx(gap))
    assert (row.estimate / row.std_error) ** 2 == pytest.approx(statistic, rel=1e-4)
    assert [test.hypothesis for test in result.tests] == [f"{GAP} = 0"]
    assert result.tests[0].statistic ** 2 == pytest.approx(statistic, rel=1e-4)


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
def test_a_gap_is_that_of_the_kept_draws(method):
    result = run(method, restrictions="[q90]d = [q10]d + 1", cluster="c", keep_draws=True)
    draws = result.to_frame("draws").query("term == 'd'")
    gaps = draws.pivot(index="draw", columns="quantile", values="estimate") @ [-1, 0, 1]
    (row,) = (row for row in result.estimates if row.term == GAP)
    assert row.estimate == pytest.approx(column(result, "d") @ [-1, 0, 1])
    assert row.std_error == pytest.approx(gaps.std(), rel=0.01)
    beyond = np.count_nonzero(abs(gaps - row.estimate) >= abs(row.estimate - 1))
    assert result.tests[0].p_value == pytest.approx((1 + beyond) / 300, abs=0.005)
    assert result.tests[0].hypothesis == f"{GAP} = 1"
    assert GAP in str(result)
    assert GAP in str(quantinfer.table(result))


def test_equal_slopes_written_out_are_the_test_of_a_constant_effect():
    chained = run(restrictions="[q10]d = [q50]d = [q90]d", cluster="c", estimator="rif")
    constant = run(hypothesis="constant_effect", target="d", cluster="c", estimator="rif")
    assert chained.tests[0].p_value == pytest.approx(constant.tests[0].p_value)
    assert len(chained.tests) == 3


def test_weights_of_two_signs_are_a_gap_only_if_asked():
    weights = {"terms": {"d": [-1, 1]}}
    apart = run(restrictions=[weights], quantiles=[0.1, 0.9])
    assert "weights_by_quantile" in {notice.code for notice in apart.warnings}
    assert "no difference between quantiles" in apart.verdict
    summed = run(restrictions=[weights | {"across_quantiles": True}], quantiles=[0.1, 0.9])
    assert summed.tests == run(restrictions=GAP, quantiles=[0.1, 0.9]).tests
    assert not summed.warnings


def test_a_typed_gap_is_not_read_as_json():
    assert read_spec({"method": "fit"}, {"restrictions": [GAP]})["restrictions"] == [GAP]


@pytest.mark.parametrize("method", ["fit", "wild_bootstrap"])
def test_check_makes_the_gap_true(method):
    fields = {"check": True, "check_replications": 25, "quantiles": [0.1, 0.9]}
    result = run(method, restrictions=GAP, **fields | ({} if method == "fit" else {"draws": 39}))
    assert result.tests[0].reject
    assert result.level_check.replications == 25
    assert result.level_check.rejection_rate <= 0.2


def test_subgroups_are_compared_in_their_gaps():
    result = run("wild_bootstrap", DATA | {"s": DATA["c"] % 2}, restrictions=GAP, subgroups="s")
    assert result.tests[0].reject
    assert [test.reject for test in result.tests if test.name == "equal_subgroups"] == [False]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"restrictions": "[q75]d - [q10]d"}, "Add it to `quantiles`"),
        ({"restrictions": "[q90]d - d"}, "a percentile too"),
        ({"restrictions": "[q10=q90]d"}, "one percentile before each term"),
        ({"restrictions": [GAP, "x"]}, "separate jobs"),
        ({"restrictions": [GAP, "[q10]d = [q90]d"]}, "follows from the others"),
        ({"restrictions": [{"terms": {"d": [-1, 0, 1]}}]}, "across_quantiles"),
        ({"restrictions": GAP, "standard_errors": "rank"}, "rank gives none"),
        ({"restrictions": GAP, "hypothesis": "constant_effect"}, "one number"),
        ({"target": GAP}, "in `restrictions`"),
        ({"measures": "gini"}, "estimator rif"),
        ({"relative": True, "target": "x"}, "two values"),
        ({"relative": True, "restrictions": "d - x"}, "leave restrictions"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_remedy(fields, words):
    with pytest.raises(InputError) as raised:
        run(**fields)
    assert words in raised.value.message


@pytest.mark.parametrize(
    ("method", "options"),
    [(method, {}) for method in METHODS]
    + [(method, {"estimator": "reweighted"}) for method in ("fit", "subsampling")],
)
def test_a_relative_effect_has_the_error_of_a_ratio_of_two_arms_quantiles(method, options):
    """Where the effect is large, an error of the wrong sign in the divisor would show."""
    y, rng = np.where(DATA["d"], DATA["y"] + 30, DATA["y"]), np.random.default_rng(1)
    result = run(method, DATA | {"y": y}, formula="y ~ d", relative=True, quantiles=0.5, **options)

    def ratios(rows):
        control, treated = (
            np.quantile(y[arm::2][rows], 0.5, 1, method="inverted_cdf") for arm in (0, 1)
        )
        return treated / control - 1

    assert column(result, "d / control") == pytest.approx(ratios(np.arange(600)[None]))
    error = ratios(rng.integers(0, 600, (2000, 600))).std()
    assert column(result, "d / control", "std_error") == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_no_effect_is_relative_to_a_control_quantile_that_may_be_zero(method):
    result = run(method, DATA | {"y": DATA["y"] - 10}, relative=True, cluster="c")
    assert np.isnan(column(result, "d / control")).tolist() == [True, True, False]
    assert "no_relative_effect" in {notice.code for notice in result.warnings}


MEASURES = {"estimator": "rif", "measures": ["mean", "variance", "gini", "q75-q25"], "weights": "w"}


def test_measures_are_least_squares_of_their_influence_functions():
    result, y, w = run(quantiles=[0.25, 0.75], **MEASURES), DATA["y"], DATA["w"] / DATA["w"].sum()
    distances = np.abs(y[:, None] - y) @ w
    gini = w @ distances / (2 * w @ y)
    outcomes = np.column_stack([y, (y - w @ y) ** 2, (distances - gini * y) / (w @ y)])
    x = np.column_stack([np.ones(N), DATA["d"], DATA["x"]])
    expected = np.linalg.solve(x.T * w @ x, x.T * w @ outcomes)[1]
    lower, upper, *found = column(result, "d")
    assert found == pytest.approx([*expected, upper - lower])
    assert [test.measure for test in result.tests] == [None, None, *MEASURES["measures"]]


@pytest.mark.parametrize("name", ["mean", "variance", "gini"])
@pytest.mark.parametrize("formula", ["y ~ d + x", "log(y) ~ d + x | c"])
def test_a_measures_influence_is_the_derivative_in_each_rows_weight(name, formula):
    spec = parse_spec({"method": "fit", "formula": formula} | MEASURES)
    design = pooled_design(spec, table_from_arrays(DATA), Limits())[0]
    regressions, steps = MeasureRegressions(design, [parse_measure(name)]), 1e-3 * np.eye(N)[::97]
    slopes = (regressions.reweighted(1 + steps) - regressions.reweighted(1 - steps))[:, 0] / 2e-3
    assert regressions.influence(parse_measure(name)).T[::97] == pytest.approx(slopes, abs=1e-8)


def test_the_errors_of_measures_agree_between_scores_and_resamples():
    options = MEASURES | {"cluster": "c", "restrictions": "d - x", "quantiles": 0.5}
    analytic, drawn = run(**options), run("subsampling", **options)
    for term in ("d", "d - x"):
        assert column(drawn, term) == pytest.approx(column(analytic, term))
        errors = column(analytic, term, "std_error")
        assert column(drawn, term, "std_error") == pytest.approx(errors, rel=0.15)
    assert drawn.tests[-1].hypothesis == "d - x = 0 for the 75-25 gap"
    assert "75-25 gap" in str(quantinfer.table([analytic, drawn]))


@pytest.mark.parametrize("method", ["fit", "subsampling"])
def test_sparse_fixed_effects_give_the_same_measures_and_ratios(method, monkeypatch):
    data = DATA | {"e": np.arange(N) // 2 % 7}
    options = MEASURES | {"formula": "y ~ d + x | c + e", "relative": True, "quantiles": 0.5}
    options |= {} if method == "fit" else {"draws": 9}
    dense = run(method, data, **options)
    monkeypatch.setattr(building, "SPARSE_CELLS", 0)
    sparse = run(method, data, **options)
    for term in ("d", "d / control"):
        for field in ("estimate", "std_error"):
            assert column(sparse, term, field) == pytest.approx(
                column(dense, term, field), rel=1e-4
            )
