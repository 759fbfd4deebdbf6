"""Decompositions, against published figures and against each estimator written out slowly."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import expit
from scipy.stats import norm

import quantinfer
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.measures import parse_measure
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.inference.measures import Summaries
from quantinfer.engine.methods.decomposition import algorithm
from quantinfer.engine.methods.decomposition.quantile_regression import pooled
from tests.requirements import run_r, shared_data

TAUS, MEASURES = [0.25, 0.5, 0.75], ["mean", "variance", "gini", "q90-q10"]
ESTIMATORS = ["reweighted", "quantile_regression", "rif"]
SPEC = {"method": "decomposition", "formula": "y ~ x + f", "group": "g", "quantiles": TAUS}


def sample(n=240, seed=0, shift=0.4):
    rng, g = np.random.default_rng(seed), np.arange(n) % 2
    x, f = rng.normal(size=n) + shift * g, rng.choice(["a", "b", "c"], n)
    y = 12 + 0.5 * x + (f == "b") + g + rng.normal(size=n)
    return {"y": y, "x": x, "f": f, "g": g, "w": rng.uniform(0.5, 2, n), "c": np.arange(n) // 6}


DATA = sample()


def run(data=DATA, **fields):
    return quantinfer.run(data, SPEC | {"draws": 39, "seed": 1} | fields, progress=False)


def column(result, term, field="estimate"):
    return np.array([getattr(row, field) for row in result.estimates if row.term == term], float)


def codes(result):
    return {notice.code for notice in result.warnings}


def quantile(y, w, tau):
    return np.quantile(y, tau, weights=w, method="inverted_cdf")


def gini(y, w):
    return np.abs(y[:, None] - y) @ w @ w / (2 * w.sum() * (w @ y))


def described(y, w):
    mean, gap = np.average(y, weights=w), quantile(y, w, 0.9) - quantile(y, w, 0.1)
    variance = np.average((y - mean) ** 2, weights=w)
    return np.array([*quantile(y, w, TAUS), mean, variance, gini(y, w), gap])


def slow_reweighted(x, y, g, w):
    def loss(b):
        return w @ (np.logaddexp(0, x @ b) - g * (x @ b)), x.T @ (w * (expit(x @ b) - g))

    odds = np.exp(x @ minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-12).x)
    return [described(y[rows], own[rows]) for rows, own in ((~g, w), (~g, w * odds), (g, w))]


def slow_quantile_regression(x, y, g, w):
    def fits(rows):
        a, own = x[rows], w[rows]
        bounds = np.column_stack([0 * own, own])
        duals = (
            linprog(-y[rows], A_eq=a.T, b_eq=(1 - tau) * own @ a, bounds=bounds)
            for tau in (np.arange(10) + 0.5) / 10
        )
        return -np.array([dual.eqlin.marginals for dual in duals])

    lower, higher = fits(~g), fits(g)
    pairs = ((lower, ~g), (lower, g), (higher, g))
    return [described((x[rows] @ b.T).ravel(), w[rows].repeat(10)) for b, rows in pairs]


def slow_rif(x, y, g, w):
    def fit(rows):
        a, own, values = x[rows], w[rows] / w[rows].sum(), y[rows]

        def of_quantile(tau):
            q = quantile(values, own, tau)
            return q + (tau - (values <= q)) / (own @ norm.pdf(values, q, 0.4))

        # The Gini's influence is its derivative toward a point mass.
        steps = 1e-5 * (np.eye(own.size) - own)
        slopes = np.array([gini(values, own + s) - gini(values, own - s) for s in steps]) / 2e-5
        outcomes = [*map(of_quantile, TAUS), values, (values - own @ values) ** 2]
        outcomes += [gini(values, own) + slopes, of_quantile(0.9) - of_quantile(0.1)]
        return own @ a, np.linalg.solve(a.T * own @ a, a.T * own @ np.transpose(outcomes))

    (m0, b0), (m1, b1) = fit(~g), fit(g)
    composition, structure = (m1 - m0)[:, None] * b0, m1[:, None] * (b1 - b0)
    parts = [[own[1], own[2:].sum(axis=0), own[0]] for own in (composition, structure)]
    return [m0 @ b0, m1 @ b0, m1 @ b1, *parts[0], *parts[1]]


@pytest.mark.parametrize(
    ("slow", "options"),
    [
        (slow_reweighted, {"estimator": "reweighted"}),
        (slow_quantile_regression, {"estimator": "quantile_regression", "regressions": 10}),
        (slow_rif, {"estimator": "rif", "density_bandwidth": 0.4}),
    ],
)
def test_the_estimate_and_a_draw_are_those_of_a_slow_implementation(slow, options):
    spec = parse_spec(SPEC | options | {"measures": MEASURES, "weights": "w", "cluster": "c"})
    spec.seed = 3
    inputs = algorithm.build(spec, table_from_arrays(DATA), Limits())
    prepared = algorithm.prepare(inputs)
    x = np.column_stack([np.ones(240), DATA["x"], DATA["f"] == "b", DATA["f"] == "c"])
    factors = algorithm.unit_weights(inputs, 2, 3)[0, DATA["c"]]
    drawn = algorithm.chunk(prepared, 0, 4)["summaries"][2]
    for found, weights in ((prepared.summaries, DATA["w"]), (drawn, DATA["w"] * factors)):
        expected = np.transpose(slow(x, DATA["y"], DATA["g"] == 1, weights))
        assert found == pytest.approx(expected, abs=1e-6)


def test_the_rise_in_mens_wage_inequality():
    """Figures of an independent script. R's ddecompose has the same, but interpolates quantiles."""
    result = run(
        pd.read_parquet(shared_data("men8305.parquet")),
        formula="log(wage) ~ union * (education + experience) + education * experience",
        group="year",
        weights="weights",
        quantiles=[0.1, 0.5, 0.9],
        measures=MEASURES[:3],
        draws=499,
    )
    total = [0.06344, 0.00404, 0.17431, 0.06205, 0.06211, 0.04300]
    composition = [0.03432, 0.09504, 0.12266, 0.08059, 0.02350, 0.00711]
    assert column(result, "total") == pytest.approx(total, abs=5e-6)
    assert column(result, "composition") == pytest.approx(composition, abs=5e-6)
    # Both sets of standard errors come from random draws.
    errors = [0.0059, 0.0069, 0.0073, 0.0044, 0.0022, 0.0011]
    assert column(result, "composition", "std_error") == pytest.approx(errors, rel=0.2)
    assert result.details.gini_of == "wage"


def test_engels_households_with_more_equal_incomes():
    """Figures of an R script. The package Counterfactual, by another rule, is within 0.7."""
    engel = pd.DataFrame(json.loads(run_r("data(engel); cat(toJSON(engel, digits = NA))")))
    mean = engel.income.mean()
    both = pd.concat(
        [engel.assign(g=0), engel.assign(g=1, income=mean + 0.75 * (engel.income - mean))]
    )
    options = {"estimator": "quantile_regression", "quantiles": [0.1, 0.5, 0.9], "draws": 2}
    result = run(both, formula="foodexp ~ income", **options)
    assert column(result, "composition") == pytest.approx([55.834, 17.218, -77.754], abs=5e-4)


@pytest.mark.parametrize("kind", ["normal", "cauchy", "tied", "constant"])
def test_pooling_without_a_sort_is_exact(kind):
    rng = np.random.default_rng(0)
    x, fits, masses = (
        rng.normal(size=(700, 2)),
        rng.normal(size=(100, 2)),
        rng.exponential(size=700),
    )
    if kind == "cauchy":
        x = rng.standard_cauchy((700, 2)) ** 3
    elif kind != "normal":
        x, fits, masses = x.round(), fits.round() * (kind == "tied"), np.ones(700)
    measures = [parse_measure(name) for name in ("mean", "variance", "q90-q10")]
    wanted = Summaries([0.001, 0.3, 0.5, 0.999], measures, False)
    expected = wanted.of((x @ fits.T).ravel(), masses.repeat(100)[None])[0]
    assert pooled(fits, x, masses, wanted) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_other_reference_gives_the_mirror_image(estimator):
    options = {"estimator": estimator, "measures": ["variance"], "relative": True}
    higher, mirrored = run(reference=1, **options), run(DATA | {"g": -DATA["g"]}, **options)
    assert (higher.details.reference, higher.details.higher) == ("1", "1")
    assert column(higher, "total") == pytest.approx(column(run(**options), "total"))
    for term in {row.term for row in higher.estimates}:
        assert column(higher, term) == pytest.approx(-column(mirrored, term))
    own = [row.higher for row in higher.details.levels]
    assert column(higher, "total / reference") == pytest.approx(column(higher, "total") / own)


def test_parts_add_up_with_one_for_each_covariate():
    data = DATA | {"s": DATA["c"] % 3}
    result = run(data, formula="y ~ x + I(x^2) + f + x:f | s", estimator="rif", measures=["gini"])
    assert result.details.covariates == ["x", "f", "x:f", "s", "Intercept"]
    assert result.details.reference_levels == {"f": "a"}
    for effect in ("composition", "structure"):
        parts = {row.term for row in result.estimates if row.term.startswith(f"{effect}: ")}
        assert sum(column(result, part) for part in parts) == pytest.approx(column(result, effect))


def test_the_error_of_a_gap_in_means_is_the_clustered_one():
    result = run(formula="y ~ 1", cluster="c", measures="mean", draws=3999)
    gaps = DATA["y"].reshape(40, 3, 2).mean(axis=1) @ [-1, 1]
    error = gaps.std(ddof=1) / np.sqrt(40)
    (row,) = (row for row in result.estimates if (row.term, row.measure) == ("total", "mean"))
    assert (row.quantile, row.band_lower) == (None, None)
    assert row.std_error == pytest.approx(error, rel=0.03)
    assert row.ci_upper - row.estimate == pytest.approx(2.023 * error, rel=0.04)


def test_the_asked_test_comes_first_and_agrees_with_its_band():
    for seed in range(4):
        result = run(sample(seed=seed), target="composition", draws=99)
        low, high = (column(result, "composition", f"band_{end}") for end in ("lower", "upper"))
        assert result.tests[0].hypothesis == "composition = 0 at every quantile"
        assert result.tests[0].reject == ((low > 0) | (high < 0)).any()
    names = [(test.term, test.name) for test in run(hypothesis="constant_effect").tests]
    assert names[0] == ("structure", "constant_effect")
    assert len(set(names)) == 6


def test_a_category_keeps_its_declared_order():
    data = pd.DataFrame(DATA).assign(g=pd.Categorical.from_codes(DATA["g"], ["pre", "post"]))
    result = run(data)
    assert (result.details.lower, result.details.higher) == ("pre", "post")
    assert column(result, "total") == pytest.approx(column(run(), "total"))


ONLY_HIGHER = np.where((DATA["g"] == 1) & (DATA["c"] < 3), "z", DATA["f"])


@pytest.mark.parametrize(
    ("code", "words", "columns", "fields"),
    [
        ("invalid_group", "has 3", {}, {"group": "f", "formula": "y ~ x"}),
        ("group_among_covariates", "y ~ . - g", {}, {"formula": "y ~ x + g"}),
        ("invalid_spec", "neither group", {}, {"reference": "2"}),
        ("invalid_spec", "is `group`", {}, {"target": "g"}),
        ("invalid_spec", "option of the estimator rif", {}, {"density_bandwidth": 1}),
        ("single_cluster", "has one cluster", {"c": DATA["g"] * DATA["c"]}, {"cluster": "c"}),
        ("negative_outcome", "never negative", {"y": DATA["y"] - 12}, {"measures": "gini"}),
        ("intercept_needed", "intercept", {}, {"formula": "y ~ x - 1"}),
        ("no_target", "no covariates", {}, {"formula": "y ~ 1", "target": "composition"}),
        ("no_overlap", "120 rows", {"x": DATA["x"] + 20 * DATA["g"]}, {}),
        *(("no_overlap", "f[T.z]", {"f": ONLY_HIGHER}, {"estimator": e}) for e in ESTIMATORS),
    ],
)
def test_bad_input_is_refused_with_its_cause(code, words, columns, fields):
    with pytest.raises(InputError) as raised:
        run(DATA | columns, **fields)
    assert raised.value.code == code
    assert words in raised.value.message


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_level_that_only_the_reference_has_does_no_harm(estimator):
    first = np.char.replace(ONLY_HIGHER, "z", "0")
    result = run(DATA | {"f": first}, reference="higher", estimator=estimator)
    assert np.isfinite(column(result, "structure", "band_lower")).all()
    assert ("parts_not_identified" in codes(result)) == (estimator == "rif")


LARGE = sample(2000)
WIDER = LARGE["x"] * (1 + 0.5 * LARGE["g"])


@pytest.mark.parametrize(
    ("code", "columns", "fields"),
    [
        ("poor_overlap", sample(2000, shift=1.5), {}),
        ("poor_overlap", {"x": LARGE["x"] + 20 * LARGE["g"]}, {"estimator": "rif"}),
        ("few_clusters", {"c": LARGE["c"] % 12}, {}),
        ("few_treated_clusters", {"c": np.where(LARGE["g"], LARGE["c"] % 5, LARGE["c"])}, {}),
        ("unequal_clusters", {"c": np.minimum(LARGE["c"], 200)}, {}),
        ("small_sample", {}, {"measures": "q99.9-q50"}),
        (
            "tied_outcome",
            {"y": LARGE["y"].round()},
            {"estimator": "quantile_regression", "regressions": 10},
        ),
        ("mass_point", {"y": LARGE["y"].round()}, {"estimator": "rif"}),
        ("heavy_tails", {"y": np.exp(2 * LARGE["y"])}, {"measures": "variance"}),
        ("specification_error", {"x": WIDER, "y": LARGE["y"] + WIDER}, {}),
        ("specification_error", {"x": WIDER, "y": LARGE["y"] + WIDER}, {"estimator": "rif"}),
    ],
)
def test_a_doubt_is_given_for_its_cause_and_not_without(code, columns, fields):
    sound = run(
        LARGE, cluster="c", measures=MEASURES, estimator=fields.get("estimator", "reweighted")
    )
    assert not sound.warnings
    warnings = run(LARGE | columns, cluster="c", **fields).warnings
    assert doubts(notice for notice in warnings if notice.code == code)


def test_no_effect_is_relative_to_a_quantile_near_zero():
    result = run(DATA | {"y": DATA["y"] - 11.5}, relative=True, quantiles=[0.25, 0.9])
    assert np.isnan(column(result, "total / reference")).tolist() == [True, False]
    assert "no_relative_effect" in codes(result)


@pytest.mark.parametrize("target", ["total", "composition", "structure"])
def test_check_removes_the_effect_that_is_tested(target):
    data = sample(400, shift=0.6)
    data["y"] = data["y"] + data["x"]
    options = {"check": True, "check_replications": 30, "measures": "gini", "cluster": "c"}
    result = run(data, target=target, **options)
    assert result.tests[0].reject
    assert result.level_check.hypothesis == result.tests[0].hypothesis
    assert result.level_check.replications == 30
    assert result.level_check.rejection_rate < 0.2


def test_a_study_knows_a_measure_by_its_own_truth():
    process = {
        "name": "declared",
        "levels": {"g": 2, "i": 150},
        "columns": {"x": "normal()", "y": "x + 0.5 * g + normal()"},
        "truth": {"total": 0.5, "total[mean]": 0.5, "total[variance]": 0},
    }
    method = SPEC | {"formula": "y ~ x", "measures": ["mean", "variance"], "draws": 39}
    study = quantinfer.run(
        method="simulation",
        process=process,
        methods=[method],
        replications=20,
        seed=0,
        progress=False,
    )
    rows = {(row.term, row.quantile): row for row in study.details.accuracy}
    for place in [("total", 0.5), ("total[mean]", None), ("total[variance]", None)]:
        assert abs(rows[place].bias) < 4 * rows[place].bias_std_error
        assert rows[place].coverage >= 0.75


def test_outcomes_that_are_alike_share_their_draws_and_need_no_adjustment():
    data = DATA | {"z": 2 * DATA["y"]}
    alone = run(target="composition", draws=99).tests[0].p_value
    family = run(data, formula="c(y, z) ~ x + f", target="composition", draws=99)
    assert family.family.multiple_testing == "romano_wolf"
    assert [test.p_value for test in family.tests[:3]] == [alone] * 3
    assert "variance" in str(run(subgroups="f", formula="y ~ x", measures="variance")).lower()
