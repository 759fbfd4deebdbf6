import math

import numpy as np
import pandas as pd
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data import read_table
from tests.engine.cases import clustered_columns, quantile_difference
from tests.engine.inference.few_clusters import reference
from tests.engine.inference.few_clusters.reference import codes, curves_of, run, submit, supplied
from tests.requirements import shared_data

ALTERNATIVES = ["two_sided", "greater", "less"]
QUANTILES = [0.25, 0.5, 0.7]


def highs(data, rows, columns, weights=None):
    """The coefficient of the last of the columns, beside a constant."""
    x = np.column_stack([np.ones(rows.sum()), *(column[rows] for column in columns)])
    own = None if weights is None else weights[rows]
    return [reference.quantile_regression(x, data["y"][rows], q, own)[-1] for q in QUANTILES]


def refusal(data, **fields):
    with pytest.raises(InputError) as caught:
        submit("crk", data, **fields)
    return caught.value


@pytest.fixture(scope="module")
def star():
    return read_table(shared_data("star.csv"), None, reference.LIMITS)


def test_star(star):
    where = "regaide == 0 and school <= 12"
    fields = {"formula": "pscore ~ small", "cluster": "school", "alternative": "greater"}
    (test,) = run("crk", star, where=where, as_published=True, **fields).tests
    assert test.statistic == pytest.approx(11.3288866, abs=5e-8)
    assert test.p_value == 288 / 4096


def test_star_schools_with_one_class_type(star):
    fields = {"formula": "pscore ~ small", "cluster": "school", "where": "regaide == 0"}
    error = refusal(star, **fields)
    assert error.code == "unidentified_target"
    assert "clusters '14', '44', '64'." in error.message
    result = run("crk", star, drop_unidentified=True, draws=999, **fields)
    assert result.n_clusters == 76
    assert "clusters_dropped" in codes(result)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("tied", [False, True])
def test_within_matches_enumeration(alternative, tied):
    rng = np.random.default_rng(1)
    for _ in range(5):
        curves = rng.normal(rng.normal(), 1, (7, 3))
        curves = curves.round() / 10 if tied else curves
        null = [0.1, 0.0, -0.2]
        data, fields = supplied(curves)
        result = run("crk", data, alternative=alternative, null=null, alpha=0.1, **fields)
        (test,) = result.tests
        assert test.p_value == reference.sided(reference.p_within, curves - null, alternative)
        sign = 1 if result.details["direction"] == "greater" else -1
        statistics = reference.sign_statistics(sign * (curves - null))
        level = 0.05 if alternative == "two_sided" else 0.1
        assert test.statistic == pytest.approx(statistics[0])
        assert test.critical_value == pytest.approx(
            sorted(statistics)[math.ceil((1 - level) * 128) - 1]
        )
        assert test.reject == (test.statistic > test.critical_value + 1e-12)
        assert sum(result.details["distribution"]["counts"]) == 128


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_within_intervals_invert_the_test(alternative):
    curves = np.random.default_rng(2).normal(1, 1, (7, 3))
    data, fields = supplied(curves)
    result = run("crk", data, alternative=alternative, null=[1, 2, 3], **fields)
    constant = result.details["constant_effect"]
    ends = [(row.ci_lower, row.ci_upper) for row in result.estimates]
    ends.append((constant["ci_lower"], constant["ci_upper"]))
    for columns, (lower, upper) in zip([[0], [1], [2], [0, 1, 2]], ends, strict=True):

        def p_value(c, columns=columns):
            return reference.sided(reference.p_within, curves[:, columns] - c, alternative)

        reference.assert_inverts(p_value, lower, upper, alternative, 0.05)


def test_no_constant_effect_fits_a_steep_curve():
    curves = np.random.default_rng(3).normal([-5, 0, 5], 0.1, (8, 3))
    data, fields = supplied(curves)
    result = run("crk", data, **fields)
    assert result.details["constant_effect"] == {"ci_lower": None, "ci_upper": None, "empty": True}
    assert "no_constant_effect" in codes(result)
    for c in np.linspace(-6, 6, 7):
        assert reference.sided(reference.p_within, curves - c, "two_sided") <= 0.05


@pytest.mark.parametrize("formula", ["y ~ d + x", "y ~ d + x | cluster"])
@pytest.mark.parametrize("weighted", [False, True])
def test_cluster_fits_match_highs(formula, weighted):
    data = clustered_columns(6, 25)
    data = {name: column[3:] for name, column in data.items()}
    data["w"] = np.random.default_rng(4).uniform(0.5, 2, data["y"].size) ** weighted
    result = run(
        "crk", data, 4, formula=formula, weights="w", quantiles=QUANTILES, as_published=True
    )
    expected = [
        highs(data, data["cluster"] == k, [data["x"], data["d"]], data["w"]) for k in range(1, 7)
    ]
    np.testing.assert_allclose(curves_of(result), expected, rtol=1e-8)
    np.testing.assert_allclose([row.estimate for row in result.estimates], np.mean(expected, 0))


def test_fixed_effects_inside_clusters():
    data = clustered_columns(4, 40)
    data["room"] = np.random.default_rng(5).integers(0, 3, 160)
    result = run("crk", data, formula="y ~ x + d | room", quantiles=QUANTILES)
    columns = [data["room"] == 1, data["room"] == 2, data["d"], data["x"]]
    expected = [highs(data, data["cluster"] == k, columns) for k in range(1, 5)]
    np.testing.assert_allclose(curves_of(result), expected, rtol=1e-8)


def test_weighted_dummy_matches_highs():
    data = clustered_columns(4, 20)
    data["w"] = np.random.default_rng(6).integers(1, 4, 80) / 10
    result = run("crk", data, formula="y ~ d", weights="w", quantiles=QUANTILES)
    expected = [highs(data, data["cluster"] == k, [data["d"]], 10 * data["w"]) for k in range(1, 5)]
    np.testing.assert_allclose(curves_of(result), expected, rtol=1e-8)


def test_unconditional_quantiles():
    data = clustered_columns(6, 10)
    result = run("crk", data, formula="y ~ 1", target="Intercept", quantiles=[0.3, 0.75])
    np.testing.assert_array_equal(curves_of(result), np.sort(data["y"].reshape(6, 10))[:, [2, 7]])


def test_control_constant_in_a_cluster_is_dropped_there():
    data = clustered_columns(6, 20)
    second = data["cluster"] == 2
    data["x"][second] = 7.1
    result = run("crk", data, formula="y ~ d + x", quantiles=QUANTILES)
    expected = [quantile_difference(data["y"][second], data["d"][second], q) for q in QUANTILES]
    np.testing.assert_allclose(curves_of(result)[1], expected)
    (warning,) = [each for each in result.warnings if each.code == "controls_dropped"]
    assert "x (cluster '2')" in warning.message


@pytest.mark.parametrize("origin", [0, 1e9])
def test_target_collinear_in_one_cluster(origin):
    data = clustered_columns(6, 20)
    data["x"] = np.where(data["cluster"] == 3, 2 - data["d"] / 4, data["x"]) + origin
    for formula in ("y ~ d + x", "y ~ x + d"):
        error = refusal(data, formula=formula, target="d")
        assert error.code == "unidentified_target"
        assert "cluster '3'." in error.message


def test_treated_clusters_point_to_treatment():
    error = refusal(clustered_columns(), formula="y ~ treated", drop_unidentified=True)
    assert error.code == "unidentified_target"
    assert "`treatment`" in error.message


@pytest.mark.parametrize(("n_treated", "n_control"), [(3, 4), (4, 3), (4, 4), (3, 1)])
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_between_matches_enumeration(n_treated, n_control, alternative):
    pairs = np.random.default_rng(7).normal([0.9, -0.8], 1, (n_treated, n_control, 2))
    controls = np.tile(100 + np.arange(n_control), n_treated)
    data, fields = supplied(pairs.reshape(-1, 2), other=controls)
    data["cluster"] //= n_control
    result = run("crk", data, control_column="other", alternative=alternative, **fields)
    assert result.tests[0].p_value == pytest.approx(
        reference.sided(reference.p_between, pairs, alternative)
    )
    factor = 4 if alternative == "two_sided" else 2
    assert result.details["smallest_p_value"] == min(1, factor / 2 ** min(n_treated, n_control))
    assert result.details["matchings_enumerated"]
    assert "level_unreachable" in codes(result)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_between_intervals_invert_the_test(alternative):
    curves = np.random.default_rng(8).normal(size=(8, 2))
    data, fields = supplied(curves, d=np.arange(8) < 4)
    result = run("crk", data, treatment="d", alternative=alternative, alpha=0.4, **fields)
    pairs = curves[:4, None] - curves[None, 4:]
    row, constant = result.estimates[1], result.details["constant_effect"]
    for columns, lower, upper in (
        ([1], row.ci_lower, row.ci_upper),
        ([0, 1], constant["ci_lower"], constant["ci_upper"]),
    ):

        def p_value(c, columns=columns):
            return reference.sided(reference.p_between, pairs[..., columns] - c, alternative)

        reference.assert_inverts(p_value, lower, upper, alternative, 0.4)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ arm"])
def test_naming_the_treatment_as_target_changes_nothing(formula):
    data = clustered_columns()
    # In a formula, 'treated' sorts first and is the reference level, which would turn the sign.
    data["arm"] = np.where(data["treated"], "treated", "untreated")
    fields = {"formula": formula, "treatment": "arm", "alternative": "greater"}
    named, default = run("crk", data, target="arm", **fields), run("crk", data, **fields)
    assert (named.estimates, named.tests) == (default.estimates, default.tests)


@pytest.mark.parametrize("formula", ["y ~ treated + x", "y ~ x", "y ~ x + C(treated)"])
def test_pair_fits_match_highs(formula):
    data = clustered_columns(5, 21)
    result = run("crk", data, 4, formula=formula, treatment="treated", quantiles=QUANTILES)
    expected = [
        highs(data, np.isin(data["cluster"], [j, k]), [data["x"], data["treated"]])
        for j in (1, 3, 5)
        for k in (2, 4)
    ]
    np.testing.assert_allclose(curves_of(result), expected, rtol=1e-8)
    assert result.estimates[0].term == "treated"
    assert (result.n_obs, result.n_clusters) == (105, 5)


@pytest.mark.parametrize("terms", ["x + treated:x", "dose + x"])
def test_interaction_with_the_treatment_is_the_target(terms):
    data = clustered_columns(4, 30)
    data["dose"] = data["x"] * data["treated"]
    fields = {"treatment": "treated", "quantiles": QUANTILES}
    result = run("crk", data, formula=f"y ~ {terms} | cluster", **fields)
    columns = [data["treated"], data["x"], data["x"] * data["treated"]]
    expected = highs(data, data["cluster"] <= 2, columns)
    np.testing.assert_allclose(curves_of(result)[0], expected, rtol=1e-8)


def test_fixed_pairs_are_clusters():
    data = clustered_columns(12, 20)
    data["match"] = (data["cluster"] + 2) % 12 // 2
    paired = run("crk", data, formula="y ~ 1", treatment="treated", pair="match")
    merged = run("crk", data, formula="y ~ treated", cluster="match")
    assert paired.tests == merged.tests
    assert paired.estimates == merged.estimates
    assert paired.n_clusters == 12


@pytest.mark.parametrize(
    ("fields", "code", "named"),
    [
        ({"treatment": "d"}, "treatment_varies_within_cluster", "clusters '1', '2'"),
        ({"treatment": "treated", "pair": "d"}, "invalid_pairs", "clusters '1', '2'"),
        ({"treatment": "treated", "pair": "half"}, "invalid_pairs", "'0', '1'"),
        ({"treatment": "treated", "formula": "y ~ half"}, "unidentified_target", "'1' with '6'"),
        ({"treatment": "treated", "formula": "y ~ x | cluster"}, "unidentified_target", "pairs"),
        ({"null": [0, 1]}, "invalid_spec", "2 values for 9"),
        ({"pair": "half"}, "invalid_spec", "`treatment`"),
        ({"unit": "half"}, "invalid_spec", "`time`"),
        ({"estimate_column": "y"}, "invalid_spec", "`formula`"),
        ({"formula": None}, "invalid_spec", "`formula`"),
    ],
)
def test_refusals(fields, code, named):
    data = clustered_columns()
    data["half"] = data["cluster"] // 5
    error = refusal(data, **{"formula": "y ~ x", **fields})
    assert error.code == code
    assert named in error.message


def test_too_few_clusters_for_the_level():
    data = clustered_columns(5, 40)
    result = run("crk", data, formula="y ~ d")
    assert result.details["smallest_p_value"] == 2 / 32
    assert result.tests[0].critical_value is None
    assert {(row.ci_lower, row.ci_upper) for row in result.estimates} == {(None, None)}
    assert "It needs 6 clusters" in result.warnings[0].message
    assert not run("crk", data, formula="y ~ d", alternative="greater").warnings


@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d + x"])
def test_mostly_zeros(formula):
    data = clustered_columns(8, 40)
    data["y"] = np.where(np.arange(320) % 40 < 4, np.abs(data["y"]), 0) * 0.7 + 0.1
    result = run("crk", data, formula=formula, quantiles=[0.25, 0.5])
    assert result.tests[0].p_value == 1
    assert "tied_outcome" in codes(result)


def test_tiny_clusters_warn():
    assert "small_clusters" in codes(run("crk", clustered_columns(8, 6), formula="y ~ d"))


def test_few_treated_rows_warn():
    data = clustered_columns(8, 100)
    data["d"] = np.arange(800) % 25 == 0
    assert "small_clusters" in codes(run("crk", data, formula="y ~ d"))


PANEL = {"formula": "y ~ 1", "treatment": "d", "unit": "id", "time": "year"}


def panel(sizes=(30, 17, 24, 40)):
    rng = np.random.default_rng(9)
    outcomes = [rng.integers(0, 12, (size, 3)).cumsum(axis=1) for size in sizes]
    cluster = np.repeat(range(len(sizes)), 3 * np.array(sizes))
    data = {
        "y": np.concatenate(outcomes).ravel(),
        "cluster": cluster,
        "d": cluster < 2,
        "id": np.concatenate([np.repeat(range(size), 3) for size in sizes]),
        "year": np.tile([9, 10, 12], sum(sizes)),
    }
    return outcomes, data


def test_lalonde():
    frame = pd.read_csv(shared_data("lalonde_psid_panel.csv"))
    data = {name: frame[name] for name in ("re", "treat", "id", "year")}
    fields = {**PANEL, "formula": "re ~ treat", "treatment": "treat", "cluster": "treat"}
    result = run("crk", data, quantiles=[0.05, 0.25, 0.5, 0.75], **fields)
    effects = [row.estimate for row in result.estimates]
    np.testing.assert_allclose(effects, [4841.81, -8441.02, -4693.94, 716.75], atol=0.005, rtol=0)
    assert codes(result) == {"level_unreachable"}


@pytest.mark.parametrize("unit", [1, 0.1])
def test_quantile_did_matches_loops(unit):
    outcomes, data = panel()
    result = run("crk", {**data, "y": unit * data["y"] + 0.3}, 3, **PANEL)
    expected = [
        reference.quantile_did(outcomes[j], outcomes[k], result.quantiles)
        for j in (0, 1)
        for k in (2, 3)
    ]
    np.testing.assert_allclose(curves_of(result), unit * np.array(expected), atol=1e-12)


def test_quantile_did_weights_repeat_units():
    outcomes, data = panel()
    result = run("crk", {**data, "w": (1 + data["id"] % 3) / 10}, weights="w", **PANEL)
    treated, control = (outcomes[k].repeat(1 + np.arange(len(outcomes[k])) % 3, 0) for k in (0, 2))
    expected = reference.quantile_did(treated, control, result.quantiles)
    np.testing.assert_array_equal(curves_of(result)[0], expected)


def test_unbalanced_panel_keeps_complete_units():
    outcomes, data = panel()
    result = run("crk", {name: column[1:] for name, column in data.items()}, **PANEL)
    expected = reference.quantile_did(outcomes[0][1:], outcomes[2], result.quantiles)
    np.testing.assert_array_equal(curves_of(result)[0], expected)
    assert "unbalanced_panel" in codes(result)
    assert result.n_obs == data["y"].size - 3


def test_named_periods():
    _, data = panel()
    named = {**data, "year": np.tile(["early", "before", "after"], data["y"].size // 3)}
    assert refusal(named, **PANEL).code == "invalid_periods"
    result = run("crk", named, periods=["early", "before", "after"], **PANEL)
    assert result.estimates == run("crk", data, periods=[9, 10.0, "12"], **PANEL).estimates


def test_panel_refusals():
    _, data = panel()
    rows = np.arange(data["y"].size)
    gap = np.where((data["cluster"] == 3) & (data["year"] == 9), np.nan, data["y"])
    for changes, fields, code in [
        ({"id": data["id"] // 2}, {}, "duplicate_periods"),
        ({"id": rows}, {}, "unbalanced_panel"),
        ({"y": gap}, {}, "unbalanced_panel"),
        ({"w": rows + 1}, {"weights": "w"}, "invalid_weights"),
        ({}, {"periods": [12, 10, 9]}, "invalid_periods"),
        ({}, {"periods": [9, 10, 11]}, "invalid_periods"),
        ({}, {"formula": "y ~ id"}, "invalid_spec"),
    ]:
        assert refusal(data | changes, **PANEL | fields).code == code
    assert run("crk", data | {"y": gap}, drop_unidentified=True, **PANEL).n_clusters == 3


def test_supplied_quantiles():
    curves = np.random.default_rng(10).normal(size=(6, 19))
    data, fields = supplied(curves)
    del fields["quantiles"]
    deciles = run("crk", data, **fields)
    np.testing.assert_array_equal(curves_of(deciles), curves[:, 1::2])
    assert "quantiles_unused" in codes(deciles)
    assert run("crk", supplied(curves[:, :3])[0], **fields).quantiles == [0.25, 0.5, 0.75]
    single = run("crk", supplied(curves[:, :1])[0], estimate_column="b")
    assert (single.quantiles, single.estimates[0].quantile, single.n_obs) == ([], None, None)


def test_supplied_refusals():
    data, fields = supplied(np.arange(18).reshape(6, 3))
    short = {name: column[:-1] for name, column in data.items()}
    assert "cluster '5'" in refusal(short, **fields).message
    assert run("crk", short, drop_unidentified=True, **fields).n_clusters == 5
    assert refusal(data, estimate_column="b").code == "duplicate_estimates"
    assert refusal(data, **fields | {"quantiles": [0.3]}).code == "invalid_quantiles"
    assert refusal(data | {"tau": 100 * data["tau"]}, **fields).code == "invalid_quantiles"
    assert refusal(data, control_column="cluster", **fields).code == "invalid_pairs"
