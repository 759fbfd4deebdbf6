from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.inference.multiple_testing import holm
from quantinfer.engine.jobs import job
from tests.engine.methods.permutation import reference

LIMITS = Limits()
# No sum of weights meets these, so every fit is unique and HiGHS must agree.
QUANTILES = [0.271, 0.443, 0.587, 0.731]
PAPER_GRID = [k / 20 for k in range(2, 19)]


def run(data, **fields):
    spec = {"method": "permutation", "formula": "y ~ d", "seed": 1} | fields
    return job.run(parse_spec(spec), table_from_arrays(data), LIMITS)


def codes(result):
    return {notice.code for notice in result.warnings}


def experiment(n=120, stretch=0.0, errors=stats.norm, seed=0):
    """The paper's design: an effect of 1 + stretch * Y(0)."""
    rng = np.random.default_rng(seed)
    d, untreated = rng.permutation(n) % 2 * 1.0, errors.rvs(size=n, random_state=rng)
    y = untreated + d * (1 + stretch * untreated)
    return {"y": y, "d": d, "x": rng.normal(size=n), "g": np.arange(n) % 3 * 1.0}


def clustered(treated):
    rng = np.random.default_rng(2)
    cluster = np.arange(len(treated)).repeat(rng.integers(6, 14, len(treated)))
    d, (x, noise) = np.array(treated, float)[cluster], rng.normal(size=(2, cluster.size))
    return {
        "y": x + d + (1 + d) * noise,
        "d": d,
        "x": x,
        "w": rng.uniform(0.5, 2, d.size),
        "cluster": cluster,
        "site": cluster // 4,
    }


def assert_matches(result, y, d, assignments, controls, weights, kind):
    def statistic(assignment):
        return reference.statistic(y, assignment, controls, weights, QUANTILES, kind)

    observed, permuted = statistic(d), np.sort([statistic(each) for each in assignments])
    test = result.tests[0]
    assert result.details["enumerated"]
    assert test.statistic == pytest.approx(observed, rel=1e-7)
    assert test.p_value == pytest.approx(np.mean(permuted >= observed - 1e-9))
    assert test.critical_value == pytest.approx(permuted[-1 - len(permuted) // 5], rel=1e-7)


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({}, "both"),
        ({"direction": "up", "shift_estimator": "least_squares"}, "up"),
        ({"direction": "down", "shift_estimator": "quantile_mean", "weights": "w"}, "down"),
        ({"test": "classical", "null": 0.5}, "two_sided"),
        ({"test": "classical", "alternative": "greater"}, "greater"),
        ({"test": "classical", "alternative": "less", "null": 3}, "less"),
    ],
)
def test_matches_enumeration_of_the_rows(fields, kind):
    rng = np.random.default_rng(3)
    d = np.array([1.0, 0, 0, 1, 0, 1, 0, 0])
    data = {"y": rng.normal(size=8) * (1 + d) + d, "d": d, "w": rng.uniform(0.5, 2, 8)}
    weights, controls = data["w"] if "weights" in fields else np.ones(8), np.ones((8, 1))
    effects = reference.effects(data["y"], d, controls, weights, QUANTILES)
    shift = {
        None: sorted(effects)[1],
        "quantile_mean": effects.mean(),
        "least_squares": data["y"][d == 1].mean() - data["y"][d == 0].mean(),
    }[fields.get("shift_estimator")]
    shift = fields.get("null", 0) if "test" in fields else shift

    result = run(data, quantiles=QUANTILES, alpha=0.2, **fields)
    assert result.details["shift"] == pytest.approx(shift)
    assert [row.estimate for row in result.estimates[4:]] == pytest.approx(effects)
    assignments = [np.isin(range(8), chosen) * 1.0 for chosen in combinations(range(8), 3)]
    assert_matches(result, data["y"] - shift * d, d, assignments, controls, weights, kind)


@pytest.mark.parametrize(
    "fields",
    [
        {"formula": "y ~ d + x"},
        {"formula": "y ~ x + d", "target": "d", "weights": "w", "shift_estimator": "least_squares"},
        {"formula": "y ~ d + x | site", "weights": "w"},
    ],
)
def test_matches_highs_with_covariates_clusters_and_strata(fields):
    data = clustered([1, 0, 0, 1, 0, 1, 0, 0])
    y, d = data["y"], data["d"]
    weights = data["w"] if "weights" in fields else np.ones(d.size)
    constant = np.eye(2)[data["site"]] if "|" in fields["formula"] else np.ones(d.size)
    controls = np.column_stack([constant, data["x"]])
    shift = sorted(reference.effects(y, d, controls, weights, QUANTILES))[1]
    if "shift_estimator" in fields:
        roots = np.sqrt(weights)
        shift = np.linalg.lstsq(np.column_stack([d, controls]) * roots[:, None], y * roots)[0][0]
    assignments = [
        np.isin(data["cluster"], [*first, second]) * 1.0
        for first, second in product(combinations(range(4), 2), range(4, 8))
    ]
    fields = fields | {"cluster": "cluster", "strata": "site", "as_published": True}
    result = run(data, quantiles=QUANTILES, alpha=0.2, **fields)
    assert_matches(result, y - shift * d, d, assignments, controls, weights, "both")


def test_random_permutations_approach_the_enumeration():
    data = experiment(16, stretch=1)
    exact, drawn = (run(data, quantiles=QUANTILES, draws=draws) for draws in (12_870, 12_869))
    assert exact.details["enumerated"]
    assert not drawn.details["enumerated"]
    assert drawn.tests[0].p_value == pytest.approx(exact.tests[0].p_value, abs=0.014)


@pytest.mark.parametrize("test", ["khmaladze", "koenker_xiao"])
def test_location_scale_and_the_size_of_a_constant_effect_do_not_matter(test):
    data = experiment(stretch=0.3, errors=stats.lognorm(1))
    moved = data | {"y": 1e4 * (data["y"] + 7 * data["d"]) - 3}
    first, second = (run(each, test=test).tests[0] for each in (data, moved))
    assert second.statistic == pytest.approx(first.statistic, rel=1e-9)
    assert second.p_value == pytest.approx(first.p_value, rel=1e-7)


@pytest.mark.parametrize("test", ["khmaladze", "koenker_xiao", "classical"])
def test_the_size_of_an_outlier_does_not_matter(test):
    data = experiment(stretch=0.5)
    near, far = (
        run(data | {"y": np.append(outlier, data["y"][1:])}, test=test).tests[0]
        for outlier in (100, 1e12)
    )
    assert far.statistic == pytest.approx(near.statistic, rel=1e-9)
    assert far.p_value == pytest.approx(near.p_value, rel=1e-7)


def test_a_null_of_zero_may_be_given_for_each_quantile():
    assert run(experiment(), null=[0] * 9).tests == run(experiment()).tests


def test_the_limit_law_is_said_to_fail_with_ties():
    data = experiment(400, errors=stats.poisson(5))
    (limit,), (permuted,) = (
        run(data, test=t, as_published=True).warnings for t in ("koenker_xiao", "khmaladze")
    )
    assert "too often" in limit.message
    assert "too often" not in permuted.message


def test_the_order_of_the_quantiles_does_not_matter():
    first, second = (run(experiment(), quantiles=q) for q in ([0.2, 0.5, 0.8], [0.8, 0.2, 0.5]))
    assert first.tests == second.tests
    assert first.estimates[3] == second.estimates[4]


def test_the_limit_law_agrees_with_the_permutations_in_a_large_sample():
    data = experiment(4000, stretch=0.03)
    permuted = run(data, direction="up", draws=3999).tests[0]
    limit = run(data, test="koenker_xiao").tests[0]
    assert limit.statistic == permuted.statistic
    assert limit.critical_value == pytest.approx(permuted.critical_value, rel=0.05)
    assert limit.p_value == pytest.approx(permuted.p_value, abs=0.04)


def rejection_rate(replications, **design):
    results = (
        run(experiment(seed=seed, **design), quantiles=PAPER_GRID, draws=39, alpha=0.1, seed=seed)
        for seed in range(replications)
    )
    return np.mean([result.tests[0].reject for result in results])


@pytest.mark.parametrize("errors", [stats.lognorm(1), stats.poisson(5)], ids=["skewed", "counts"])
def test_size(errors):
    # Three standard errors of 400 replications.
    assert rejection_rate(400, n=400, errors=errors) == pytest.approx(0.1, abs=0.045)


def test_power_against_a_skewed_alternative():
    assert rejection_rate(200, n=400, stretch=0.5, errors=stats.lognorm(1)) > 0.75


def test_subgroups_are_tested_apart_and_adjusted_together():
    data = experiment(900)
    data["y"] = np.where((data["g"] == 1) & (data["d"] == 1), 3 * data["y"], data["y"])
    data["half"] = np.arange(900) // 450
    results = {
        name: run(data, subgroups=["g", "half"], multiple_testing=name)
        for name in ("bonferroni", "holm", "westfall_young")
    }
    joint, *tests = results["holm"].tests
    assert [test.subgroup for test in tests][:3] == ["g=0, half=0", "g=0, half=1", "g=1, half=0"]
    assert [test.reject for test in tests] == [False, False, True, True, False, False]
    assert joint.p_value == min(test.p_value for test in tests)
    alone = run(data, where="g == 2 and half == 0")
    assert tests[4].statistic == alone.tests[0].statistic
    assert results["holm"].details["subgroups"][4]["shift"] == alone.details["shift"]

    raw = np.array([test.unadjusted_p_value for test in tests])
    adjusted = {name: [test.p_value for test in each.tests[1:]] for name, each in results.items()}
    assert adjusted["bonferroni"] == pytest.approx(np.minimum(6 * raw, 1))
    assert adjusted["holm"] == pytest.approx(holm(raw))
    assert min(adjusted["westfall_young"]) == pytest.approx(1 - (1 - raw.min()) ** 6, abs=1e-3)


def test_a_subgroup_with_one_arm_is_left_out_aloud():
    data = experiment(300)
    data["d"][data["g"] == 2] = 0
    result = run(data, subgroups="g")
    assert [test.subgroup for test in result.tests] == [None, "g=0", "g=1"]
    assert "g=2" in next(w.message for w in result.warnings if w.code == "subgroups_skipped")


def test_a_subgroup_whose_outcome_never_varies_meets_the_classical_null():
    data = experiment()
    data["y"] = np.where(data["g"] == 2, 0.1 + 0.7 * data["d"], data["y"])
    last = run(data, subgroups="g", test="classical", null=0.7).tests[-1]
    assert (last.statistic, last.unadjusted_p_value) == (0, 1)


def test_a_measurement_does_not_make_subgroups():
    with pytest.raises(InputError, match="1,200 subgroups"):
        run(experiment(1200), subgroups="x")


def test_a_covariate_that_is_constant_within_subgroups_changes_nothing():
    data = experiment()
    data["g"] = (data["g"] > 0) * 0.1
    fields = {"subgroups": "g", "quantiles": QUANTILES, "draws": 99}
    plain, controlled = (run(data, formula=f, **fields) for f in ("y ~ d", "y ~ d + g"))
    assert [t.p_value for t in controlled.tests] == [t.p_value for t in plain.tests]


def mostly_zeros():
    data = experiment(600)
    return data | {"y": np.where(data["x"] > 0.4, np.exp(data["y"] - data["d"]), 0.0)}


def test_quantiles_inside_a_mass_of_zeros_are_not_tested():
    result = run(mostly_zeros())
    assert "tied_outcome" in codes(result)
    assert result.details["quantiles"] == [0.7, 0.8, 0.9]
    assert result.details["shift"] == 0
    assert result.tests == run(mostly_zeros(), quantiles=[0.7, 0.8, 0.9]).tests


def test_the_classical_test_is_exact_on_a_binary_outcome():
    d, y = np.repeat([1.0, 0], 6), np.array([1.0, 1, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0])
    result = run({"y": y, "d": d}, test="classical", quantiles=[0.2, 0.8], alternative="greater")
    assert result.tests[0].p_value == pytest.approx(
        stats.fisher_exact([[5, 1], [1, 5]], alternative="greater").pvalue
    )


def test_permutations_that_equal_a_covariate_are_counted_and_left_out():
    data = clustered([1, 1, 1, 1, 0, 0, 0, 0])
    result = run(data | {"x": data["cluster"] % 2 * 1.0}, formula="y ~ d + x", cluster="cluster")
    assert "singular_resamples" in codes(result)
    assert result.details["singular_draws"] == 2
    assert sum(result.details["distribution"]["counts"]) == 70 - 2


@pytest.mark.parametrize(
    ("code", "data", "fields"),
    [
        ("level_unreachable", experiment(), {"draws": 10}),
        ("level_unreachable", experiment(), {"draws": 39, "subgroups": "g"}),
        ("level_unreachable", clustered([1, 0, 1, 0, 1, 0]), {"cluster": "cluster"}),
        ("small_sample", experiment(30), {}),
        ("tied_outcome", experiment(400, errors=stats.poisson(20)), {}),
        (
            "strata_not_controlled",
            clustered([1, 1, 1, 0, 1, 0, 0, 0]),
            {"cluster": "cluster", "strata": "site"},
        ),
    ],
)
def test_warns(code, data, fields):
    assert code in codes(run(data, **fields))


def test_a_plain_experiment_has_no_warning():
    assert not run(experiment(), strata="g", formula="y ~ d + x | g", draws=39).warnings


@pytest.mark.parametrize(
    ("code", "change", "fields"),
    [
        ("treatment_not_binary", {}, {"formula": "y ~ x"}),
        ("treatment_in_other_terms", {}, {"formula": "y ~ d * x"}),
        ("treatment_in_other_terms", {}, {"formula": "y ~ d + I(d * x)"}),
        ("treatment_in_other_terms", {}, {"formula": "y ~ C(g)"}),
        ("intercept_needed", {}, {"formula": "y ~ 0 + d"}),
        ("treatment_varies_within_cluster", {}, {"cluster": "g"}),
        ("cluster_spans_strata", {}, {"cluster": "d", "strata": "g"}),
        ("unidentified_target", {}, {"strata": "d"}),
        ("no_testable_subgroup", {}, {"subgroups": "d"}),
        ("too_few_treated", {"d": np.eye(120)[0]}, {}),
        ("tied_outcome", {"y": np.eye(120)[0]}, {}),
        ("constant_outcome", {"y": np.ones(120)}, {"test": "classical"}),
        ("invalid_spec", {}, {"null": 1}),
        ("invalid_spec", {}, {"quantiles": 0.5}),
        ("invalid_spec", {}, {"test": "classical", "null": [1, 1]}),
        ("invalid_spec", {}, {"test": "classical", "quantiles": [0.2, 0.8], "null": [0, 1]}),
        ("invalid_spec", {}, {"test": "koenker_xiao", "cluster": "g"}),
    ],
)
def test_refuses(code, change, fields):
    with pytest.raises(InputError) as raised:
        run(experiment() | change, **fields)
    assert raised.value.code == code
