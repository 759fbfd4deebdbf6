import csv
import json
import shutil

import pytest

from benchmarks.replicate import __main__ as command
from benchmarks.replicate import report, scripts
from benchmarks.replicate.figures import ROOT, Rate, needs_star, published_figures
from benchmarks.replicate.runs import Run
from tests.requirements import require, run_r, shared_data

STUDY = "chernozhukov_fernandez_val_2005_table_4"
FIGURES = published_figures()
PAGE = (ROOT / "docs" / "evidence" / "validation.md").read_text(encoding="utf-8")


def examined():
    """The figures that docs/evidence/validation.md shows beside a script's."""
    found = []
    for name, prose in report.notes()["studies"].items():
        section = PAGE.split(f"## {prose['title']}\n")[1].split("\n## ")[0]
        table = section.partition("Agrees with ours |")[2].split("\n\n")[0]
        for row in table.splitlines()[2:]:
            if not row.endswith("| **not checked** |"):
                (figure,) = (f for f in FIGURES if f.study == name and row.startswith(start(f)))
                found.append(figure)
    return found


def start(figure):
    cells = [*map(str, figure.parameters().values()), figure.label, f"`{figure.measure}`"]
    return f"| {' | '.join(cells)} |"


# Loading quantreg takes longer than a replication, so the scripts share a session. Each has an
# environment of its own, and sees the command line that Rscript would give it.
ONE_SESSION = """
given <- commandArgs(trailingOnly = TRUE)
cat(toJSON(lapply(given[-1], function(script) {
  own <- new.env()
  own$commandArgs <- function(trailingOnly = FALSE) {
    c(if (!trailingOnly) paste0("--file=", script), "1", given[1])
  }
  own$source <- function(file) base::source(file, own)
  capture.output(own$source(script))
})))
"""


@pytest.mark.parametrize("star", [False, True])
def test_the_scripts_give_the_figures_that_the_page_credits_to_them(star):
    names = [name for name in scripts.names() if needs_star(name) == star]
    files = [scripts.CHECKS / f"{name}.R" for name in names]
    outputs = json.loads(run_r(ONE_SESSION, shared_data("star.csv") if star else "none", *files))
    for name, lines in zip(names, outputs, strict=True):
        rates = scripts.rates(name, list(csv.DictReader(lines)))
        checked = {figure for figure, variant in rates if not variant}
        assert checked
        assert {figure for figure in examined() if figure.study == name} <= checked


def test_a_script_takes_its_arguments_and_reports_failure(tmp_path):
    require(scripts.has_quantreg(), "R with quantreg")
    check = scripts.Check("hagemann_2023_table_1", 3, shared_data("star.csv"), tmp_path)
    assert {row["replications"] for row in check.execute()["details"]} == {"3"}
    with pytest.raises(RuntimeError, match="path of the Project STAR file"):
        check._replace(data=None).execute()


@pytest.mark.parametrize(
    ("check", "ending", "counts"),
    [
        (Rate(0.33, 0.024, 400, 0), "| 0.330 | 0.024 | 400 | -0.9 | yes |", "1 | 0 | 0"),
        (Rate(0.05, 0.011, 400, 0), "| 0.050 | 0.011 | 400 | +9.3 | **no** |", "0 | 1 | 0"),
        (None, "|  |  |  |  | **not checked** |", "0 | 0 | 1"),
    ],
)
def test_a_script_is_judged_against_ours(check, ending, counts):
    figure = next(f for f in FIGURES if f.study == STUDY and f.published == 0.049)
    # A variant is no check of ours, however near it comes.
    checks = {(figure, "lowered"): Rate(0.3, 0.023, 400, 0)} | (
        {(figure, ""): check} if check else {}
    )
    page = report.page({figure: Rate(0.3, 0.023, 400, 0)}, {figure}, {STUDY: checks}, "", 0, 0)
    assert f"{start(figure)} yes | 0.049 | 0.300 | **no** {ending}" in page
    assert f"| All | 1 | 0 | {counts} | 0 | 0 |" in page


@pytest.mark.parametrize("edited", [f"{STUDY}.R", "chernozhukov_fernandez_val_2005.R"])
def test_a_kept_result_does_not_outlive_its_script(edited, tmp_path, monkeypatch):
    monkeypatch.setattr(scripts, "CHECKS", shutil.copytree(scripts.CHECKS, tmp_path / "checks"))
    checks = [
        scripts.Check(name, None, None, tmp_path) for name in (STUDY, "chung_olivares_table_3")
    ]
    before = [check.path for check in checks]
    with (scripts.CHECKS / edited).open("a") as file:
        file.write("\n")
    assert [check.path in before for check in checks] == [False, True]


@pytest.fixture
def scheduled(tmp_path, monkeypatch):
    """Run the command without running its tasks, and return their types."""

    def run(*arguments):
        tasks = []
        monkeypatch.setattr(command, "complete", lambda pending, workers: tasks.extend(pending))
        command.main(["--cache", str(tmp_path), *arguments])
        return {type(task) for task in tasks}

    return run


def test_studies_and_scripts_are_refreshed_apart(scheduled, tmp_path, monkeypatch):
    monkeypatch.setattr(scripts, "has_quantreg", lambda: True)
    assert scheduled("--only", STUDY) == {Run, scripts.Check}
    assert scheduled("--only", STUDY, "--checks", "skip") == {Run}
    kept = scripts.Check(STUDY, None, None, tmp_path).path
    kept.write_text(json.dumps({"details": [], "seconds": 1}))
    assert scheduled("--only", STUDY, "--fresh") == {Run}
    assert scheduled("--only", STUDY, "--checks", "fresh") == {Run, scripts.Check}


def test_what_is_left_out_is_named(scheduled, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert scheduled("--star", str(tmp_path / "absent.csv")) == {Run}
    *_, page, star, r = capsys.readouterr().err.splitlines()
    assert "docs/evidence/validation.md is unchanged" in page
    assert star.endswith("absent.csv: hagemann_2017_table_5, hagemann_2023_table_1.")
    assert "R with quantreg is absent" in r
    assert STUDY in r
