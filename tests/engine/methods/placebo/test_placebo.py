import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import linprog

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data import read_table
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.methods.placebo import algorithm as placebo
from tests.engine.cases import clustered_columns
from tests.engine.inference.few_clusters import reference
from tests.engine.inference.few_clusters.reference import codes, curves_of, supplied
from tests.requirements import run_r, shared_data

ALTERNATIVES = ["two_sided", "greater", "less"]


def run(data, step=None, **fields):
    return reference.run("placebo", data, step, **{"treatment": "treated", **fields})


def refusal(data, **fields):
    with pytest.raises(InputError) as caught:
        reference.submit("placebo", data, **{"treatment": "treated", **fields})
    return caught.value


def run_supplied(values, treated, **fields):
    data = {"cluster": range(len(values)), "b": values, "treated": treated}
    return run(data, estimate_column="b", **fields)


def named(result, name):
    return next(test for test in result.tests if test.name == name)


def microdata(clusters=8, size=40):
    rng = np.random.default_rng(1)
    data = clustered_columns(clusters, size)
    data["w"] = rng.uniform(0.5, 2, clusters * size)
    data["yes"] = (data["y"] + rng.normal(size=clusters * size) > 0).astype(int)
    data["person"] = np.arange(clusters * size) // 4
    data["season"] = rng.integers(0, 3, clusters * size)
    data["match"] = (data["cluster"] + 1) // 2
    return {name: column[4:] for name, column in data.items()}


def wls(x, y, w):
    return np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w))[0]


def dummies(column):
    return (column[:, None] == np.unique(column)).astype(float)


def test_dal_bo_frechette():
    table = read_table(shared_data("dalbo_frechette_2011.csv"), None, reference.LIMITS)
    contrasts = [
        ("delta == 0.5 and r <= 40", "r == 40", 0.10),
        ("delta == 0.5 and r >= 40", "r == 48", 0.05),
        ("delta == 0.75 and r <= 40", "r == 40", 0.05),
        ("delta == 0.75 and r >= 40", "r == 48", 0.15),
        ("r == 32", "delta == 0.75", 0.10),
        ("r == 40", "delta == 0.75", 0.05),
        ("r == 48", "delta == 0.75", 0.05),
    ]
    fields = {"formula": "coop ~ 1", "cluster": "date", "estimator": "probit"}
    for where, treatment, p_value in contrasts:
        (test,) = run(
            table, where=where, treatment=treatment, alternative="greater", **fields
        ).tests
        assert (test.p_value, test.reject) == (p_value, p_value == 0.05)


@pytest.mark.parametrize(("n_treated", "n_control"), [(4, 4), (2, 6), (6, 3)])
@pytest.mark.parametrize("adjust", [None, True, False])
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_matches_enumeration(n_treated, n_control, adjust, alternative):
    rng = np.random.default_rng(2)
    treated = rng.permutation(n_treated + n_control) < n_treated
    values = rng.normal(treated, 1 + treated)
    values[1] = values[0]
    fields = {"adjust": adjust, "alternative": alternative, "null": 0.4, "alpha": 0.15}
    result = run_supplied(values, treated, **fields)
    adjusted = n_treated != n_control if adjust is None else adjust
    assert result.details["adjusted"] == adjusted

    def p_value(effect):
        return reference.p_placebo(values - effect * treated, treated, adjusted, alternative)

    (test,), (row,) = result.tests, result.estimates
    assert test.p_value == p_value(0.4)
    sign = 1 if result.details["direction"] == "greater" else -1
    statistics = reference.placebo_statistics(sign * (values - 0.4 * treated), treated, adjusted)
    rank = math.ceil(len(statistics) * (1 - 0.15 / (1 + (alternative == "two_sided"))))
    assert test.statistic == pytest.approx(statistics[0])
    assert test.critical_value == pytest.approx(sorted(statistics)[rank - 1])
    reference.assert_inverts(p_value, row.ci_lower, row.ci_upper, alternative, 0.15)


def test_adjusted_interval_holds_every_accepted_effect():
    """The adjusted p-value need not be monotone, so the first rejection is not the end."""
    rng, treated, holes = np.random.default_rng(3), np.arange(12) < 2, 0
    grid = np.linspace(-12, 12, 4801)
    masks = [np.isin(range(12), chosen) for chosen in itertools.combinations(range(12), 2)]

    def welch(ones, zeros):
        variance = ones.var(axis=0, ddof=1) / 2 + zeros.var(axis=0, ddof=1) / 10
        return (ones.mean(axis=0) - zeros.mean(axis=0)) / np.sqrt(variance)

    for _ in range(12):
        values = rng.normal(0, np.exp(rng.normal(size=12) / 2))
        shifted = values[:, None] - grid * treated[:, None]
        t = np.array([welch(shifted[mask], shifted[~mask]) for mask in masks])
        for alpha in (0.02, 0.04, 0.05, 0.1):
            accepted = grid[(t >= t[0]).mean(axis=0) > alpha]
            (row,) = run_supplied(values, treated, alternative="greater", alpha=alpha).estimates
            assert max(row.ci_lower, -12) == pytest.approx(accepted[0], abs=0.005)
            holes += np.diff(accepted).max() > 0.006
    assert holes > 0


def test_sampled_assignments():
    rng, treated = np.random.default_rng(4), np.arange(16) % 3 == 0
    values = rng.normal(0.5 * treated)
    exact = run_supplied(values, treated, alternative="greater")
    sampled = run_supplied(values, treated, alternative="greater", draws=3999)
    p_value = exact.tests[0].p_value
    assert abs(sampled.tests[0].p_value - p_value) < 4 * np.sqrt(p_value * (1 - p_value) / 4000)
    assert (exact.details["assignments"], sampled.details["assignments"]) == (8008, 4000)
    lower = sampled.estimates[0].ci_lower
    for null, reject in ((lower - 1e-6, True), (lower + 1e-6, False)):
        fields = {"alternative": "greater", "draws": 3999, "null": null, "intervals": False}
        assert run_supplied(values, treated, **fields).tests[0].reject == reject


def test_randomized_test_is_exact():
    values = np.array([0, 0, 1, 2, 2, 5.0])
    chances = [
        run_supplied(values, np.isin(range(6), chosen), alpha=0.17).details[
            "randomized_rejection_probability"
        ]
        for chosen in itertools.combinations(range(6), 3)
    ]
    assert np.mean(chances) == pytest.approx(0.17)


@pytest.mark.parametrize("adjust", [True, False])
def test_several_quantiles(adjust):
    curves, treated = np.random.default_rng(5).normal(size=(7, 3)), np.arange(7) < 3
    data, fields = supplied(curves, treated=treated)
    joint, *pointwise = run(data, adjust=adjust, alternative="greater", **fields).tests
    columns = [reference.placebo_statistics(column, treated, adjust) for column in curves.T]
    assert joint.p_value == reference.share_as_large(np.max(columns, axis=0))
    assert [test.p_value for test in pointwise] == list(map(reference.share_as_large, columns))
    assert [test.quantile for test in (joint, *pointwise)] == [None, 0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("n_treated", "adjust", "width", "warned"),
    [
        (4, None, 3, False),
        (4, True, 3, True),
        (3, None, 3, True),
        (3, False, 3, True),
        (3, None, 1, False),
    ],
)
def test_joint_test_warns_where_its_level_is_in_doubt(n_treated, adjust, width, warned):
    curves = np.random.default_rng(6).normal(size=(8, width))
    data, fields = supplied(curves, treated=np.arange(8) < n_treated)
    assert ("joint_test_approximate" in codes(run(data, adjust=adjust, **fields))) == warned


@pytest.mark.parametrize("value", [0, 1])
def test_dummy_that_is_constant_in_one_cluster(value):
    """Which of its levels is coded 0 must not decide whether the cluster has an estimate."""
    data = microdata()
    data["d"] = np.where(data["cluster"] == 3, value, data["d"])
    error = refusal(data, formula="y ~ x + d")
    assert "in cluster '3'." in error.message
    assert "('d')" in error.message
    assert run(data, formula="y ~ x + d", drop_unidentified=True).n_clusters == 7


@pytest.mark.parametrize(
    ("fields", "columns", "term"),
    [
        ({"formula": "y ~ treated + x"}, ["one", "centered"], "treated"),
        ({"formula": "y ~ x"}, ["one", "centered"], "treated"),
        ({"formula": "y ~ x", "center_controls": False}, ["one", "x"], "treated"),
        ({"formula": "y ~ treated * x"}, ["one", "centered"], "treated"),
        ({"formula": "y ~ x + I(1 - treated):x"}, ["one", "centered"], "treated"),
        ({"formula": "y ~ treated * x", "target": "treated:x"}, ["x", "one"], "treated:x"),
        ({"formula": "y ~ x", "target": "x"}, ["x", "one"], "treated:x"),
        ({"formula": "y ~ treated * d + x", "post": "d"}, ["d", "one", "x"], "treated:d"),
        ({"formula": "y ~ x | person", "post": "d"}, ["d", "x", "persons"], "treated:d"),
    ],
)
def test_least_squares(fields, columns, term):
    data = microdata()
    result = run(data, weights="w", **fields)
    data["one"], data["persons"] = np.ones(data["y"].size), dummies(data["person"])
    data["centered"] = data["x"] - np.average(data["x"], weights=data["w"])
    x = np.column_stack([data[name] for name in columns])
    each = dummies(data["cluster"]).T == 1
    expected = [wls(x[rows], data["y"][rows], data["w"][rows])[:1] for rows in each]
    np.testing.assert_allclose(curves_of(result), expected, rtol=1e-9)
    assert (result.estimates[0].term, result.quantiles) == (term, [])


def test_quantile_regression():
    data = microdata()
    fields = {"formula": "y ~ treated + x + w", "quantiles": [0.33, 0.71]}
    result = run(data, 3, comparisons="canay_romano_shaikh", pair="match", **fields)
    controls = [data[name] - data[name].mean() for name in ("x", "w")]
    x = np.column_stack([np.ones(data["y"].size), *controls, data["treated"]])
    for got, ids, columns in (
        (result.details["clusters"], "cluster", [0, 1, 2]),
        (result.details["canay_romano_shaikh"]["pairs"], "match", [3, 0, 1, 2]),
    ):
        expected = [
            reference.quantile_regression(x[rows][:, columns], data["y"][rows], quantile)[0]
            for rows in dummies(data[ids]).T == 1
            for quantile in (0.33, 0.71)
        ]
        np.testing.assert_allclose([row["estimate"] for row in got], expected, rtol=1e-8)
    (batched,) = placebo.prepare_many(
        [reference.submit("placebo", data, treatment="treated", **fields)]
    )
    np.testing.assert_allclose(batched.values, curves_of(result))


def test_probit_and_logit_match_r(tmp_path):
    data = microdata()
    data["x"] = 50 + 10 * data["x"]
    pd.DataFrame(data).to_csv(tmp_path / "data.csv")
    script = """
        data <- read.csv(commandArgs(TRUE)[1])
        each <- function(formula, ids, link, term) unname(sapply(split(data, data[[ids]]),
            function(part) coef(glm(formula, quasibinomial(link), part, weights = w,
                control = list(epsilon = 1e-15, maxit = 200)))[[term]]))
        cat(toJSON(sapply(c("probit", "logit"), simplify = FALSE, function(link) list(
            each(yes ~ x + d, "cluster", link, 1), each(yes ~ x + d, "cluster", link, "d"),
            each(yes ~ x + d + treated, "match", link, "treated"))), digits = NA))
    """
    for link, (levels, slopes, pairs) in json.loads(run_r(script, tmp_path / "data.csv")).items():
        fields = {"formula": "yes ~ x + d", "weights": "w", "estimator": link}
        fields["center_controls"] = False
        result = run(data, comparisons="canay_romano_shaikh", pair="match", **fields)
        np.testing.assert_allclose(curves_of(result)[:, 0], levels, atol=1e-5)
        got = [row["estimate"] for row in result.details["canay_romano_shaikh"]["pairs"]]
        np.testing.assert_allclose(got, pairs, atol=1e-6)
        assert "controls_far_from_zero" in codes(result)
        np.testing.assert_allclose(
            curves_of(run(data, post="d", **fields))[:, 0], slopes, atol=1e-6
        )


@pytest.mark.parametrize(("link", "inverse"), [("probit", special.ndtri), ("logit", special.logit)])
def test_binary_constant(link, inverse):
    data = microdata()
    result = run(data, formula="yes ~ 1", estimator=link)
    shares = pd.Series(data["yes"]).groupby(data["cluster"]).mean()
    np.testing.assert_allclose(curves_of(result)[:, 0], inverse(shares), atol=1e-12)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_separation_is_found_exactly(link):
    """Without separation, positive weights balance the rows with y = 1 against those with y = 0."""
    data = clustered_columns(60, 10)
    data["yes"] = (data["y"] > 0).astype(int)
    signed = np.column_stack([np.ones(600), data["x"], data["d"]]) * (2 * data["yes"] - 1)[:, None]
    overlapping = {
        str(k + 1)
        for k, rows in enumerate(signed.reshape(60, 10, 3))
        if linprog(np.zeros(10), A_eq=rows.T, b_eq=np.zeros(3), bounds=(1, None)).success
    }
    assert 10 < len(overlapping) < 50
    fields = {"formula": "yes ~ x + d", "estimator": link, "draws": 99}
    assert refusal(data, **fields).code == "separation"
    result = run(data, drop_unidentified=True, **fields)
    assert {row["cluster"] for row in result.details["clusters"]} == overlapping


def test_constant_outcome_names_the_cluster():
    data = microdata()
    data["yes"][data["cluster"] == 5] = 0
    error = refusal(data, formula="yes ~ 1", estimator="probit")
    assert error.code == "separation"
    assert "cluster '5'" in error.message


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("effects", [None, "cluster", "person", "season"])
def test_comparisons_match_loops(alternative, effects):
    data = microdata()
    fields = {"formula": "y ~ x"}
    target, controls = data["treated"], [np.ones(data["y"].size), data["x"]]
    if effects:
        fields = {"formula": "y ~ x" + (effects != "cluster") * f" | {effects}", "post": "d"}
        target = data["treated"] * data["d"]
        controls += [data["d"], dummies(data["cluster"]), dummies(data[effects])]
    names = ["ibragimov_muller", "canay_romano_shaikh", "wild_cluster_bootstrap", "cluster_t"]
    fields |= {"comparisons": names, "pair": "match", "bootstrap_draws": 99, "null": 0.1}
    result = run(data, weights="w", alternative=alternative, **fields)
    assert [test.name for test in result.tests] == ["placebo", *names]

    def t_p_value(statistic, freedom):
        return reference.sided(lambda t: stats.t.sf(t, freedom), statistic, alternative)

    values = curves_of(result)[:, 0]
    welch = stats.ttest_ind(values[::2] - 0.1, values[1::2], equal_var=False).statistic
    assert named(result, "ibragimov_muller").p_value == pytest.approx(t_p_value(welch, 3))

    root = np.sqrt(data["w"])
    x, y = np.column_stack([target, *controls]) * root[:, None], (data["y"] - 0.1 * target) * root
    gaps = np.array([np.linalg.lstsq(x[r], y[r])[0][0] for r in dummies(data["match"]).T == 1])

    def signed(gaps):
        flipped = [gaps * signs for signs in itertools.product((1, -1), repeat=4)]
        return [each.mean() / np.linalg.norm(each - each.mean()) for each in flipped]

    crs = named(result, "canay_romano_shaikh")
    expected = reference.sided(lambda v: reference.share_as_large(signed(v)), gaps, alternative)
    assert crs.p_value == expected
    assert abs(crs.statistic) == pytest.approx(abs(signed(gaps)[0]))

    inverse, members = np.linalg.pinv(x), dummies(data["cluster"])
    correction = (y.size - 1) * 8 / ((y.size - np.linalg.matrix_rank(x)) * 7)

    def t_statistic(y):
        scores = (inverse[0] * (y - x @ (inverse @ y))) @ members
        return inverse[0] @ y / np.sqrt(correction * scores @ scores)

    assert named(result, "cluster_t").p_value == pytest.approx(t_p_value(t_statistic(y), 7))
    fitted = x[:, 1:] @ np.linalg.lstsq(x[:, 1:], y)[0]
    draws = [np.ones(8), *multipliers("webb", 0, 0, 99, 8)]
    turn = {"two_sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    statistics = turn([t_statistic(fitted + (members @ v) * (y - fitted)) for v in draws])
    assert named(result, "wild_cluster_bootstrap").p_value == reference.share_as_large(statistics)


def test_random_pairs_follow_the_seed():
    treated, values = np.arange(12) % 2 == 0, np.arange(12.0) ** 2

    def pairs(seed):
        result = run_supplied(values, treated, comparisons="canay_romano_shaikh", seed=seed)
        return result.details["canay_romano_shaikh"]["pairs"]

    assert pairs(1) == pairs(1) != pairs(2)
    assert sorted(int(row["control"]) for row in pairs(1)) == list(range(1, 12, 2))
    for row in pairs(1):
        assert row["estimate"] == int(row["cluster"]) ** 2 - int(row["control"]) ** 2


def test_one_treated_cluster():
    result = run_supplied(np.arange(25.0), np.arange(25) == 24, alternative="greater")
    assert result.tests[0].p_value == 1 / 25
    assert codes(result) == {"adjustment_unavailable"}
    assert not result.details["adjusted"]


def test_one_cluster_a_side_is_not_taken_for_ties():
    assert codes(run_supplied([1.0, 2.0], [True, False])) == {"level_unreachable"}


def test_too_few_clusters_for_the_level():
    result = run_supplied(np.arange(6.0), np.arange(6) > 2)
    assert result.tests[0].p_value == result.details["smallest_p_value"] == 0.1
    assert (result.estimates[0].ci_lower, result.tests[0].critical_value) == (None, None)
    assert "one-sided" in result.warnings[0].message


@pytest.mark.parametrize("effect", [0, 0.3])
@pytest.mark.parametrize("adjust", [True, False])
def test_estimates_that_do_not_vary(effect, adjust):
    data = microdata()
    data["y"] = 0.1 + effect * data["treated"]
    names = ["ibragimov_muller", "canay_romano_shaikh", "wild_cluster_bootstrap", "cluster_t"]
    result = run(data, formula="y ~ x", adjust=adjust, comparisons=names)
    assert result.tests[0].p_value == (2 / 70 if effect else 1)
    assert [test.name for test in result.tests] == ["placebo", "canay_romano_shaikh"]
    assert {"tied_outcome", "zero_variance"} <= codes(result)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_variances_out_of_range_are_refused(unit):
    with pytest.raises(InputError, match="Rescale"):
        run_supplied(unit * np.arange(7), np.arange(7) < 3)


def test_mostly_zeros():
    data = microdata()
    data["y"] = np.where(np.arange(data["y"].size) % 8 == 0, np.abs(data["y"]), 0)
    result = run(data, formula="y ~ 1", quantiles=[0.5, 0.95], adjust=True)
    assert result.tests[1].p_value == 1
    assert result.estimates[1].ci_lower < result.estimates[1].ci_upper
    assert "at quantile 0.5," in result.warnings[0].message


@pytest.mark.parametrize(
    ("fields", "code", "text"),
    [
        ({"treatment": "d"}, "treatment_varies_within_cluster", "clusters '1', '2'"),
        ({"formula": "y ~ x + match"}, "unidentified_target", "within a cluster ('match')"),
        ({"formula": "y ~ x | d", "post": "d"}, "unidentified_target", "period effects"),
        ({"formula": "y ~ d + C(period)", "post": "d"}, "unidentified_target", "collinear"),
        ({"post": "season"}, "invalid_post", "1 after"),
        ({"estimator": "logit"}, "outcome_not_binary", "0 or 1"),
        ({"treatment": "cluster == 1", "adjust": True}, "too_few_clusters", "two clusters"),
        (
            {"treatment": "cluster == 1", "comparisons": "ibragimov_muller"},
            "too_few_clusters",
            "two clusters",
        ),
        (
            {"treatment": "cluster < 4", "comparisons": "canay_romano_shaikh"},
            "invalid_pairs",
            "3 treated and 5 control",
        ),
        ({"estimator": "least_squares", "quantiles": 0.5}, "invalid_spec", "no quantiles"),
        ({"estimator": "probit", "comparisons": "cluster_t"}, "invalid_spec", "linear"),
        ({"estimator": "difference_in_differences"}, "invalid_spec", "`post`"),
    ],
)
def test_refusals(fields, code, text):
    data = microdata()
    data["period"] = data["season"] + 3 * data["d"]
    error = refusal(data, **{"formula": "y ~ x", **fields})
    assert error.code == code
    assert text in error.message


@pytest.mark.parametrize("fields", [{}, {"quantiles": 0.5}, {"post": "d"}])
def test_recorded_spec_repeats_the_job(fields):
    result = run(microdata(), formula="y ~ 1", **fields)
    recorded = {name: value for name, value in result.provenance.spec.items() if name != "method"}
    again = run(microdata(), **recorded)
    assert again.tests == result.tests
