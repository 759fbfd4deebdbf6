import subprocess
import sys

import pandas as pd
import pytest

import quantinfer
from tests.reports.results import result


@pytest.fixture(autouse=True)
def _saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, method in (("a", "sandwich"), ("b", "crk"), ("study", "simulation")):
        result(method).save(f"{name}.json")


def test_flags_and_python_make_the_same_table(cli, tmp_path):
    done = cli(
        "show a.json b.json --quantiles 25 75 --term d --label 'd=Dose = 1' --title A --title B "
        "--digits 1 --stars --uncertainty intervals --caption Pay --latex-label tab:pay "
        "-o t.tex -o t.csv -o t.docx -o f.svg"
    )
    table = quantinfer.table(
        {"A": "a.json", "B": result("crk")},
        **{"quantiles": [0.25, 0.75], "terms": "d", "labels": {"d": "Dose = 1"}, "digits": 1},
        **{"stars": True, "uncertainty": "intervals", "caption": "Pay", "latex_label": "tab:pay"},
    )
    assert (done.code, done.out) == (0, f"{table}\n")
    assert (tmp_path / "t.tex").read_text() == table.to_latex()
    assert r"\caption{Pay}\label{tab:pay}" in table.to_latex()
    rows = pd.read_csv("t.csv")
    assert list(rows.result) == ["A", "A", "B", "B"]
    assert result("sandwich").warnings[0].message in rows.notes[0]


def test_one_result_makes_a_paper_s_table_when_asked(cli):
    assert cli("show a.json --table paper").out == f"{quantinfer.table('a.json')}\n"
    assert "** p ≤ 0.01" in cli("show a.json --star-levels 0.05,0.01").out
    assert "Estimates for d" in cli("show a.json --no-least-squares").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.json study.json", "no estimates"),
        ("a.json b.json --json", "one result"),
        ("a.json b.json --table tests", "one result"),
        ("a.json --label d", "Years of school"),
    ],
)
def test_faults(cli, line, words):
    done = cli(f"show {line}")
    assert (done.code, words in done.err) == (2, True)


def test_printing_a_result_loads_no_office_or_drawing_library():
    source = (
        "import sys, quantinfer, quantinfer.cli.show; str(quantinfer.Result.load('a.json'));"
        "assert not {'docx', 'xlsxwriter', 'lxml', 'matplotlib', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", source], check=True)
