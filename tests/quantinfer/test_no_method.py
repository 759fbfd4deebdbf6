"""A job that names no method follows advice: in Python, at the command line and on the service."""

import json

import numpy as np
import pandas as pd
import pytest

import quantinfer


def design(clusters=30, size=20, between=False):
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(clusters), size)
    d = ids % 2 if between else np.arange(ids.size) % 2
    return pd.DataFrame({"y": d + rng.normal(size=ids.size), "d": d, "g": ids})


MODEL = {"formula": "y ~ d", "cluster": "g", "seed": 1}
MANY, FEW, HOPELESS = design(), design(8, 60, between=True), design(4, 60)


@pytest.mark.parametrize(("data", "method"), [(MANY, "wild_bootstrap"), (FEW, "placebo")])
def test_it_runs_the_advised_spec_and_says_why(data, method, tmp_path):
    advice = quantinfer.advise(data, formula="y ~ d", cluster="g")
    found, named = quantinfer.run(data, MODEL), quantinfer.run(data, advice.spec, seed=1)
    assert (found.method, found.estimates, found.tests) == (method, named.estimates, named.tests)
    assert found.provenance.spec == named.provenance.spec
    assert named.advice is None
    assert advice.methods[0].reason in " ".join(found.summary().split())
    assert MODEL | {"method": method} | found.advice.added == advice.spec | {"seed": 1}
    found.save(tmp_path / "result.json")
    assert quantinfer.Result.load(tmp_path / "result.json").advice == found.advice
    assert "advice" not in found.to_latex()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"draws": 99, "quantiles": [0.3, 0.5], "alpha": 0.1, "null": 1.0}, "wild_bootstrap"),
        ({"jitter": False, "where": "g > 0", "alternative": "less"}, "wild_bootstrap"),
        ({"hypothesis": "location_scale", "draws": 99}, "subsampling"),
        ({"standard_errors": "rank", "quantiles": [0.5]}, "fit"),
    ],
)
def test_every_option_is_kept(options, method):
    tied = MANY.assign(y=MANY.y.round(1))
    found = quantinfer.run(tied, MODEL | options)
    assert found.method == method
    assert found.provenance.spec.items() >= (MODEL | options).items()
    assert not found.advice.added.keys() & options.keys()


def test_several_outcomes_must_need_the_same_options():
    data = MANY.assign(z=MANY.y**3, count=(3 * MANY.y).round())
    found = quantinfer.run(data, MODEL, formula="c(y, z) ~ d", draws=39)
    assert (found.method, found.family.outcomes) == ("wild_bootstrap", ["y", "z"])
    for formula in ("c(count, y) ~ d", "c(y, count) ~ d"):
        with pytest.raises(quantinfer.InputError, match="differ in their need of `jitter`"):
            quantinfer.run(data, MODEL, formula=formula)
    assert quantinfer.run(data, MODEL, formula=formula, jitter=True, draws=39).advice.added == {}


def test_the_effect_may_be_named_by_treatment():
    found = quantinfer.run(FEW, MODEL, formula="y ~ 1", treatment="d")
    assert found.method == found.advice.method == "placebo"


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (HOPELESS, {}, "no method here is reliable"),
        (MANY, {"quantiles": [0.001, 0.5], "multipliers": "webb"}, "only with `quantiles` changed"),
        (FEW, {"multipliers": "webb"}, "wild_bootstrap: "),
    ],
)
def test_nothing_runs_where_no_method_is_reliable(data, options, words):
    with pytest.raises(quantinfer.InputError, match=words) as refused:
        quantinfer.run(data, MODEL | options)
    assert (refused.value.code, refused.value.field) == ("no_recommendation", "method")


@pytest.mark.parametrize(
    ("fields", "field"),
    [({}, "method"), (MODEL | {"draws": "many"}, "draws"), (MODEL | {"drws": 9}, "drws")],
)
def test_a_bad_option_is_not_blamed_on_the_design(fields, field):
    with pytest.raises(quantinfer.InputError) as refused:
        quantinfer.run(MANY, fields)
    assert (refused.value.code, refused.value.field) == ("invalid_spec", field)


def test_the_command_line_reads_the_flags_of_any_method(cli, tmp_path):
    MANY.to_csv(path := tmp_path / "many.csv", index=False)
    flags = "--quantiles 25 50 --draws 99 --multipliers webb --no-check --json"
    done = cli(f'run {path} --formula "y ~ d" --cluster g {flags}')
    found = json.loads(done.out)
    assert (found["advice"]["method"], found["quantiles"]) == ("wild_bootstrap", [0.25, 0.5])
    assert found["provenance"]["spec"].items() >= {"draws": 99, "multipliers": "webb"}.items()


def test_the_service_chooses_as_run_does(service):
    with quantinfer.Client(service.url) as client:
        job = client.submit(FEW, MODEL)
        here, there = quantinfer.run(FEW, MODEL), client.wait(job, progress=False)
        assert (job.method, there.advice, there.tests) == ("placebo", here.advice, here.tests)
        inline = client.run(None, MODEL | {"data": FEW.to_dict("list")}, progress=False)
        assert inline.advice == here.advice
        # The reason was for the first job, and may not hold for a changed one.
        assert client.run(None, job.spec, alpha=0.1, progress=False).advice is None
        with pytest.raises(quantinfer.InputError, match="no method here is reliable"):
            client.submit(HOPELESS, MODEL)
