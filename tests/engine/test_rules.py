"""The six rules that every method keeps, checked on the cases in tests/engine/cases.

Those hold each method, and each valid pairing of an estimator with a way to test it.
"""

import json
import pickle
from functools import partial
from importlib import import_module, util
from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.specs import JobSpec, parse_spec
from quantinfer.api_schemas.specs.estimators import ProcessEstimator
from quantinfer.api_schemas.specs.methods import MethodSpec
from quantinfer.api_schemas.specs.subsampling import Sampling
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.formula import build_design
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Work
from quantinfer.engine.simulation.summary import records
from quantinfer.engine.solver import Problem, batch, small, solver_name
from tests.engine.cases import families, pairings
from tests.engine.solver.reference import least_loss, written_out
from tests.engine.workers import in_halves, read_only_copy, stored

LIMITS = Limits()
WITHOUT_SOLVER = {"distribution"}
CENSORING = ("censored_below", "censored_above")


def method_names(union):
    specs = get_args(get_args(union)[0])
    return [get_args(spec.model_fields["method"].annotation)[0] for spec in specs]


def cases_of(method):
    module = f"tests.engine.cases.{method}"
    return import_module(module).CASES if util.find_spec(module) else []


METHODS = method_names(JobSpec)
CASES = [case for method in METHODS for case in cases_of(method)] + pairings.CASES
CASES += families.CASES
# The JAX solver compiles for seconds at each size. QUANTINFER_SOLVER=jax runs every case on it.
ON_BOTH_SOLVERS = [cases_of(method)[0] for method in ("crk", "wild_bootstrap", "subsampling")]
# Between them they shift the outcome, choose rows, and have fixed effects and several designs.
STACKED = ("instrumental, crk within", "censored, fit rows")


def name_of(case):
    return f"{case.spec['method']}-{case.name}"


def each_case(applies=lambda case: True):
    chosen = [case for case in CASES if applies(case)]
    names = list(map(name_of, chosen))
    again = [
        pytest.param(case, marks=pytest.mark.jax_solver)
        for case in chosen
        if any(case is one for one in ON_BOTH_SOLVERS)
    ]
    names += [f"{name_of(one.values[0])}-on the JAX solver" for one in again]
    return pytest.mark.parametrize("case", chosen + again, ids=names)


def models(spec):
    """A study's methods, or else the job itself."""
    return spec.get("methods", [spec])


def revised(spec, change):
    changed = [model | change(model) for model in models(spec)]
    return spec | {"methods": changed} if "methods" in spec else changed[0]


class Outcome(NamedTuple):
    """A job's tests, estimates and warnings. A study's are those of all its replications."""

    result: Result
    tests: list[dict]
    estimates: list[dict]
    codes: set[str]

    @property
    def p_values(self):
        return [test["p_value"] for test in self.tests]


def run(case, columns=None, spec=None, step=None, resumed=False):
    spec = parse_spec({"seed": 11} | (spec or case.spec))
    table = table_from_arrays(columns or case.columns)
    if resumed:
        prepared = in_halves(partial(job.prepare, spec, read_only_copy(table), LIMITS), most=1)
    else:
        prepared = job.prepare(spec, table, LIMITS)
    ranges = list(Work(prepared.work.total, step or prepared.work.step).ranges())
    if resumed:
        # As on several workers: each has its own copy, and chunks run in any order.
        done = {each: job.chunk(read_only_copy(prepared), *each) for each in reversed(ranges)}
        parts, copy = [stored(done[bounds]) for bounds in ranges], read_only_copy(prepared)
        result = in_halves(lambda: job.finish(copy, iter(parts), 0.0), most=1)
    else:
        parts = [job.chunk(prepared, *bounds) for bounds in ranges]
        result = job.finish(prepared, iter(parts), 0.0)
    assert not any(array.dtype.hasobject for part in parts for array in part.values())
    dumped = result.model_dump()
    json.dumps(dumped, allow_nan=False)
    codes = {notice.code for notice in result.warnings}
    if spec.method != "simulation":
        return Outcome(result, dumped["tests"], dumped["estimates"], codes)
    order = [(name, "ascending") for name in ("cell", "replication", "label")]
    rows = pa.Table.from_batches(records(spec, parts)).sort_by(order).to_pylist()
    tests, estimates = ([row for row in rows if row["kind"] == k] for k in ("test", "estimate"))
    return Outcome(result, tests, estimates, codes | {row["code"] for row in rows} - {None})


_RUNS = {}


def plain_run(case, tied=False):
    """Run the case as it stands, or with ties, once for all the tests that compare with it."""
    key = name_of(case), tied, solver_name("cpu")
    if key not in _RUNS:
        _RUNS[key] = run(case, with_ties(case) if tied else None)
    return _RUNS[key]


def assert_same_p_values(outcome, expected):
    # Resampled p-values are fractions, so this makes them equal. Analytic ones carry rounding.
    assert expected.p_values
    assert outcome.p_values == pytest.approx(expected.p_values, rel=1e-7, abs=0)


def assert_same(outcome, expected):
    assert_same_p_values(outcome, expected)
    for row, other in zip(outcome.estimates, expected.estimates, strict=True):
        assert row == {
            name: pytest.approx(value, rel=1e-9, abs=1e-9) if isinstance(value, float) else value
            for name, value in other.items()
        }


def outcome_columns(case):
    """The outcome, and the columns of its censoring points."""
    points = (case.spec.get(field) for field in CENSORING)
    return [case.outcome, *(name for name in points if isinstance(name, str))]


def in_units(spec, scale, shift):
    """Convert what a spec states in the outcome's units, or in those over a regressor's."""
    changes = {
        field: (spec[field] + shift) * scale
        for field in CENSORING
        if isinstance(spec.get(field), float)
    }
    if "density_bandwidth" in spec:
        changes["density_bandwidth"] = spec["density_bandwidth"] * scale
    if "grid" in spec and "formula" in spec:
        changes["grid"] = [effect * scale**2 for effect in spec["grid"]]
    return spec | changes


def with_ties(case):
    if case.outcome is None:
        return case.columns
    return case.columns | {case.outcome: np.round(4 * case.columns[case.outcome]) / 4}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_cases(method):
    cases = cases_of(method)
    assert {case.spec["method"] for case in cases} == {method}
    assert any(case.order_statistics for case in cases)
    assert any(case.uses_solver for case in cases) or method in WITHOUT_SOLVER
    assert any(case.outcome and "x" in case.regressors for case in cases)
    assert any(case.ids for case in cases)


def test_every_estimator_option_and_scheme_is_paired():
    assert {model.split()[0] for model in pairings.MODELS} == set(get_args(ProcessEstimator))
    unpaired = {"simulation", "decomposition", "event_study"}  # these have their own estimators
    assert {way["method"] for way in pairings.WAYS.values()} == set(METHODS) - unpaired
    schemes = {way.get("sampling", "without_replacement") for way in pairings.WAYS.values()}
    assert schemes == set(get_args(Sampling))
    for name, kind in KINDS.items():
        specs = [case.spec for case in pairings.CASES if case.spec.get("estimator") == name]
        assert {field for spec in specs for field in spec} >= {*kind.options, "weights"}
        assert any("| half" in spec["formula"] for spec in specs)


@pytest.mark.parametrize(
    ("model", "way"), [pair for pair in pairings.PAIRINGS if pairings.remedy(*pair)]
)
def test_a_pairing_that_is_not_valid_is_refused_with_one_that_is(model, way):
    table = table_from_arrays(pairings.COLUMNS)
    with pytest.raises(InputError) as raised:
        job.validate(parse_spec(pairings.spec_of(model, way)), table, LIMITS)
    assert pairings.remedy(model, way) in raised.value.message


@pytest.mark.parametrize("estimator", sorted(set(KINDS) - {"moments"}))
@pytest.mark.parametrize("way", ["fit", "pairs"])
def test_so_is_a_jackknife_that_has_no_theory(estimator, way):
    with pytest.raises(InputError, match="choose moments or quantile_regression"):
        parse_spec(pairings.spec_of(estimator, way) | {"time": "period"})


def test_every_method_can_be_simulated():
    assert set(method_names(MethodSpec)) == set(METHODS) - {"simulation"}


@each_case(lambda case: case.uses_solver and case.spec["method"] != "simulation")
def test_1_fits_are_exact(case):
    outcome, spec = plain_run(case, tied=True), parse_spec(case.spec)
    assert "unverified_fits" not in outcome.codes
    if outcome.result.objective is not None and getattr(spec, "ordinary", True):
        design = build_design(spec, table_from_arrays(with_ties(case)), LIMITS)
        dense = written_out(Problem(design.x, design.y, design.weights, design.groups))
        least = [least_loss(*dense, quantile) for quantile in spec.quantiles]
        assert outcome.result.objective == pytest.approx(least, rel=1e-9)


@each_case(lambda case: case.uses_solver)
@pytest.mark.parametrize("spoiled", ["first", "last"])
def test_1_a_fit_that_is_not_verified_is_reported(case, spoiled, monkeypatch):
    solve, calls, sound = batch.solve, 0, np.inf

    def failing(*arguments):
        nonlocal calls
        found, calls = solve(*arguments), calls + 1
        if calls > sound:
            found.verified.flat[0] = False
        return found

    def refusing(*arguments, fit=small.fit):
        found = fit(*arguments)
        found.verified[0] = False
        return found

    # What the kernel's crowd refuses goes on to the ordinary solver.
    monkeypatch.setattr(small, "fit", refusing)
    monkeypatch.setattr(batch, "solve", failing)
    run(case)
    assert calls
    calls, sound = 0, 0 if spoiled == "first" else calls - 1
    try:
        codes = run(case).codes
    except InputError as error:
        codes = {error.code}
    assert "unverified_fits" in codes


@pytest.mark.parametrize("name", STACKED)
def test_1_steps_end_alike_on_both_solvers(name, monkeypatch):
    (case,) = (case for case in pairings.CASES if case.name == name)
    expected = plain_run(case)
    monkeypatch.setenv("QUANTINFER_SOLVER", "jax")
    found = run(case)
    assert found.result.provenance.solver == "jax"
    assert_same(found, expected)


@each_case(lambda case: case.order_statistics)
def test_2_an_optimum_that_is_not_unique_is_the_limit_from_below(case):
    rows = plain_run(case).estimates
    for (term, quantile), expected in case.order_statistics.items():
        found = [
            row["estimate"] for row in rows if (row["term"], row["quantile"]) == (term, quantile)
        ]
        assert found
        assert found == pytest.approx([expected] * len(found), abs=1e-9)


@each_case()
def test_2_row_order_does_not_matter(case):
    columns = with_ties(case)
    order = np.random.default_rng(0).permutation(len(next(iter(columns.values()))))
    shuffled = {name: values[order] for name, values in columns.items()}
    assert_same(run(case, shuffled), plain_run(case, tied=True))


@each_case()
def test_3_chunks_and_workers_do_not_matter(case):
    total = job.prepare(parse_spec(case.spec), table_from_arrays(case.columns), LIMITS).work.total
    whole = run(case, step=total)
    cut = run(case, step=max(1, total // 3 - 1), resumed=True)
    assert_same(cut, whole)
    assert cut.result.warnings == whole.result.warnings


@each_case(lambda case: "estimator" in case.spec)
def test_3_a_prepared_job_is_small_enough_to_ship(case):
    prepared = job.prepare(parse_spec(case.spec), table_from_arrays(case.columns), LIMITS)
    data = sum(values.nbytes for values in case.columns.values())
    assert len(pickle.dumps(prepared)) < 6 * data + 2**15


@each_case()
def test_3_the_recorded_spec_repeats_the_job(case):
    first = run(case, spec=case.spec | {"seed": None})
    assert_same(run(case, spec=first.result.provenance.spec), first)


@each_case(lambda case: case.ids)
def test_3_ids_may_be_text_or_numbers(case):
    # Ids of one, two and three digits, whose order as text is not their order as numbers.
    numbers = {name: 19 * case.columns[name].astype(int) - 15 for name in case.ids}
    text = {name: values.astype(str) for name, values in numbers.items()}
    assert_same(run(case, case.columns | text), run(case, case.columns | numbers))


@each_case(lambda case: case.outcome or case.regressors)
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, -30), (1e9, 500)])
def test_4_units_do_not_matter(case, scale, shift):
    changed = {name: (case.columns[name] + shift) / scale for name in case.regressors}
    if case.outcome is not None:
        changed |= {name: (case.columns[name] + shift) * scale for name in outcome_columns(case)}
    converted = run(case, case.columns | changed, in_units(case.spec, scale, shift))
    assert_same_p_values(converted, plain_run(case))


@each_case()
def test_5_p_values_are_positive_and_decide(case):
    columns = dict(case.columns)
    if case.outcome is not None:
        # Effects so large and so uneven that no draw comes near them.
        dose = sum(columns[name] for name in ("a", "d", "treated") if name in columns)
        for name in outcome_columns(case):
            columns[name] = columns[name] * (1 + 20 * dose) + 1000 * dose
    assert all(0 < p_value <= 1 for p_value in run(case, columns).p_values)

    p_value = min(plain_run(case).p_values)
    for alpha in {min(p_value, 0.99), 0.999 * p_value}:
        tests = run(case, spec=revised(case.spec, lambda _, alpha=alpha: {"alpha": alpha})).tests
        assert all(test["reject"] == (test["p_value"] <= alpha) for test in tests)
        assert any(test["reject"] for test in tests) == (p_value <= alpha)


@each_case(lambda case: case.outcome)
def test_6_a_row_with_a_missing_value_is_dropped_aloud(case):
    longer = {name: np.append(values[:1], values) for name, values in case.columns.items()}
    longer[case.outcome][0] = np.nan
    outcome, complete = run(case, longer), plain_run(case)
    assert outcome.codes - complete.codes == {"missing_rows_dropped"}
    assert_same(outcome, complete)


@each_case(lambda case: "x" in case.regressors)
def test_6_a_collinear_column_is_removed_aloud(case):
    def with_twin(model):
        terms, bar, effects = model["formula"].partition("|")
        return {"formula": f"{terms} + twin {bar}{effects}"}

    columns = case.columns | {"twin": 2 * case.columns["x"]}
    outcome, plain = run(case, columns, revised(case.spec, with_twin)), plain_run(case)
    assert "collinear_terms_removed" in outcome.codes - plain.codes
    assert_same_p_values(outcome, plain)


@each_case(lambda case: case.spec["method"] != "simulation")
def test_6_a_target_that_does_not_vary_is_an_error(case):
    target = (
        case.spec.get("treatment")
        or case.spec.get("post")
        or case.spec.get("group")
        or plain_run(case).result.details.target
        or plain_run(case).result.family.members[0].details["target"]
    )
    with pytest.raises(InputError) as raised:
        run(case, case.columns | {target: np.ones_like(case.columns[target])})
    assert target in raised.value.message


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("outcome", ["constant", "binary", "outlier"])
@each_case(lambda case: case.name.endswith((", fit", ", placebo level")))
def test_6_a_degenerate_outcome_gives_a_result_or_a_cause(case, outcome):
    y = case.columns["y"]
    y = {"constant": 0 * y + 1, "binary": 1.0 * (y > 2), "outlier": np.append(1e12, y[1:])}[outcome]
    try:
        codes = run(case, case.columns | {"y": y, "d": case.columns["z"]}).codes
    except InputError as error:
        codes = {error.code}
    assert "unverified_fits" not in codes


@pytest.mark.jax_solver
def test_6_a_constant_outcome_that_is_shifted_is_verified_on_the_jax_solver():
    (case,) = (case for case in pairings.CASES if case.name == "instrumental, fit")
    test_6_a_degenerate_outcome_gives_a_result_or_a_cause(case, "constant")
