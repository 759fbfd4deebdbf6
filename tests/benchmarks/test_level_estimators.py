"""The catalogue's measures of size and coverage for estimators."""

import json

import pytest

from benchmarks.level import estimators, report
from benchmarks.level.catalogue import Scenario, scenarios
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job

MODEL = {"formula": "y ~ d + x1", "quantiles": [0.25, 0.75]}
PROCESS = {"name": "observational", "clusters": 200, "effect": 1, "heterogeneity": 0.5}


def measure(cache, method, **cell):
    study = {"method": "simulation", "process": PROCESS, "seed": 0}
    study |= {"methods": [MODEL | method], "labels": ["mine"]}
    (plan,) = estimators.plans(Scenario("estimator_ordinary_rows", cell, study), 60, cache)
    for task in plan.studies.values():
        task.path.write_text(json.dumps(task.execute()))
    return plan, estimators.Measured.read(plan)


def test_the_shares_are_those_of_a_simulation(tmp_path):
    plan, measured = measure(tmp_path, {"method": "subsampling", "alpha": 0.3})
    size, coverage = (
        job.run(parse_spec(each.spec), None).details for each in plan.studies.values()
    )
    assert {row["truth"] for row in size["accuracy"] if row["term"] == "d"} == {0}
    assert measured.runs["size"].worst == max(row["rate"] for row in size["rejections"])
    least = {
        name: min(row["coverage"] for row in coverage[table] if row["term"] == "d")
        for name, table in (("pointwise", "accuracy"), ("band", "bands"))
    }
    misses = {name: 1 - share for name, share in least.items()}
    assert measured.runs["coverage"].errors == pytest.approx(misses)


def test_an_omitted_confounder_is_a_loss_on_the_page(tmp_path):
    _, sound = measure(tmp_path, {"method": "fit"}, assignment="confounded")
    _, biased = measure(tmp_path, {"method": "fit", "formula": "y ~ d"}, assignment="confounded")
    assert not list(estimators.losses([sound]))
    assert [what.split()[0] for _, what in estimators.losses([biased])] == ["rejects", "misses"]
    page = report.page([], [], [biased], 60, 1)
    assert "| `ordinary` | rows assignment=confounded | mine |" in page
    assert "misses the truth in" in page


def test_only_a_sound_design_may_not_warn(tmp_path):
    _, measured = measure(tmp_path, {"method": "fit", "cluster": "cluster"}, clusters=8, size=30)
    sound = measured._replace(scenario=measured.scenario._replace(family="estimator_any_sound"))
    assert not list(estimators.losses([measured]))
    assert "on a sound design" in next(estimators.losses([sound]))[1]


def test_coverage_of_no_known_truth_is_not_reported(tmp_path):
    _, measured = measure(tmp_path, {"method": "fit"}, assignment="chosen")
    assert "no true value" in measured.refusals["coverage"]
    assert "has no figure for coverage" in [what for _, what in estimators.losses([measured])]


def test_every_file_is_a_study_with_labels_and_an_effect():
    assert not any(each.family.startswith("estimator_") for each in scenarios())
    for each in scenarios(estimators=True):
        study = parse_spec(each.study)
        assert study.labels
        assert all(process.effect for process in study.processes())
