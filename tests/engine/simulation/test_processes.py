from collections import Counter

import numpy as np
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.processes import PlaceboAssignment
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.assignment import Placebo

CURVE = {"quantiles": [0.2, 0.6], "values": [-0.5, 1.0]}
GENERAL = {"name": "clustered", "clusters": 2000, "correlation": 0.05, "covariates": 2}
UNEVEN = {"heterogeneity": 0.5, "heteroskedasticity": 1, "effect": 2, "effect_curve": CURVE}
LARGE = [
    {"name": "hagemann_2017", "clusters": 20_000, "correlation": 0.1},
    {"name": "hagemann_2023_within", "clusters": 1000, "correlation": 0.1, "effect": 0.5},
    {"name": "hagemann_2023_between", "clusters": 1000, "correlation": 0.1, "effect": 0.5},
    {"name": "hagemann_2018_linear", "treated_clusters": 3000, "control_clusters": 3000}
    | {"dependence": 2, "effect": 1},
    {"name": "chernozhukov_fernandez_val_2005", "rows": 50_000},
    {"name": "chung_olivares", "rows": 50_000, "errors": "lognormal", "heterogeneity": 0.5},
    *(
        GENERAL | UNEVEN | {"errors": law}
        for law in ("normal", "student_t", "lognormal", "exponential", "uniform", "cauchy")
    ),
]


def study(process, data=None, method=None):
    method = method or {"method": "fit", "formula": "y ~ 1"}
    spec = {"method": "simulation", "process": process, "methods": [method], "seed": 0}
    return job.validate(parse_spec(spec), data and table_from_arrays(data), Limits())


def draw(inputs, replication=0):
    return {name: column.values for name, column in inputs.table(replication).data.items()}


def within_correlation(values, cluster, lag=1):
    same = cluster[lag:] == cluster[:-lag]
    return np.corrcoef(values[lag:][same], values[:-lag][same])[0, 1]


def assert_mean_zero(values, cluster):
    totals = np.bincount(cluster.astype(int), values)
    assert abs(totals.sum()) < 4 * np.sqrt(np.sum(totals**2))


@pytest.mark.parametrize("process", LARGE, ids=lambda p: p["name"] + p.get("errors", ""))
@pytest.mark.parametrize("quantile", [0.15, 0.5, 0.8, None])
def test_the_true_coefficients_solve_the_moment_conditions(process, quantile):
    inputs = study(process)
    data = draw(inputs)
    data["Intercept"] = np.ones(data["y"].size)
    truth = inputs.samplers[0].coefficients(quantile, None)
    if quantile is None and process.get("errors") == "cauchy":
        assert np.isnan(truth["d"])
        return
    residuals = data["y"] - sum(value * data[term] for term, value in truth.items())
    scores = residuals if quantile is None else quantile - (residuals < 0)
    for term in truth:
        assert_mean_zero(scores * data[term], data.get("cluster", np.arange(scores.size)))


def test_hagemann_2017_has_the_printed_moments():
    data = draw(study({"name": "hagemann_2017", "clusters": 20_000, "correlation": 0.3}))
    u = (data["y"] - data["x"]) / (0.1 + data["x2"])
    assert set(np.bincount(data["cluster"].astype(int))) == set(range(5, 16))
    assert u.var() == pytest.approx(1 / 3, abs=0.01)
    assert within_correlation(data["x"], data["cluster"]) == pytest.approx(0.3, abs=0.015)
    assert within_correlation(data["x2"] * u, data["cluster"]) == pytest.approx(0.3, abs=0.04)


def test_hagemann_2023_treats_half_of_the_clusters_rounded_down():
    inputs = study({"name": "hagemann_2023_between", "clusters": 13})
    treated = [set(data["cluster"][data["d"] == 1]) for data in (draw(inputs, k) for k in (0, 1))]
    assert [len(clusters) for clusters in treated] == [6, 6]
    assert treated[0] != treated[1]


def test_hagemann_2018_is_a_moving_average_with_unequal_sides():
    sides = {"treated_clusters": 3000, "control_clusters": 3000}
    data = draw(study({"name": "hagemann_2018_linear", "dependence": 3} | sides))
    u = data["y"] - sum(data[f"x{k}"] for k in range(1, 6))
    for side, variances in ((1, [1, 1]), (0, [2, 4])):
        rows = data["d"] == side
        assert [4 * u[rows].var(), 4 * data["x1"][rows].var()] == pytest.approx(variances, 0.06)
    correlations = [within_correlation(u, data["cluster"], lag) for lag in (1, 3, 4)]
    assert correlations == pytest.approx([0.75, 0.25, 0], abs=0.025)


def test_the_probit_design_knows_only_probit_coefficients():
    sides = {"treated_clusters": 100, "control_clusters": 100}
    inputs = study({"name": "hagemann_2018_probit", "effect": 0.2} | sides)
    data, truth = draw(inputs), inputs.samplers[0].coefficients(None, "probit")
    errors = data["y"] - stats.norm.cdf(sum(value * data[term] for term, value in truth.items()))
    for term in truth:
        assert_mean_zero(errors * data[term], data["cluster"])
    assert np.isnan(inputs.samplers[0].coefficients(None, "logit")["d"])


def test_given_sizes_and_assignment_within_clusters():
    process = {"name": "clustered", "sizes": [4, 10, 31], "assignment": "within"}
    data = draw(study(process | {"treated_share": 0.3}))
    cluster = data["cluster"].astype(int)
    assert np.bincount(cluster).tolist() == [4, 10, 31]
    assert np.bincount(cluster, data["d"]).tolist() == [1, 3, 9]


def test_an_effect_curve_that_no_distribution_has_is_refused():
    with pytest.raises(InputError, match="no distribution has these quantiles"):
        study({"name": "clustered", "effect": -5, "effect_curve": CURVE})


# Classes of two pupils: three in school 1, of which the last has an aide, two in 2 and one in 3.
SCHOOLS = {
    "y": np.arange(12.0),
    "room": np.arange(6).repeat(2),
    "school": np.array([1, 1, 1, 2, 2, 3]).repeat(2),
    "aide": np.array([0, 0, 1, 0, 0, 0]).repeat(2),
    "later": np.arange(12) % 2,
}
PLACEBO = {"name": "placebo_assignment", "outcome": "y", "cluster": "room", "effect": 100}


def treated_rooms(data):
    return tuple(np.unique(data["room"][data["d"] == 1]))


def test_placebos_are_uniform_over_the_eligible_units_of_each_block():
    inputs = study(PLACEBO | {"block": "school", "eligible": "aide == 0", "treated": 1}, SCHOOLS)
    samples = [draw(inputs, replication) for replication in range(400)]
    counts = Counter(map(treated_rooms, samples))
    assert set(counts) == {(0, 3), (0, 4), (1, 3), (1, 4)}
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    assert all(np.array_equal(data["y"], SCHOOLS["y"] + 100 * data["d"]) for data in samples)


def test_tied_rows_are_assigned_whatever_their_order_and_the_unnamed_columns():
    rng = np.random.default_rng(0)
    data = {"y": rng.integers(0, 3, 60), "X": rng.random(60), "w": rng.integers(1, 3, 60)}
    process = {"name": "placebo_assignment", "outcome": "y"}
    method = {"method": "fit", "formula": "y ~ d + log(x)", "weights": "w"}
    expected, shuffled = draw(study(process, data, method)), rng.permutation(60)
    for other in (data | {"fit": rng.random(60)}, {k: v[shuffled] for k, v in data.items()}):
        found = draw(study(process, other, method))
        np.testing.assert_equal({name: found[name] for name in expected}, expected)


def test_small_blocks_can_be_dropped():
    data = draw(study(PLACEBO | {"block": "school", "small_blocks": "drop"}, SCHOOLS))
    assert set(data["school"]) == {1, 2}
    assert np.bincount(data["school"].astype(int), data["d"]).tolist() == [0, 2, 2]


def test_sampled_clusters_with_an_effect_after_the_intervention():
    inputs = study(PLACEBO | {"sampled": 4, "post": "later"}, SCHOOLS)
    samples = [draw(inputs, replication) for replication in range(10)]
    for data in samples:
        assert (np.unique(data["room"]).size, len(treated_rooms(data))) == (4, 2)
        original = 2 * data["room"] + data["later"]
        np.testing.assert_array_equal(data["y"], original + 100 * data["d"] * data["later"])
    assert len({tuple(data["room"]) for data in samples}) > 1
    assert inputs.samplers[0].coefficients(0.5, None) == {"d:later": 100, "later:d": 100}


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"outcome": "score"}, "process.outcome"),
        ({"block": "later"}, "process.block"),
        ({"eligible": "later == 1"}, "process.eligible"),
        ({"eligible": "aide == 2"}, "process.eligible"),
        ({"eligible": "open('x')"}, "process.eligible"),
        ({"post": "school"}, "process.post"),
        ({"treated": 6}, "process.treated"),
        ({"sampled": 7}, "process.sampled"),
    ],
)
def test_a_bad_placebo_names_its_field(change, field):
    with pytest.raises(InputError) as raised:
        study(PLACEBO | change, SCHOOLS)
    assert raised.value.field == field


@pytest.mark.parametrize(("real", "warned"), [(None, False), ([0, 1], True), ([0, 7], False)])
def test_redrawing_warns_if_the_real_arms_differ_in_size(real, warned):
    room = np.arange(8).repeat([3, 3, 9, 9, 9, 9, 9, 12])
    data = {"y": np.arange(room.size), "room": room}
    data |= {} if real is None else {"d": np.isin(room, real) * 1}
    warnings = Placebo(PlaceboAssignment(**PLACEBO), table_from_arrays(data), Limits()).warnings
    assert [each.code for each in warnings] == ["assignment_redrawn"] * warned


def test_data_go_with_placebo_assignment_alone():
    for process, data in ((PLACEBO, None), ({"name": "clustered"}, SCHOOLS)):
        with pytest.raises(InputError) as raised:
            study(process, data)
        assert raised.value.field == "dataset"
