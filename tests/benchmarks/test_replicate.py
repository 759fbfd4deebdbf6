from collections import Counter

import pytest

from benchmarks.replicate import report
from benchmarks.replicate.__main__ import main
from benchmarks.replicate.figures import (
    STUDIES,
    Figure,
    Rate,
    agrees,
    data_file,
    needs_star,
    published_figures,
    sampled,
    study,
)
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import read_table
from quantinfer.engine.jobs import job
from tests.requirements import shared_data

NAMES = sorted(path.stem for path in STUDIES.glob("*.json"))
FIGURES = published_figures()


def test_every_study_has_figures_and_notes():
    by_default = {figure.study for figure in sampled(FIGURES)}
    assert set(NAMES) == by_default == set(report.notes()["studies"])


@pytest.mark.parametrize("name", NAMES)
def test_a_study_is_a_valid_job_that_holds_its_figures(name):
    spec, table = parse_spec(study(name)), None
    for figure in FIGURES:
        if figure.study == name:
            assert figure.parameters() in spec.cells()
            assert figure.label in spec.labels
    assert spec.as_published
    if path := data_file(name, shared_data("star.csv") if needs_star(name) else None):
        table = read_table(path, None, Limits())
    job.validate(spec, table, Limits())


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
    figure = Figure("hagemann_2017_table_1", "", "", "", relation, 0.5)
    assert agrees(figure, Rate(ours, 0.011, 2000, 0)) is verdict


def test_the_sample_depends_on_neither_the_published_values_nor_their_order():
    chosen = {figure[:5] for figure in sampled(FIGURES)}
    altered = [figure._replace(published=0.5) for figure in reversed(FIGURES)]
    assert {figure[:5] for figure in sampled(altered)} == chosen
    kinds = Counter((f.study, f.is_bound) for f in FIGURES if f.published is not None)
    taken = Counter((f.study, f.is_bound) for f in sampled(FIGURES))
    assert taken == {kind: min(count, 6) for kind, count in kinds.items()}


def test_bounds_and_figures_outside_the_sample_are_counted_apart():
    figure, outside = [f for f in FIGURES if f.study == "hagemann_2017_table_1"][:2]
    bound = next(f for f in FIGURES if f.relation == "<=")
    never, close = Rate(0.0, 0.0, 2000, 0), Rate(figure.published, 0.01, 2000, 0)
    results = {figure: close, outside: never, bound: never}
    page = report.page(results, {figure, bound}, {}, "", 0, 0)
    assert "| All | 1 | 1 | 0 | 0 | 0 | 1 | 1 |" in page


def test_a_run_writes_its_page_and_resumes(tmp_path):
    page, cache = tmp_path / "page.md", tmp_path / "cache"
    arguments = f"--only example_5_1 --replications 5 --workers 1 --cache {cache} --output {page}"
    main(arguments.split())
    assert "| Hagemann (2018), Example 5.1 | 6 |" in page.read_text()
    lost, *kept = sorted(cache.iterdir())
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    main(arguments.split())
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == written
