import io
import subprocess
import sys
import weakref
from contextlib import contextmanager

import jax.monitoring
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import solver
from quantinfer.engine.jobs import job
from quantinfer.engine.methods.crk import algorithm as crk
from quantinfer.engine.simulation.power import power_curves
from quantinfer.engine.simulation.recording import read_records
from quantinfer.engine.simulation.summary import records, summarise
from quantinfer.engine.solver import batch

PROCESS = {"name": "clustered", "clusters": 8, "min_size": 12, "max_size": 16, "covariates": 1}
PROCESS |= {"assignment": "within", "heterogeneity": 0.3}
MODEL = {"formula": "y ~ d + x1", "cluster": "cluster", "quantiles": [0.3, 0.6], "alpha": 0.3}
WILD = MODEL | {"method": "wild_bootstrap", "draws": 19, "joint_band": ["d", "x1"]}
CRK = MODEL | {"method": "crk", "alternative": "greater"}
STUDY = {"method": "simulation", "process": PROCESS, "methods": [WILD, CRK], "seed": 5}
STUDY |= {"grid": {"effect": [0, 2]}, "replications": 10}


def prepare(**fields):
    return job.prepare(parse_spec(STUDY | fields), None, Limits())


def details(step=None, **fields):
    return job.run(parse_spec(STUDY | fields), step=step).details


def only(rows, **wanted):
    (row,) = [row for row in rows if wanted.items() <= row.items()]
    return row


@pytest.fixture(scope="module")
def prepared():
    return prepare()


@pytest.fixture(scope="module")
def parts(prepared):
    return [job.chunk(prepared, start, stop) for start, stop in ((0, 7), (7, 8), (8, 20))]


@pytest.mark.parametrize(("method", "label"), [(0, "wild_bootstrap"), (1, "crk")])
def test_matches_a_loop_over_ordinary_jobs(prepared, parts, method, label):
    inputs, summary = prepared.state, summarise(prepared.spec, parts).details
    for cell, effect in enumerate([0, 2]):
        units = range(cell, 20, 2)
        results = [job.run(inputs.method_spec(method, k), inputs.table(k)) for k in units]
        rate = np.mean([result.tests[0].reject for result in results])
        row = only(summary["rejections"], effect=effect, label=label, primary=True)
        assert [row["rate"], row["std_error"]] == pytest.approx(
            [rate, (rate * (1 - rate) / 10) ** 0.5]
        )

        truth = effect + 0.3 * stats.norm.ppf(0.6)
        found = [only(r.model_dump()["estimates"], term="d", quantile=0.6) for r in results]
        errors = np.array([estimate["estimate"] - truth for estimate in found])
        covered = [e["ci_lower"] <= truth <= (e["ci_upper"] or np.inf) for e in found]
        row = only(summary["accuracy"], effect=effect, label=label, term="d", quantile=0.6)
        assert [
            row[name] for name in ("bias", "bias_std_error", "rmse", "coverage")
        ] == pytest.approx(
            [errors.mean(), stats.sem(errors), np.sqrt(np.mean(errors**2)), np.mean(covered)]
        )
        if label == "crk":
            assert row["width"] is None
            continue
        widths = [estimate["ci_upper"] - estimate["ci_lower"] for estimate in found]
        assert [row["width"], row["width_std_error"]] == pytest.approx(
            [np.mean(widths), stats.sem(widths)]
        )
        for term, terms in (("d", ["d"]), (None, ["d", "x1"])):
            inside = [
                all(
                    e.band_lower
                    <= {"d": effect + 0.3 * stats.norm.ppf(e.quantile), "x1": 1}[e.term]
                    <= e.band_upper
                    for e in result.estimates
                    if e.term in terms
                )
                for result in results
            ]
            row = only(summary["bands"], effect=effect, term=term)
            assert (row["coverage"], row["replications"]) == (np.mean(inside), 10)


def test_a_cell_does_not_depend_on_the_rest_of_the_study(prepared, parts):
    whole = summarise(prepared.spec, parts).details["accuracy"]
    alone = details(grid=[{"effect": 2}], methods=[CRK])["accuracy"]
    expected = [row["bias"] for row in whole if (row["label"], row["effect"]) == ("crk", 2)]
    assert [row["bias"] for row in alone] == pytest.approx(expected)


def test_any_finished_parts_give_partial_results(prepared, parts):
    partial = summarise(prepared.spec, parts[::2]).details
    assert (partial["completed"], partial["total"]) == (19, 20)
    assert [cell["replications"] for cell in partial["cells"]] == [10, 9]
    assert only(partial["rejections"], cell=1, label="crk")["replications"] == 9
    assert summarise(prepared.spec, []).details["rejections"] == []


def test_records_round_trip_through_a_checkpoint_and_parquet(prepared, parts):
    def stored(part):
        np.savez(file := io.BytesIO(), **part)
        return dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))

    pq.write_table(
        pa.Table.from_batches(records(prepared.spec, map(stored, parts))), file := io.BytesIO()
    )
    frame = pq.read_table(file).to_pandas()
    first = frame[(frame["kind"] == "test") & frame["primary"].eq(True)]
    assert sorted(first["replication"]) == sorted(list(range(10)) * 4)
    rates = first.groupby(["effect", "label"])["reject"].mean()
    for row in summarise(prepared.spec, parts).details["rejections"]:
        assert not row["primary"] or row["rate"] == rates[row["effect"], row["label"]]


def test_parts_are_folded_as_they_come(prepared, parts):
    held = []

    def arriving():
        for _ in range(6):
            assert sum(reference() is not None for reference in held) <= 2
            part = {name: array.copy() for name, array in parts[0].items()}
            held.append(weakref.ref(part["records"]))
            yield part

    assert summarise(prepared.spec, arriving()).details["completed"] == 42


def test_failed_replications_are_counted_and_spare_the_rest():
    # A cluster of two rows cannot estimate three coefficients.
    result = job.run(
        parse_spec(STUDY | {"process": PROCESS | {"min_size": 2}, "grid": {}, "replications": 30})
    )
    failed = sum(row["count"] for row in result.details["failures"])
    row = only(result.details["rejections"], label="crk")
    assert 0 < failed < 30
    assert (row["failed"], row["replications"]) == (failed, 30 - failed)
    assert only(result.details["rejections"], label="wild_bootstrap", primary=True)["failed"] == 0
    assert result.warnings[0].code == "failed_replications"
    assert result.warnings[0].message.startswith("crk failed in ")


def test_a_refusal_at_any_step_fails_that_replication_alone(monkeypatch, prepared):
    expected = read_records(job.chunk(prepared, 0, 8), prepared.state.cells.plan).rows["test"]
    for unit, step in zip((0, 2, 4), ("prepare", "chunk", "finish"), strict=True):
        seed = prepared.state.method_spec(1, unit).seed
        run = getattr(crk.METHOD, step)

        def refusing(state, *rest, seed=seed, step=step, run=run):
            if getattr(state, "inputs", state).spec.seed == seed:
                raise InputError(step, "Refused.")
            return run(state, *rest)

        monkeypatch.setattr(crk.METHOD, step, refusing)

    def refuse_all(*given):
        raise InputError("stack", "Refused.")

    monkeypatch.setattr(crk.METHOD, "run_stack", refuse_all)
    rows = read_records(job.chunk(prepared, 0, 8), prepared.state.cells.plan).rows
    failures, tests = rows["failure"], rows["test"]
    # The two cells of a replication share its seed.
    assert failures.unit.tolist() == [0, 1, 2, 3, 4, 5]
    assert [failures.keys[key][1] for key in failures.key[::2]] == ["prepare", "chunk", "finish"]
    assert tests.values[tests.unit > 5] == pytest.approx(expected.values[expected.unit > 5])


def test_a_study_does_not_compute_details(monkeypatch, prepared):
    computed = []
    monkeypatch.setattr(crk, "_details", lambda *given: computed.append(given) or {})
    job.chunk(prepared, 0, 2)
    assert not computed
    job.run(prepared.state.method_spec(1, 0), prepared.state.table(0))
    assert computed


def test_a_transformed_outcome_has_no_truth():
    rows = details(methods=[WILD | {"formula": "I(2 * y) ~ d + x1"}], replications=2)["accuracy"]
    assert {(row["bias"], row["coverage"]) for row in rows} == {(None, None)}
    assert all(row["width"] > 0 for row in rows)


def test_replications_share_a_call_to_the_solver(monkeypatch):
    paper = CRK | {"as_published": True}
    study, calls, fit = prepare(methods=[paper], replications=20), [], solver.fit_spans
    monkeypatch.setattr(
        solver, "fit_spans", lambda *given: calls.append(given[0].starts.size) or fit(*given)
    )
    job.chunk(study, 0, 40)
    assert calls == [40 * 8]

    study, solve = prepare(methods=[WILD], replications=20), batch.solve
    monkeypatch.setattr(
        batch, "solve", lambda *given: calls.append(given[0].quantile.size) or solve(*given)
    )
    calls.clear()
    job.chunk(study, 0, 40)
    assert calls[:2] == [40 * 2, 40 * 19 * 2]


@contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_clusters_of_random_size_do_not_recompile():
    study = prepare(replications=40, process=PROCESS | {"min_size": 8})
    assert len({study.state.table(unit).n_rows for unit in range(80)}) > 10
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(0.0)
        assert seen.pop()
        for start, stop in ((0, 1), (1, 8), (8, 80)):
            job.chunk(study, start, stop)
    # At most one for each size of chunk and each of the pooled fit, its draws and crk's fits.
    assert len(seen) <= 9


def test_the_minimum_detectable_effect_interpolates_the_curve():
    rates = {8: [0.9, 0.5, 0.05, 0.6, 1.0], 9: [1.0, 0.9, 0.1, 0.3, 0.5], 10: [0.1] * 5}
    rows = [
        {"label": "crk", "primary": True, "clusters": clusters, "effect": effect}
        | {"test": "crk", "quantile": None, "rate": rate, "std_error": 0.02}
        for clusters, curve in rates.items()
        for effect, rate in zip([-3, -1, 0, 1, 2], curve, strict=True)
    ]
    curves, (notice,) = power_curves(rows[::-1], ["effect", "clusters"], "effect", 0.8)
    assert only(curves, clusters=8)["rates"] == rates[8]
    assert only(curves, clusters=8)["minimum_detectable_effect"] == pytest.approx(1.5)
    assert only(curves, clusters=8)["std_error"] == pytest.approx(0.05)
    assert only(curves, clusters=9)["minimum_detectable_effect"] == pytest.approx(-0.875)
    assert only(curves, clusters=10)["minimum_detectable_effect"] is None
    assert notice.code == "power_not_reached"


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"grid": {"rho": [0.1]}}, "no parameter of clustered"),
        ({"grid": {"correlation": [0.5, 2]}}, "correlation: Input should be less"),
        ({"grid": {"min_size": [99]}}, "above max_size"),
        ({"grid": {"effect": [1, 1.0]}}, "same cell twice"),
        ({"grid": {"effect": list(range(40)), "clusters": list(range(2, 42))}}, "1,600 cells"),
        ({"power_parameter": "clusters"}, "that the grid varies"),
        ({"labels": ["a", "a"]}, "distinct name"),
        ({"methods": [WILD | {"dataset": "abc"}]}, "from its process"),
        ({"methods": [STUDY]}, "does not match any of the expected tags"),
        ({"methods": [WILD, CRK | {"formula": "y ~ age"}]}, "crk cannot run.*no column"),
        ({"methods": [WILD | {"draws": 2**30}]}, "QUANTINFER_MAX_DRAWS"),
        ({"replications": 10**8}, "QUANTINFER_MAX_REPLICATIONS"),
        ({"grid": {"clusters": [8, 10**9]}}, "QUANTINFER_MAX_SIMULATED_ROWS"),
    ],
)
def test_a_bad_study_is_refused_before_it_runs(fields, words):
    with pytest.raises(InputError, match=words):
        job.validate(parse_spec(STUDY | fields), None, Limits())


def test_checking_and_summarising_import_no_jax():
    script = f"""
import sys
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.summary import summarise
spec = parse_spec({STUDY!r})
job.validate(spec, None, Limits()), summarise(spec, [])
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
