"""A job that checks its level, from the spec to the warning."""

import pickle

import numpy as np
import pytest

import quantinfer
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Work
from tests.engine.cases import clustered_columns
from tests.engine.test_rules import CASES

COLUMNS = clustered_columns(12, 20)
FIT = {"method": "fit", "formula": "y ~ d + x", "cluster": "cluster", "quantiles": [0.3, 0.5]}
WILD = FIT | {"method": "wild_bootstrap", "draws": 39, "alpha": 0.5}
CHECKABLE = [
    case
    for case in CASES
    if case.spec["method"] != "simulation"
    and not (parse_spec(case.spec).why_unchecked or parse_spec(case.spec).is_family)
    # Outcomes are drawn alike for every scheme.
    and not case.name.endswith(("replacement", "exponential", "fit rows"))
]


def run(columns, spec, replications=20, **fields):
    asked = {"check": True, "check_replications": replications, "seed": 1} | fields
    return quantinfer.run(columns, spec | asked, progress=False, threads=1)


def warning(result):
    return next((each.message for each in result.warnings if each.code == "over_rejects"), None)


@pytest.mark.parametrize("case", CHECKABLE, ids=lambda case: f"{case.spec['method']}-{case.name}")
def test_every_kind_of_job_is_checked_and_keeps_its_own_result(case):
    checked, plain = (run(case.columns, case.spec, 2, check=asked) for asked in (True, False))
    assert checked.level_check.replications + checked.level_check.refused == 2
    assert "level_check" not in plain.model_dump()
    assert [test.p_value for test in checked.tests] == pytest.approx(
        [test.p_value for test in plain.tests], rel=1e-9
    )
    assert [row.estimate for row in checked.estimates] == pytest.approx(
        [row.estimate for row in plain.estimates], abs=1e-9
    )


@pytest.mark.parametrize("rounded", [False, True])
def test_chunks_workers_row_order_and_units_change_nothing(rounded):
    columns = COLUMNS | {"y": np.rint(3 * COLUMNS["y"]) if rounded else COLUMNS["y"]}
    expected = run(columns, WILD)
    order = np.random.default_rng(0).permutation(COLUMNS["y"].size)
    changed = columns | {"y": 1024 * columns["y"] - 7, "x": 3 * columns["x"] + 50}
    table = table_from_arrays({name: values[order] for name, values in changed.items()})
    spec = parse_spec(WILD | {"check": True, "check_replications": 20, "seed": 1})
    prepared = job.prepare(spec, table, Limits())
    copy = pickle.loads(pickle.dumps(prepared))
    parts = [job.chunk(copy, *each) for each in reversed(list(Work(copy.work.total, 7).ranges()))]
    found = job.finish(prepared, parts[::-1], 0.0)
    assert found.level_check == expected.level_check
    assert found.tests[0].p_value == expected.tests[0].p_value
    assert expected.level_check.rejection_rate > 0


def test_a_failing_test_is_caught_and_its_alternative_is_sound():
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(size=400), "d": np.arange(400) % 2, "w": rng.lognormal(size=400)}
    spec = FIT | {"formula": "y ~ d", "cluster": None, "weights": "w", "as_published": True}
    found = run(columns, spec, 100, standard_errors="iid")
    assert found.level_check.rejection_rate > 0.5
    assert found.level_check.hypothesis == f"d = 0 at quantile {found.level_check.quantile}"
    assert 'Run it with method "wild_bootstrap"' in warning(found)
    assert "rejects true hypotheses too often. Checked on this design" in found.verdict
    assert warning(run(columns, spec, 100, method="wild_bootstrap", as_published=False)) is None


def test_serial_correlation_is_found_when_no_cluster_is_named():
    """Over 150 such datasets the test rejects 23%."""
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(30 * 16), 16)
    y = rng.normal(size=(30, 16)).cumsum(axis=1).ravel()
    columns = {"y": y, "d": (state % 2) * (year >= 8), "state": state, "year": year}
    spec = {"method": "wild_bootstrap", "quantiles": [0.5], "draws": 39}
    assert warning(run(columns, spec, 100, formula="y ~ d + C(year) | state"))


@pytest.mark.parametrize(
    "fields",
    [
        {"formula": "log(exp(y)) ~ d + x", "null": 3},
        {"formula": "y ~ d", "target": "Intercept", "null": [5, 6]},
        {"formula": "I(floor(y)) ~ d", "method": "subsampling", "alternative": "greater"},
        {"method": "wild_bootstrap", "restrictions": [{"terms": {"d": 1, "x": -1}, "null": 2}]},
        {"method": "subsampling", "hypothesis": "location_scale", "quantiles": [0.3, 0.5, 0.7]},
        {"method": "wild_bootstrap", "hypothesis": "constant_effect"},
        {"method": "crk", "cluster": "cluster", "null": -1},
        {"method": "placebo", "cluster": "cluster", "treatment": "treated", "formula": "y ~ x"},
        {"method": "placebo", "cluster": "cluster", "formula": "y ~ treated + x"},
    ],
    ids=lambda fields: " ".join(map(str, fields.values())),
)
def test_a_huge_effect_does_not_leak_into_the_count(fields):
    rng = np.random.default_rng(2)
    columns = clustered_columns(12, 40)
    d = columns["treated" if "placebo" in fields.values() else "d"]
    columns["y"] = 5 * d + columns["x"] + (1 + 2 * d) * rng.exponential(size=d.size)
    draws = {"draws": 99} if "method" in fields else {}
    found = run(columns, FIT | {"cluster": None} | draws | fields, 40)
    # The effect only shifts and stretches the outcome, so that hypothesis alone is true.
    assert found.tests[0].reject == (fields.get("hypothesis") != "location_scale")
    assert found.level_check.rejection_rate <= 0.2


@pytest.mark.parametrize(
    "fields",
    [
        {"method": "placebo", "formula": "y ~ policy | state + year"},
        {"method": "placebo", "formula": "y ~ staggered", "time": "year"},
        {"method": "placebo", "formula": "y ~ 1", "treatment": "ever", "post": "late"},
        {"method": "crk", "formula": "y ~ ever * late", "treatment": "ever"},
    ],
    ids=lambda fields: fields["formula"],
)
def test_nor_does_that_of_a_policy(fields):
    state, year = np.divmod(np.arange(16 * 24) // 3, 8)
    ever, late = state % 2, 1 * (year >= 4)
    columns = {"state": state, "year": year, "ever": ever, "late": late, "policy": ever * late}
    columns["staggered"] = ever * (year >= 2 + state // 4)
    on = columns["staggered" if "time" in fields else "policy"]
    columns["y"] = 5 * on + 2 * ever + late + np.random.default_rng(0).normal(size=on.size)
    found = run(columns, fields | {"cluster": "state", "quantiles": [0.5], "draws": 199}, 40)
    assert found.tests[0].reject
    assert found.level_check.rejection_rate <= 0.2


def test_the_rows_are_those_of_the_job():
    counts = 1 + np.arange(COLUMNS["y"].size) % 3
    kept = (COLUMNS["y"] > -1).nonzero()[0]
    rows = {name: values[kept.repeat(counts[kept])] for name, values in COLUMNS.items()}
    spec = FIT | {"alpha": 0.5}
    collapsed = spec | {"weights": "n", "weight_type": "frequency", "where": "`y~` > -1"}
    columns = COLUMNS | {"n": counts, "y~": COLUMNS["y"], "outcome": COLUMNS["x"]}
    found = run(columns, collapsed, formula="`y~` ~ d + outcome")
    assert found.level_check == run(rows, spec).level_check


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (FIT | {"standard_errors": "none"}, "no test"),
        (
            {"method": "crk", "cluster": "x", "estimate_column": "y", "draws": 99},
            "supplied",
        ),
        (FIT | {"formula": "y ~ 0 + x"}, "Keep the intercept"),
        (FIT | {"formula": "I(2 * x) ~ d + x"}, "fits the outcome exactly"),
    ],
)
def test_what_cannot_be_checked_is_refused_unless_it_was_left_to_us(spec, words, monkeypatch):
    monkeypatch.setenv("QUANTINFER_MAX_AUTO_CHECK_SECONDS", "5")
    with pytest.raises(quantinfer.InputError, match=words):
        run(COLUMNS, spec)
    assert run(COLUMNS, spec, check="auto").estimates


def test_the_automatic_check_is_budgeted_for_the_solver_that_runs(monkeypatch):
    def checked(seconds):
        spec = parse_spec(WILD | {"draws": 999, "check": "auto", "seed": 1})
        limits = Limits(max_auto_check_seconds=seconds)
        return job.prepare(spec, table_from_arrays(COLUMNS), limits).state.replications

    replications = checked(1e6)
    enough = 1.01 * replications.seconds * replications.total
    assert checked(enough)
    monkeypatch.setattr("quantinfer.engine.check.algorithm.host_slowdown", lambda: 10.0)
    assert not checked(enough)
    assert checked(10 * enough)
