"""Members draw alike for the same cluster, and subgroups are compared with that in mind."""

import numpy as np
import pytest
from scipy import stats

from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.family import inputs, tails
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Dependence
from tests.engine.family.jobs import LIMITS, adjusted, codes, columns, differences, run, spec_of

DATA = columns()
SHARING = {
    "wild_bootstrap": {},
    "webb": {"multipliers": "webb"},
    "subsampling": {"method": "subsampling"},
    "exponential": {"method": "subsampling", "sampling": "exponential"},
    "distribution": {"method": "distribution"},
    "decomposition": {"method": "decomposition", "group": "d"},
    "permutation": {
        "method": "permutation",
        "multiple_testing": "romano_wolf",
        "test": "classical",
    },
}


def drawn_by_label(data, **fields):
    """Return each member's multipliers, keyed by dimension and cluster, or by row and copy."""
    family = job.validate(spec_of(**fields), table_from_arrays(data), LIMITS)
    found = []
    for member in family.members:
        own = family.inputs_of(member)
        design = own.design
        ways = zip(design.dimension_names, design.dimensions, strict=True)
        keys = [(way, name) for way, labels in ways for name in labels.names]
        rows = design.source_rows.tolist()
        keys = keys or [(row, rows[:at].count(row)) for at, row in enumerate(rows)]
        drawn = multipliers("normal", 3, 5, 8, own.n_clusters, own.shared)
        found.append(dict(zip(keys, map(tuple, drawn.T), strict=True)))
    return found


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"cluster": "cluster + period"},
        {"cluster": None},
        {"cluster": None, "weights": "copies", "weight_type": "frequency"},
    ],
)
def test_a_cluster_has_the_same_multipliers_in_every_member_and_no_other_has_them(fields):
    data, rows = columns(16, 12), np.arange(16 * 12)
    # Clusters 1 to 4 are in one subgroup, 13 to 16 in the other, and y2 lacks every third.
    data["part"] = np.where(data["cluster"] <= 4, 0, (data["cluster"] > 12) | data["sex"])
    data["y2"] = np.where(data["cluster"] % 3 == 0, np.nan, data["y2"])
    data |= {"period": rows % 11, "copies": 1 + rows % 3}
    members = drawn_by_label(data, formula="c(y, y2) ~ d", subgroups="part", **fields)
    pairs = {item for member in members for item in member.items()}
    assert len({key for key, _ in pairs}) == len({drawn for _, drawn in pairs}) == len(pairs)
    assert len(members[2]) < len(members[0]) < len(pairs) < sum(map(len, members))


@pytest.mark.parametrize("clustered", [True, False])
@pytest.mark.parametrize("name", SHARING)
def test_members_move_together_though_one_lacks_a_cluster_and_has_its_rows_reversed(
    name, clustered, monkeypatch
):
    monkeypatch.setattr(inputs, "MOST_PREPARED", 0)
    data = columns(80, 10)
    data["most"] = np.where(data["cluster"] == 1, np.nan, -data["y"])
    term = "treated" if clustered and name == "permutation" else "d"
    term = "x" if name == "decomposition" else term
    fields = SHARING[name] | {"cluster": "cluster" if clustered else None}
    spec = spec_of(formula=f"c(y, most) ~ {term}", **fields)
    part = job.chunk(job.prepare(spec, table_from_arrays(data), LIMITS), 0, 2)
    # Of 99 independent draws, the correlation would have a standard error of 0.1.
    assert np.corrcoef(part["0.statistics"], part["1.statistics"])[0, 1] > 0.5


def test_copies_of_an_outcome_cost_romano_wolf_nothing():
    two = run(DATA, formula="c(y, I(2 * y)) ~ d")
    four = run(DATA, formula="c(y, I(2 * y), I(3 * y), I(y + 1)) ~ d")
    assert {test.p_value for test in adjusted(four)} == {two.tests[0].p_value}


def test_few_clusters_have_students_tails_or_else_a_doubt():
    normal = Dependence(np.random.default_rng(0).normal(size=50_000), effective_clusters=9)
    assert stats.kstest(tails.stretched(normal, 1, False).statistics, "t", (8,)).pvalue > 0.01
    assert stats.kstest(normal.statistics, "t", (8,)).pvalue < 1e-6
    squares = tails.stretched(normal._replace(statistics=normal.statistics**2), 1, True)
    assert stats.kstest(squares.statistics, "f", (1, 8)).pvalue > 0.01
    fields = {"formula": "c(y, y2, y3) ~ d", "subgroups": "third"}
    assert "many_members" in codes(run(DATA, multiple_testing="holm", **fields).warnings)
    assert "many_members" not in codes(run(DATA, **fields).warnings)
    rows = run(DATA, multiple_testing="holm", cluster=None, **fields)
    assert "many_members" not in codes(rows.warnings)


def test_row_order_does_not_matter_where_rows_tie_in_one_outcome():
    data = {name: np.round(values) for name, values in columns(8, 20).items()}
    order = np.random.default_rng(0).permutation(160)
    shuffled = {name: values[order] for name, values in data.items()}
    for fields in ({}, {"jitter": True}, {"method": "subsampling"}):
        fields |= {"formula": "c(y, y3) ~ d", "subgroups": "sex", "cluster": None}
        assert run(shuffled, **fields).tests == run(data, **fields).tests


def mirrored(sign, gap=0.0):
    """Two subgroups in the same clusters, whose effects vary together or against each other."""
    rng, data = np.random.default_rng(5), columns(60, 48)
    effects = rng.normal(size=60)[data["cluster"] - 1]
    effects = effects * np.where(data["sex"], sign, 1) + gap * data["sex"]
    return data | {"y": effects * data["d"] + 0.3 * rng.normal(size=effects.size)}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("fields", [{"draws": 399}, {"method": "fit"}])
def test_the_error_of_a_difference_is_that_of_a_bootstrap_of_whole_clusters(fields, sign):
    data, rng = mirrored(sign, gap=0.1), np.random.default_rng(0)
    cells = data["y"].reshape(60, 12, 2, 2)  # cluster, row, sex, arm

    def difference(clusters):
        medians = np.quantile(cells[clusters], 0.5, axis=(0, 1), method="inverted_cdf")
        return np.diff(np.diff(medians).ravel())[0]

    spread = np.std([difference(rng.integers(60, size=60)) for _ in range(400)])
    result = run(data, formula="y ~ d", subgroups="sex", quantiles=[0.5], **fields)
    (test,), (one, other) = differences(result), (r for r in result.estimates if r.term == "d")
    ratio = test.statistic or stats.t.isf(test.p_value / 2, 59)
    assert abs(one.estimate - other.estimate) / ratio == pytest.approx(spread, rel=0.25)
    # Taking the subgroups as independent would be far off, on either side.
    assert abs(np.log(np.hypot(one.std_error, other.std_error) / spread)) > 0.25


def cluster_estimates(member, side=None):
    rows = member.details["clusters"]
    return np.array([row["estimate"] for row in rows if row.get("treated") is side])


def test_with_few_clusters_the_test_is_students_on_their_own_estimates():
    fields = {"formula": "y ~ d", "method": "crk", "quantiles": [0.5]}
    paired = run(DATA, subgroups="sex", **fields)
    expected = stats.ttest_rel(*map(cluster_estimates, paired.family.members))
    assert differences(paired)[0].p_value == pytest.approx(expected.pvalue)

    apart = run(DATA, subgroups="region", **fields)
    welch = stats.ttest_ind(*map(cluster_estimates, apart.family.members), equal_var=False)
    assert differences(apart)[0].p_value == pytest.approx(2 * stats.t.sf(abs(welch.statistic), 11))

    fields |= {"formula": "y ~ 1", "method": "placebo", "treatment": "treated"}
    between = run(DATA, subgroups="sex", **fields)
    one, other = between.family.members
    sides = (
        cluster_estimates(one, side) - cluster_estimates(other, side) for side in (True, False)
    )
    welch = stats.ttest_ind(*sides, equal_var=False)
    expected = 2 * stats.t.sf(abs(welch.statistic), 11)
    assert differences(between)[0].p_value == pytest.approx(expected)


@pytest.mark.parametrize("subgroups", ["region", "sex"])
def test_draws_that_are_not_shared_allow_for_any_correlation_if_clusters_are(subgroups):
    fields = {"method": "subsampling", "sampling": "pairs", "quantiles": [0.5]}
    result = run(DATA, formula="y ~ d", subgroups=subgroups, **fields)
    one, other = (row for row in result.estimates if row.term == "d")
    errors = one.std_error, other.std_error
    spread, df = (np.hypot(*errors), 11) if subgroups == "region" else (sum(errors), 23)
    expected = 2 * stats.t.sf(abs(one.estimate - other.estimate) / spread, df)
    assert differences(result)[0].p_value == pytest.approx(expected)


def test_a_subgroup_with_another_reference_is_not_compared_with_the_others():
    arm = np.array(["a", "b", "c"])[np.random.default_rng(0).integers(3, size=DATA["y"].size)]
    data = DATA | {"arm": np.where((DATA["third"] == 2) & (arm == "a"), "b", arm)}
    fields = {"method": "fit", "formula": "y ~ arm", "target": "arm[T.c]", "subgroups": "third"}
    result, without = run(data, **fields), run(data, where="third < 2", **fields)
    assert codes(result.family.members[2].warnings)[-1] == "other_reference"
    assert "'y where third=2'" in result.warnings[-1].message
    assert differences(result)[0].p_value == pytest.approx(differences(without)[0].p_value)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"method": "distribution", "formula": "y ~ d"}, "no standard errors"),
        ({"method": "fit", "formula": "round(y) ~ d"}, "too tied"),
        ({"method": "fit", "formula": "y ~ ns(x, df=2)"}, "basis of its own"),
    ],
)
def test_subgroups_that_cannot_be_compared_are_said_not_to_be(fields, words):
    result = run(DATA, subgroups="sex", **fields)
    assert not differences(result)
    assert result.warnings[-1].code == "differences_not_tested"
    assert words in result.warnings[-1].message
