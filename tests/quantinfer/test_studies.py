"""Studies of one's own process, and their parts, through Python and the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quantinfer
from quantinfer import InputError
from quantinfer.engine.simulation.power import size_adjusted
from tests.requirements import ROOT

PROCESS = {
    "name": "declared",
    "parameters": {"beta": 0, "G": 8},
    "levels": {"g": "G", "i": "integer(2, 14)"},
    "columns": {"x": "normal()", "y": "beta * x + normal(by=g) + normal()"},
    "truth": {"x": "beta"},
}
MODEL = {"formula": "y ~ x", "cluster": "g", "quantiles": [0.5, 0.25], "alpha": 0.2}
METHODS = [MODEL | {"method": "wild_bootstrap", "draws": 19}, MODEL | {"method": "crk"}]
STUDY = {"method": "simulation", "process": PROCESS, "grid": {"beta": [0, 0.4]}, "seed": 7}
STUDY |= {"methods": METHODS, "replications": 12, "keep_replications": True}
SUPPLIED = {"name": "supplied", "replication": "rep", "cells": ["beta"], "truth": {"x": "beta"}}


def run(data=None, **fields):
    return quantinfer.run(data, STUDY, progress=False, threads=1, **fields)


def findings(result):
    """Flatten a result. A fit's last bit can depend on the others in its call of the solver."""

    def leaves(value):
        if isinstance(value, dict):
            return [leaf for pair in value.items() for leaf in leaves(list(pair))]
        return [leaf for item in value for leaf in leaves(item)] if type(value) is list else [value]

    fields = json.loads(result.model_dump_json(exclude={"provenance"}))
    if tally := fields["details"].get("tally"):
        tally["sums"] = [row[::2] for row in tally["sums"]]
    return leaves(fields)


def assert_same(result, expected):
    wanted = [
        pytest.approx(leaf, rel=1e-12, abs=1e-14) if isinstance(leaf, float) else leaf
        for leaf in findings(expected)
    ]
    assert findings(result) == wanted


@pytest.fixture(scope="module")
def whole():
    return run()


@pytest.fixture(scope="module")
def stacked():
    return pd.concat(
        quantinfer.sample(STUDY, rep, {"beta": beta}).data.assign(rep=rep, beta=beta)
        for beta in (0, 0.4)
        for rep in range(12)
    )


def run_supplied(data, process=SUPPLIED, **fields):
    return run(data, **{"process": process, "grid": {}, "replications": None} | fields)


def test_parts_merge_into_exactly_the_study_of_one_run(whole):
    parts = [run(first_replication=5, replications=7), run(replications=1)]
    parts += [run(first_replication=1, replications=4, grid={"beta": [b]}) for b in (0.4, 0)]
    merged = quantinfer.merge([parts[0], quantinfer.merge(parts[1:])])
    assert_same(merged, whole)
    assert whole.details.warnings
    pd.testing.assert_frame_equal(merged.to_frame("replications"), whole.to_frame("replications"))
    again = quantinfer.run(None, merged.provenance.spec, progress=False)
    assert_same(again, whole)


def test_the_command_line_splits_and_merges(whole, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.json").write_text(json.dumps(STUDY | {"keep_replications": None}))
    for first in (0, 4, 8):
        line = f"run --spec study.json --first-replication {first} --replications 4"
        assert cli(f"{line} -o {first}.json -o {first}.parquet").code == 0
    assert cli("merge 8.json 0.json 4.json -o all.json").code == 0
    assert_same(quantinfer.Result.load("all.json"), whole)
    rows = pd.concat([pd.read_parquet(f"{first}.parquet") for first in (0, 4, 8)])
    assert (
        rows.p_value.dropna().tolist() == whole.to_frame("replications").p_value.dropna().tolist()
    )
    assert (
        "(replications_missing): No part has replications 4 to 7" in cli("merge 0.json 8.json").err
    )

    specs = cli("sample --spec all.json --replication 9 --cell 1 -o sample.csv").out.splitlines()
    (tmp_path / "job.json").write_text(specs[0])
    test = json.loads(cli("run sample.csv --spec job.json --json").out)["tests"][0]
    first = rows.query("replication == 9 and cell == 1 and kind == 'test'").iloc[0]
    assert (test["statistic"], test["p_value"]) == pytest.approx((first.statistic, first.p_value))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"first_replication": 11}, "both have replication 11 of the cell beta = 0"),
        ({"seed": 8}, "their seed is 7 and 8"),
        ({"methods": [METHODS[0] | {"draws": 29}, METHODS[1]]}, "methods.0.draws is 19 and 29"),
        ({"process": PROCESS | {"parameters": {"beta": 5, "G": 9}}}, "parameters.G is 8 and 9"),
        ({"grid": {"G": [8]}}, "must vary alike"),
    ],
)
def test_overlapping_or_unlike_parts_are_refused(whole, fields, words):
    with pytest.raises(InputError, match=words):
        quantinfer.merge([whole, run(**{"first_replication": 12, "replications": 1} | fields)])


def test_only_studies_that_kept_their_sums_merge():
    saved = ROOT / "tests/releases/0.4.0/results"
    for name, words in (("simulation", "before 0.5.0"), ("fit", "Only simulations")):
        with pytest.raises(InputError, match=words):
            quantinfer.merge([saved / f"{name}.json"])


def test_a_sample_and_its_specs_repeat_a_replication(whole):
    data, specs = quantinfer.sample(whole, 3, 1)
    rows = whole.to_frame("replications").query("replication == 3 and cell == 1")
    for spec in specs:
        result = quantinfer.run(data, spec, progress=False)
        own = rows[rows.label == spec["method"]]
        assert [test.p_value for test in result.tests] == own.p_value.dropna().tolist()
        assert [row.estimate for row in result.estimates] == pytest.approx(own.estimate.dropna())
    with pytest.raises(InputError, match="seed"):
        quantinfer.sample(STUDY | {"seed": None})
    with pytest.raises(InputError, match="from 0 to 1"):
        quantinfer.sample(STUDY, 0, 2)


def test_supplied_samples_give_the_study_that_made_them(whole, stacked):
    supplied = run_supplied(stacked.sample(frac=1, random_state=0))
    for table in ("rejections", "accuracy", "bands", "cells"):
        pd.testing.assert_frame_equal(supplied.to_frame(table), whole.to_frame(table))
    halves = [run_supplied(stacked[stacked.rep % 2 == k]) for k in (0, 1)]
    ranges = [run_supplied(stacked, replications=5), run_supplied(stacked, first_replication=5)]
    for parts in (halves, ranges):
        merged = quantinfer.merge(parts)
        pd.testing.assert_frame_equal(merged.to_frame("accuracy"), whole.to_frame("accuracy"))
    data, _ = quantinfer.sample(supplied, 4, {"beta": 0.4}, data=stacked)
    assert data.y.tolist() == stacked.query("rep == 4 and beta == 0.4").y.tolist()


def test_supplied_cells_may_be_text_and_differ_in_their_replications(stacked):
    data = stacked[(stacked.beta == 0) | (stacked.rep > 8)].copy()
    data["cell"] = np.where(data.beta == 0, "null", "shift")
    data["g"] = [f"{a} {b} {c}" for a, b, c in zip(data.cell, data.rep, data.g, strict=True)]
    data["drawn"] = data.rep / 10
    truth = {"x": "ifelse(cell == 'shift', drawn + quantile, 0)"}
    process = SUPPLIED | {"cells": ["cell"], "truth": truth}
    result = run_supplied(data, process, methods=METHODS[:1], grid={"draws": [19, 29]})
    cells = result.to_frame("cells")[["process.cell", "draws", "replications"]].to_numpy().tolist()
    assert cells == [["null", 19, 12], ["null", 29, 12], ["shift", 19, 3], ["shift", 29, 3]]
    rows = result.to_frame("replications").query("cell == 3 and term == 'x' and kind == 'estimate'")
    np.testing.assert_allclose(rows.truth, rows.replication / 10 + rows["quantile"])


@pytest.mark.parametrize(
    ("change", "fields", "words"),
    [
        ({"replication": "x"}, {}, "whole numbers"),
        ({"replication": "run"}, {}, "no column 'run'"),
        ({"cells": []}, {}, "'beta', which varies within replication 0"),
        ({"cells": ["y"]}, {}, "over 1,000 cells"),
        ({}, {"first_replication": 50}, "replications 0 to 11"),
        ({}, {"grid": {"beta": [0]}}, "no parameter of supplied"),
        ({}, {"power_parameter": "G"}, "numeric column among"),
    ],
)
def test_faulty_supplied_samples_are_refused(stacked, change, fields, words):
    with pytest.raises(InputError, match=words):
        run_supplied(stacked, SUPPLIED | change, **fields)


def test_a_misspelt_truth_is_noticed():
    result = run(process=PROCESS | {"truth": {"X": "beta"}}, replications=1)
    assert result.warnings[-1].code == "unused_truth"


def test_a_grid_varies_the_options_of_all_methods_or_of_one():
    grid = {"alternative": ["less", "greater"], "wild_bootstrap.draws": [9, 39]}
    result = run(grid=grid, replications=3)
    assert result.details.parameters == ["methods.alternative", "wild_bootstrap.draws"]
    methods = [METHODS[0] | {"draws": 39}, METHODS[1]]
    alone = run(grid={}, replications=3, methods=[m | {"alternative": "greater"} for m in methods])
    ours = result.to_frame("replications").query("cell == 3").p_value
    np.testing.assert_array_equal(ours, alone.to_frame("replications").p_value)
    with pytest.raises(InputError, match="draws: Input should be greater"):
        run(grid={"draws": [0]})


def clustered(rng, beta=0.0, size=10):
    g = np.arange(8).repeat(size)
    x = rng.standard_normal(g.size)
    return {"g": g, "x": x, "y": beta * x + rng.standard_normal(8)[g] + rng.standard_normal(g.size)}


def least_squares(data, rng, skip=0):
    fit = stats.linregress(data.x[skip:], data.y[skip:])
    data["y"] = rng.random()
    return {"p_value": fit.pvalue, "term": "x", "estimate": fit.slope, "std_error": fit.stderr}


def test_python_functions_run_beside_our_methods_on_the_same_samples():
    fields = {"process": {"name": "python", "function": clustered, "truth": {"x": "beta"}}}
    fields |= {"methods": [least_squares, METHODS[1]], "grid": {"beta": [0, 1], "skip": [0, 5]}}
    result = run(**fields, replications=4)
    rows = result.to_frame("replications").query("replication == 2 and cell == 3")
    data, specs = quantinfer.sample(STUDY | fields, 2, {"beta": 1, "skip": 5})
    expected = [stats.linregress(data.x[5:], data.y[5:]).pvalue]
    expected.append(quantinfer.run(data, specs[1], progress=False).tests[0].p_value)
    assert rows.p_value.dropna().tolist() == expected
    assert rows.query("label == 'least_squares'").truth.max() == 1
    saved = quantinfer.Result.model_validate_json(result.model_dump_json())
    more = quantinfer.merge([saved, run(**fields, first_replication=4, replications=1)])
    assert_same(more, run(**fields, replications=5))
    assert "least_squares" in more.to_html()


def test_a_test_that_raises_fails_that_replication_or_else_the_study():
    def fragile(data):
        return 0.5 if data.x[0] < 0.5 else 1 / 0

    result = run(process=clustered, methods=[fragile], grid={})
    assert 0 < result.details.rejections[0].failed < 12
    assert "ZeroDivisionError" in result.warnings[0].message
    for function, words in (
        (lambda data: data.z, "no attribute 'z'"),
        (lambda data: data.x[0] > 0, "a decision is not a p-value"),
        (lambda data: np.nan, "from 0 to 1"),
        (lambda data: {"p": 0.1}, "p is not known"),
    ):
        with pytest.raises(InputError, match=words):
            run(methods=[function])


def test_a_python_process_must_return_columns_and_use_its_generator():
    fields = {"grid": {}, "methods": [lambda data: 0.5], "replications": 2}
    for seed in (None, 1):
        result = run(
            process=lambda rng, seed=seed: clustered(np.random.default_rng(seed)), **fields
        )
        assert [notice.code for notice in result.warnings] == ["unseeded_process"]
    assert not run(process=lambda rng: pd.DataFrame(clustered(rng)), **fields).warnings
    with pytest.raises(InputError, match="columns of one length"):
        run(process=lambda rng: {"x": [1, 2], "y": [1]}, **fields)


def test_the_service_runs_declared_and_supplied_studies_and_no_function(service, whole, stacked):
    with quantinfer.Client(service.url) as client:
        remote = client.run(None, STUDY, progress=False)
        assert_same(remote, whole)
        pd.testing.assert_frame_equal(
            remote.to_frame("replications"), whole.to_frame("replications")
        )
        spec = {"method": "simulation", "process": SUPPLIED, "methods": METHODS, "seed": 7}
        job = client.submit(stacked, spec)
        supplied = client.wait(job, progress=False)
        pd.testing.assert_frame_equal(supplied.to_frame(), whole.to_frame())
        pd.testing.assert_frame_equal(client.replications(job), whole.to_frame("replications"))
        partial = service.client.get(f"/v1/jobs/{job.id}/partial").json()["details"]
        assert partial["rejections"] == supplied.details.rejections
        named = {"name": "python", "function": "os.system"}
        for fields in ({"process": clustered}, {"methods": [least_squares]}, {"process": named}):
            with pytest.raises(InputError, match="never runs a user's code"):
                client.submit(None, STUDY | {"grid": {}} | fields)


def test_the_service_keeps_draws_and_replications_as_asked(service, cli, tmp_path):
    data = clustered(np.random.default_rng(0))
    spec = METHODS[0] | {"seed": 1, "keep_draws": True}
    expected = quantinfer.run(data, spec, progress=False).to_frame("draws")
    with quantinfer.Client(service.url) as client:
        job = client.submit(data, spec)
        pd.testing.assert_frame_equal(client.wait(job, progress=False).to_frame("draws"), expected)
        service.store.retention.collect()
        assert cli(f"result {job.id} --url {service.url} -o {tmp_path}/draws.parquet").code == 0
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "draws.parquet"), expected)
        client.wait(job := client.submit(None, STUDY, keep_replications=False), progress=False)
        for fetch in (client.draws, client.replications):
            with pytest.raises(quantinfer.ServiceError) as caught:
                fetch(job)
            assert caught.value.code == "not_kept"


def test_p_value_curves_and_adjusted_power_follow_from_the_replications():
    def z_test(data, inflation=1.0):
        return stats.norm.sf(inflation * data.z[0])

    process = {"name": "declared", "parameters": {"effect": 0}, "levels": {"i": 1}}
    process |= {"columns": {"z": "effect + normal()"}}
    fields = {"grid": {"effect": [0, 2], "inflation": [1, 3]}, "replications": 400}
    result = run(process=process, methods=[z_test], **fields)
    p_values = result.to_frame("replications").groupby("cell").p_value.apply(np.array)
    for curve in result.details.p_value_curves:
        assert curve.rates == [np.mean(p_values[curve.cell] <= level) for level in curve.levels]
    exact = np.mean(p_values[2] <= np.sort(p_values[0])[19])
    honest, inflated = result.details.rejections[2:]
    assert inflated.rate > honest.rate + 0.2
    assert honest.size_adjusted_rate == pytest.approx(exact, abs=0.01)
    assert inflated.size_adjusted_rate == pytest.approx(exact, abs=0.02)


def test_the_error_of_adjusted_power_counts_the_estimated_critical_value():
    rng, edges = np.random.default_rng(0), np.linspace(0, 1, 201)

    def counts(shift):
        return np.histogram(stats.norm.sf(shift + rng.standard_normal(1000)), edges)[0]

    rates, errors = np.array([size_adjusted(counts(0), counts(2), 0.05) for _ in range(400)]).T
    assert rates.mean() == pytest.approx(stats.norm.sf(stats.norm.isf(0.05) - 2), abs=0.006)
    assert errors.mean() == pytest.approx(rates.std(), rel=0.15)
    # Ties at the critical value reject with the chance that makes the size exact.
    assert size_adjusted(np.array([20, 80]), np.array([60, 40]), 0.05)[0] == pytest.approx(0.15)


def test_the_paper_table_has_cells_down_methods_across_and_no_advice(whole, tmp_path):
    table = quantinfer.table(whole, digits=2)
    lines = [line.split() for line in str(table).splitlines()]
    assert lines[0] == ["beta", "wild_bootstrap", "crk"]
    rows = [row for row in whole.details.rejections if row.primary and row["beta"] == 0.4]
    at = lines.index(["0.4", *(f"{row.rate:.2f}" for row in rows)])
    assert lines[at + 1] == [f"({row.std_error:.2f})" for row in rows]
    assert ["Size-adjusted", "power"] in lines
    assert "advice" in str(whole)
    assert "advice" not in str(table) + table.to_latex()
    for suffix in ("tex", "docx", "xlsx", "html", "md", "csv"):
        quantinfer.table(whole, measures=["bias", "band_coverage"]).save(tmp_path / f"t.{suffix}")
    biases = [row.bias for row in whole.details.accuracy if row.term == "x"]
    assert pd.read_csv(tmp_path / "t.csv").value[:8].tolist() == pytest.approx(biases)


def test_the_figures_draw_the_curves_of_the_details(whole):
    from matplotlib.figure import Figure

    null, _, other, _ = whole.details.p_value_curves
    adjusted = [r for r in whole.details.rejections if r.primary and r.label == null.label]
    for figure, line, expected in (
        ("p_values", 1, [null.levels[:10], null.rates[:10]]),
        ("size_power", 1, [null.rates[:10], other.rates[:10]]),
        ("size_adjusted_power", 0, [[0.4], [adjusted[1].size_adjusted_rate]]),
    ):
        whole.plot(figure, ax=(axes := Figure().add_subplot()))
        assert axes.lines[line].get_xydata()[1:11].T.tolist() == expected


def test_a_test_s_fallback_counts_in_the_table_with_the_test_itself():
    def switching(data):
        return {"p_value": 0.01, "name": "rare"} if data.x[0] > 0.5 else 0.5

    result = run(process=clustered, methods=[switching], grid={})
    rare = result.to_frame().set_index("test").replications["rare"]
    assert f"{rare / 12:.3f}" in str(quantinfer.table(result))
    assert result.details.p_value_curves[0].rates[20] == rare / 12


@pytest.mark.parametrize("fields", [{"method": "wild_bootstrap"}, {"method": "subsampling"}])
def test_kept_draws_give_the_result_s_standard_errors(fields, cli, tmp_path, monkeypatch):
    data = pd.DataFrame(clustered(np.random.default_rng(0), size=20)).assign(y=lambda d: d.y + 50)
    spec = {"formula": "y ~ x", "quantiles": [0.5, 0.25], "draws": 40, "seed": 0} | fields
    result = quantinfer.run(data, spec, keep_draws=True, progress=False)
    draws = result.to_frame("draws")
    assert draws.draw.tolist() == np.arange(40).repeat(4).tolist()
    for row in result.estimates:
        own = draws[(draws.term == row.term) & (draws["quantile"] == row.quantile)].estimate
        assert own.mean() == pytest.approx(row.estimate, abs=0.5)
        assert result.details.get("scale", 1) * own.std() == pytest.approx(row.std_error)
    plain = quantinfer.run(data, spec, progress=False)
    assert_same(plain, result)
    with pytest.raises(InputError, match="keep_draws"):
        plain.to_frame("draws")
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    (tmp_path / "job.json").write_text(json.dumps(spec))
    printed = cli("run data.csv --spec job.json --table draws --check-replications 5 --check").out
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), draws)
