"""A member is the method's own job on its rows, and what is amiss with one stays with it."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import Table, table_from_arrays
from quantinfer.engine.family import inputs as family_inputs
from quantinfer.engine.family.layout import ColumnsInUse
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.registry import load_method
from quantinfer.engine.pieces import in_pieces
from quantinfer.reports.verdict import verdict
from tests.engine.family.jobs import LIMITS, QUANTILES, adjusted, codes, columns, run, spec_of
from tests.engine.workers import in_halves

DATA = columns()
NAMES = {"outcome", "subgroup"}
METHODS = {
    "wild_bootstrap": {},
    "subsampling": {"method": "subsampling"},
    "pairs": {"method": "subsampling", "sampling": "pairs", "estimator": "rif"},
    "distribution": {"method": "distribution"},
    "fit": {"method": "fit"},
    "crk": {"method": "crk"},
    "placebo": {"method": "placebo", "treatment": "treated"},
    "permutation": {"method": "permutation", "cluster": None},
    "decomposition": {"method": "decomposition", "group": "d", "measures": ["mean"]},
}


def rows_of(result, outcome=None, subgroup=None):
    rows = (row for row in result.estimates if (row.outcome, row.subgroup) == (outcome, subgroup))
    return [row.model_dump(exclude=NAMES) for row in rows]


def assert_close(found, expected):
    """Compare nested results. Fits that share a call of the solver differ in their last digits."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[name] for name in expected], list(expected.values())
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)
    else:
        assert found == expected


@pytest.fixture(params=["few", "many"])
def either_way(request, monkeypatch):
    """Run a test with members that are prepared first, and with members that are run whole."""
    monkeypatch.setattr(family_inputs, "MOST_PREPARED", 100 if request.param == "few" else 0)


@pytest.mark.parametrize("name", METHODS)
def test_a_member_with_all_the_clusters_has_the_numbers_of_its_own_job(name, either_way):
    fields, terms = METHODS[name], "x" if name in ("placebo", "decomposition") else "d + x"
    family = run(DATA, formula=f"c(y, exp(y2)) ~ {terms}", subgroups="sex", **fields)
    member, test = family.family.members[3], adjusted(family)[3]
    assert (member.name, test.outcome, test.subgroup) == ("exp(y2) where sex=1", "exp(y2)", "sex=1")
    fields = fields | ({"joint_test": True} if name == "fit" else {})
    alone = run(DATA, formula=f"exp(y2) ~ {terms}", where="sex == 1", **fields)
    assert_close(rows_of(family, "exp(y2)", "sex=1"), rows_of(alone))
    assert test.unadjusted_p_value == alone.tests[0].p_value <= test.p_value
    assert member.n_obs == alone.n_obs
    assert_close(member.details, alone.details)
    assert member.warnings == alone.warnings
    assert family.tests[0].p_value == min(test.p_value for test in adjusted(family))


@pytest.mark.parametrize("name", ["wild_bootstrap", "crk", "placebo"])
def test_the_control_group_has_its_weighted_quantiles(name):
    data = DATA | {"w": 1 + np.arange(DATA["y"].size) % 5}
    terms, arm = ("1", "treated") if name == "placebo" else ("d + x", "d")
    result = run(data, formula=f"y ~ {terms}", subgroups="sex", weights="w", **METHODS[name])
    rows = (data["sex"] == 1) & (data[arm] == 0)
    expected = np.quantile(np.repeat(data["y"], data["w"] * rows), QUANTILES, method="inverted_cdf")
    assert result.family.members[1].control_quantiles == expected.tolist()


def test_a_third_arm_is_no_control_and_a_dose_has_none():
    data = DATA | {"arm": np.array(["a", "b", "c"])[np.arange(DATA["y"].size) % 3]}
    expected = np.quantile(data["y"][data["arm"] == "a"], QUANTILES, method="inverted_cdf")
    arms, dose = (run(data, method="fit", formula=f"c(y) ~ {term}") for term in ("arm", "x"))
    assert arms.family.members[0].control_quantiles == expected.tolist()
    assert dose.family.members[0].control_quantiles is None


def test_a_member_that_cannot_be_built_is_reported_and_changes_no_other(either_way):
    data = DATA | {"empty": np.full(DATA["y"].size, np.nan)}
    result = run(data, formula="c(y, empty, y2) ~ d", subgroups="sex")
    without = run(data, formula="c(y, y2) ~ d", subgroups="sex")
    errors = [each.error and each.error.code for each in result.family.members]
    assert errors == [None, None, "no_rows", "no_rows", None, None]
    assert (result.estimates, result.tests) == (without.estimates, without.tests)
    assert codes(result.warnings) == ["members_skipped"]
    assert "no estimate for empty where sex=0, empty where sex=1" in verdict(result)


@pytest.mark.parametrize("step", ["prepare", "chunk", "finish"])
def test_nor_does_one_that_fails_at_a_later_step(step, either_way, monkeypatch):
    method = load_method("wild_bootstrap")
    sound = getattr(method, step)

    def failing(given, *rest):
        # A chunk fails after others of the same member have succeeded.
        late = step != "chunk" or rest[1] == 99
        if getattr(given, "inputs", given).spec.formula.startswith("y2") and late:
            raise InputError("unverified_fits", "It went wrong.")
        return sound(given, *rest)

    without = run(DATA, formula="c(y, y3) ~ d")
    monkeypatch.setattr(method, step, failing)
    monkeypatch.setattr(method, "prepare_many", lambda many: list(map(method.prepare, many)))
    result = run(DATA, formula="c(y, y2, y3) ~ d", step=3)
    assert result.family.members[1].error.message == "It went wrong."
    assert result.tests == without.tests


def test_nor_one_that_fails_in_a_piece_that_another_worker_computes():
    def task(span):
        raise InputError("unverified_fits", "It went wrong.")

    def step():
        try:
            return in_pieces(task, 4, 1e6)
        except InputError as error:
            return error.code

    assert in_halves(step, most=1) == "unverified_fits"


def test_a_family_with_no_member_left_is_refused_with_the_reason():
    with pytest.raises(InputError, match="'d' is not identified") as raised:
        run(DATA, formula="c(y, y2) ~ d", subgroups="d")
    assert raised.value.code == "unidentified_target"


def test_a_members_doubt_reaches_the_verdict_with_its_name():
    data = columns(40) | {"part": np.repeat(np.arange(40) < 6, 24)}
    result = run(data, formula="y ~ d", subgroups="part")
    assert [codes(each.warnings) for each in result.family.members] == [[], ["few_clusters"]]
    assert result.warnings[0].message.startswith("For y where part=True: ")
    checked = job.validate(
        spec_of(formula="y ~ d", subgroups="part"), table_from_arrays(data), LIMITS
    )
    assert checked.warnings == result.warnings
    assert "the clusters are few (for y where part=True)" in verdict(result)


def test_where_and_missing_subgroups_are_settled_once_for_all():
    data = DATA | {"sex": np.where(np.arange(DATA["y"].size) < 4, np.nan, DATA["sex"])}
    result = run(data, method="fit", formula="c(y, y2) ~ d", subgroups="sex", where="x < 1")
    kept = (data["x"] < 1) & ~np.isnan(data["sex"])
    assert result.n_obs == kept.sum()
    assert result.family.members[3].n_obs == np.sum(kept & (data["sex"] == 1))
    assert codes(result.warnings).count("missing_rows_dropped") == 1
    assert not any("missing_rows_dropped" in codes(each.warnings) for each in result.family.members)


def test_holm_says_when_the_draws_are_too_few_for_so_many_members():
    fields = {"formula": "c(y, y2, y3) ~ d", "subgroups": "sex"}
    assert "level_unreachable" in codes(run(DATA, multiple_testing="holm", **fields).warnings)
    shared = run(DATA, **fields)
    assert "level_unreachable" not in codes(shared.warnings)
    assert shared.tests[0].p_value == 0.01


def test_only_the_columns_in_use_are_read_or_sent_to_workers(monkeypatch):
    fields = {"formula": "c(y, y2, y3) ~ d", "subgroups": "third", "where": "x < 2"}
    expected = run(DATA, **fields)
    monkeypatch.setattr(family_inputs, "KEPT_BYTES", 0)
    source = ColumnsInUse(table_from_arrays(DATA).data)
    table = Table(source, n_rows=DATA["y"].size)
    table.digest, table.labels = "", {}
    prepared = pickle.loads(pickle.dumps(job.prepare(spec_of(**fields), table, LIMITS)))
    used = {"y", "y2", "y3", "d", "third", "x", "cluster"}
    assert set(source.used()) == set(prepared.state.inputs.table.data) == used
    assert not any(each.inputs for each in prepared.state.inputs.members)
    parts = [job.chunk(prepared, 0, prepared.work.total)]
    assert job.finish(prepared, parts, 0.0).tests == expected.tests


def test_a_long_member_is_shared_out_among_workers():
    spec = spec_of(formula="c(y, y2, y3) ~ d", subgroups="third")
    prepared = job.prepare(spec, table_from_arrays(DATA), LIMITS)
    whole, cut = job.chunk(prepared, 4, 5), in_halves(partial(job.chunk, prepared, 4, 5), most=1)
    assert cut["4.statistics"] == pytest.approx(whole["4.statistics"], abs=1e-9)


@pytest.mark.parametrize(
    ("fields", "code", "words"),
    [
        ({"formula": "c(y, nothing) ~ d"}, "unknown_column", "no column 'nothing'"),
        ({"formula": "c(y, y) ~ d"}, "invalid_formula", "listed twice"),
        ({"formula": "c(y, ) ~ d"}, "invalid_formula", "with commas"),
        ({"formula": "c(y, y2 ~ d"}, "invalid_formula", "with commas"),
        ({"formula": "c(y, y2) + y3 ~ d"}, "invalid_formula", "with commas"),
        ({"formula": "c(y, y2) ~ ."}, "invalid_formula", "List the terms"),
        ({"formula": "y + y2 ~ d"}, "invalid_formula", r"c\(a, b\)"),
        ({"formula": "y ~ d", "subgroups": "nothing"}, "unknown_column", "no column"),
        ({"formula": "y ~ d", "multiple_testing": "holm"}, "invalid_spec", "several outcomes"),
        ({"check": True}, "invalid_spec", "leave `check` out"),
        ({"keep_draws": True}, "invalid_spec", "leave `keep_draws` out"),
        ({"predict_at": {"d": 1}}, "invalid_spec", "leave `predict_at` out"),
        ({"method": "crk", "multiple_testing": "romano_wolf"}, "invalid_spec", "crk has none"),
        (METHODS["pairs"] | {"multiple_testing": "romano_wolf"}, "invalid_spec", "exponential"),
        (
            {"method": "permutation", "multiple_testing": "westfall_young"},
            "invalid_spec",
            "use romano_wolf",
        ),
        ({"subgroups": "third", "limits": Limits(max_members=5)}, "limit_exceeded", "6 members"),
    ],
)
def test_a_fault_of_the_whole_family_refuses_it(fields, code, words):
    with pytest.raises(InputError, match=words) as raised:
        run(DATA, **{"formula": "c(y, y2) ~ d"} | fields)
    assert raised.value.code == code


def test_the_automatic_check_is_left_out_and_a_study_refuses_a_family():
    assert spec_of(formula="c(y, y2) ~ d", check="auto").check is False
    method = {"method": "fit", "formula": "c(y, x) ~ d"}
    process = {"name": "supplied", "replication": "cluster"}
    with pytest.raises(InputError, match="one outcome"):
        parse_spec({"method": "simulation", "process": process, "methods": [method]})


def test_outcomes_may_be_expressions_and_odd_names():
    data = DATA | {"a, (b": DATA["y2"]}
    result = run(data, method="fit", formula=" cbind(pmax(y, 0),`a, (b`)~ d + i.sex#c.x")
    assert result.family.outcomes == ["pmax(y, 0)", "a, (b"]
    assert not any(each.error for each in result.family.members)


@pytest.mark.parametrize(
    "grid", [{"subgroups": ["cluster"]}, {"formula": ["y ~ d", "c(y, x) ~ d"]}]
)
def test_nor_can_a_studys_grid_make_a_family(grid):
    study = {"method": "simulation", "process": {"name": "clustered"}, "replications": 2}
    study |= {"methods": [{"method": "fit", "formula": "y ~ d"}], "grid": grid}
    with pytest.raises(InputError, match="one outcome"):
        job.run(parse_spec(study))


def test_permutation_keeps_its_own_test_of_one_outcomes_subgroups():
    fields = {"method": "permutation", "formula": "y ~ d", "cluster": None}
    own = run(DATA, subgroups="third", multiple_testing="benjamini_hochberg", **fields)
    raw = [test.unadjusted_p_value for test in own.tests[1:]]
    assert own.family is None
    assert [test.p_value for test in own.tests[1:]] == pytest.approx(false_discovery_control(raw))
    assert run(DATA, subgroups="third", multiple_testing="romano_wolf", **fields).family
    alone = run(DATA, multiple_testing="romano_wolf", **fields)
    assert alone.tests == run(DATA, **fields).tests
