import pytest

from benchmarks.replicate import report
from benchmarks.replicate.__main__ import main
from benchmarks.replicate.figures import STUDIES, Figure, Rate, agrees, published_figures, study
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import read_table
from quantinfer.engine.jobs import job
from tests.requirements import shared_data

NAMES = sorted(path.stem for path in STUDIES.glob("*.json"))
FIGURES = published_figures()


def test_every_study_has_figures_and_notes():
    by_default = {figure.study for figure in FIGURES if figure.default_replications}
    assert set(NAMES) == by_default == set(report.notes()["studies"])


@pytest.mark.parametrize("name", NAMES)
def test_a_study_is_a_valid_job_that_holds_its_figures(name):
    spec, table = parse_spec(study(name)), None
    for figure in FIGURES:
        if figure.study == name:
            assert figure.parameters() in spec.cells()
            assert figure.label in spec.labels
    if spec.process.name == "placebo_assignment":
        table = read_table(shared_data("star.csv"), None, Limits())
    job.check(spec, table, Limits())


@pytest.mark.parametrize(
    ("relation", "ours", "verdict"),
    [
        # With 2,000 replications each, three standard errors of the difference are about 0.047.
        ("=", 0.545, True),
        ("=", 0.55, False),
        ("=", 0.45, False),
        # A bound has no error of its own, which leaves 0.034.
        ("<=", 0.1, True),
        ("<=", 0.54, False),
        (">=", 0.47, True),
        (">=", 0.46, False),
    ],
)
def test_agreement(relation, ours, verdict):
    figure = Figure("hagemann_2017_table_1", "", "", "", relation, 0.5, 0)
    assert agrees(figure, Rate(ours, 0.011, 2000, 0)) is verdict


def test_a_run_writes_its_page_and_resumes(tmp_path):
    page, cache = tmp_path / "page.md", tmp_path / "cache"
    arguments = f"--only example_5_1 --replications 5 --workers 1 --cache {cache} --output {page}"
    main(arguments.split())
    assert "| 3 | 3 | 0 | least squares | `placebo` | 0.0535 |" in page.read_text()
    lost, *kept = sorted(cache.iterdir())
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    main(arguments.split())
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == written
