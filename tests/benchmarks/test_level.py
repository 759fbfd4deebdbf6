"""A quick part of the level catalogue: designs on which the papers' algorithms fail."""

import json

import pytest
from scipy import stats

from benchmarks.level import figure, report
from benchmarks.level.catalogue import ADVISED, Rates, plan, rates, scenarios
from benchmarks.level.checks import Row
from benchmarks.level.outcomes import Measured, losses
from quantinfer.api_schemas.specs import parse_spec

RUNS = 120
# A test that rejects 6% passes 999 times in 1,000.
MOST = stats.binom.ppf(0.999, RUNS, 0.06) / RUNS
FAULTS = [
    ("weights size=500 weight_spread=1.5", "subsampling", {}),
    ("within_clusters clusters=50 size=50 ", "crk", {}),
    ("one_way_effects clusters=100 ", "fit", {"quantiles": [0.5]}),
    ("one_way_effects clusters=40 ", "wild_bootstrap", {"quantiles": [0.1]}),
    ("two_way_effects clusters=50 ", "fit", {"quantiles": [0.1]}),
    ("discrete_rows size=300 rounding=0 ", "subsampling", {"quantiles": [0.5]}),
    ("weights size=250 weight_spread=1", "fit", {"quantiles": [0.5], "standard_errors": "iid"}),
]


def scenario(name):
    return next(each for each in scenarios() if f"{each.name} ".startswith(name))


@pytest.mark.parametrize(("name", "method", "fields"), FAULTS)
def test_the_default_holds_where_the_published_form_fails(name, method, fields):
    design = scenario(name)
    spec = next(each for each in design.study["methods"] if each["method"] == method) | fields
    ours, paper = (
        rates(design.narrowed(spec | {"as_published": published}, RUNS))
        for published in (False, True)
    )
    assert ours.runs == RUNS
    assert ours.first <= MOST < paper.first


@pytest.mark.parametrize(
    "name", ["few_treated clusters=23 ", "staggered_adoption clusters=14 ", "discrete_by_cluster "]
)
def test_the_advised_spec_holds(name):
    design = scenario(name)
    assert rates(design.narrowed(design.methods()[ADVISED], RUNS)).first <= MOST


def test_the_catalogue_is_a_hundred_designs_in_valid_studies():
    assert len({each.name for each in scenarios()}) >= 100
    for study in {each.family: each.study for each in scenarios()}.values():
        assert parse_spec(study).replications == 1000


def test_the_page_reports_a_run_and_its_losses(tmp_path):
    planned = plan(scenario("sound_many_clusters "), 4, tmp_path, [ADVISED, "fit"])
    for task in planned.tasks():
        task.path.write_text(json.dumps(task.execute()))
    measured = Measured.read(planned)
    silent = measured._replace(size={"fit": Rates(1000, 0.05, 0.2, 0.5, 0.0, {})}, power={})
    assert [what for _, _, what in losses([silent])] == ["rejects 20.0%, and warns in 50%"]
    designs, checked = [measured, silent], [Row("a design", "fit", 0.3, 0.1, 0.3)]
    page = report.page(designs, checked, [], 4, 60)
    assert "rejects 20.0%" in page
    assert "its check is off" in page
    figure.draw(designs, report.labels(designs), tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size
