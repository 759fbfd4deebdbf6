"""pandas writes the files, so they are read back by ReadStat, which shares no code with it."""

import math

import pyreadstat
import pytest

import quantinfer
from quantinfer.cli import main
from quantinfer.reports import stata
from tests.reports.results import HTML, SPECS, columns, hostile, result


def read(path):
    values, meta = pyreadstat.read_dta(str(path), output_format="dict")
    rows = [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
    return rows, meta


def is_missing(value):
    return value is None or math.isnan(value)


def test_estimates_keep_every_digit_and_their_doubt(tmp_path):
    found = result("wild_bootstrap")
    found.save(tmp_path / "estimates.dta")
    rows, meta = read(tmp_path / "estimates.dta")
    for name in ("term", "quantile", "estimate", "std_error", "ci_lower", "p_value"):
        assert [row[name] for row in rows] == [getattr(row, name) for row in found.estimates]
    assert meta.column_names_to_labels["std_error"] == "Standard error"
    assert all("may be unreliable" in row["caution"] for row in rows)


def test_what_a_method_leaves_undefined_is_a_missing_number(tmp_path):
    result("no_errors").save(tmp_path / "estimates.dta", terms=["d"])
    rows, meta = read(tmp_path / "estimates.dta")
    assert [row["term"] for row in rows] == ["d"] * 3
    assert meta.readstat_variable_types["std_error"] == "double"
    assert all(is_missing(row["std_error"]) for row in rows)


def test_a_user_s_text_is_unchanged(tmp_path):
    found = hostile("crk")
    found.save(tmp_path / "clusters.dta", table="clusters")
    rows, _ = read(tmp_path / "clusters.dta")
    assert [row["cluster"] for row in rows] == [row.cluster for row in found.details.clusters]
    found.save(tmp_path / "estimates.dta")
    assert HTML in read(tmp_path / "estimates.dta")[0][0]["term"]


@pytest.mark.filterwarnings("error")
def test_names_that_stata_refuses_are_changed_and_kept_as_labels(tmp_path):
    names = ["class size", "class_size", "2nd", "in", "größe", "x" * 40, "x" * 41, "matrix"]
    row = dict(zip(names, [1, True, None, "処置" * 1000, 0.1, [1, 2], "", 3], strict=True))
    (tmp_path / "table.dta").write_bytes(stata.dataset([row], "A title"))
    [found], meta = read(tmp_path / "table.dta")
    assert meta.column_labels == names
    assert all(name.isidentifier() and len(name) <= 32 for name in found)
    assert (found["class_size"], found["v_in"], found["größe"]) == (1, "処置" * 1000, 0.1)


def test_the_command_line_writes_tests_draws_and_several_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = quantinfer.run(columns(), SPECS["wild_bootstrap"], keep_draws=True, seed=1)
    kept.save("a.json")
    kept.save("draws.dta", table="draws")
    assert [row["estimate"] for row in read("draws.dta")[0]] == list(
        kept.to_frame("draws").estimate
    )
    for line in ("a.json --table tests -o tests.dta", "a.json a.json --term d -o both.dta"):
        with pytest.raises(SystemExit) as stop:
            main(["show", *line.split()])
        assert stop.value.code == 0
    assert read("tests.dta")[0][0]["p_value"] == kept.tests[0].p_value
    assert [row["result"] for row in read("both.dta")[0]] == [1, 1, 1, 2, 2, 2]
