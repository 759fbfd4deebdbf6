"""Stata, SPSS and SAS files: their labels, encodings and dates."""

import io
import os
import struct
from datetime import date, datetime

import pandas as pd
import pyreadstat
import pytest

from quantinfer.engine.data import load_table, table_from_frame, write_table
from tests.engine.data.study import LIMITS, codes, design, read, refusal
from tests.engine.data.writers import by_readstat, written
from tests.requirements import require, run_r

FRAME = pd.DataFrame({"G": ["a", "b", "ZZ"], "Y": [0.5, 1.5, 4.0]})
LABELS = {"Y": "Hourly wage"}


@pytest.mark.parametrize("form", ["dta", "sav", "por", "xport"])
def test_variable_labels_are_kept_and_leave_the_id_alone(form, tmp_path):
    write = getattr(pyreadstat, f"write_{form}")
    found = read(tmp_path, by_readstat(write, tmp_path, FRAME, column_labels=LABELS))
    stored = written(lambda file: write_table(found, file))
    # The client uploads the stored form, which is then read as any Parquet file is.
    for table in (found, load_table(io.BytesIO(stored)), read(tmp_path, stored)):
        assert table.labels == LABELS
        assert [column.label for column in table.columns] == [None, "Hourly wage"]
        assert table.digest == table_from_frame(FRAME, LIMITS).digest


def test_sas_datasets_as_haven_writes_them(tmp_path):
    script = """
    d <- data.frame(g = c("a", "b"), y = c(0.5, NA), day = as.Date(c("2021-02-13", "1950-01-01")))
    attr(d$y, "label") <- "Hourly wage"
    suppressWarnings(haven::write_sas(d, commandArgs(TRUE)))
    """
    require(run_r('cat(requireNamespace("haven"))') == "TRUE", "R's haven")
    run_r(script, tmp_path / "sas")
    table = read(tmp_path, (tmp_path / "sas").read_bytes())
    assert (table.reading.format, table.labels) == ("sas", {"y": "Hourly wage"})
    assert table.frame.iloc[0].tolist() == ["a", 0.5, datetime(2021, 2, 13)]
    assert table.columns[1].n_missing == 1


def test_sas_dates_and_times(tmp_path):
    frame = pd.DataFrame({"day": [date(2021, 2, 13)], "at": [datetime(1950, 1, 1, 6, 30)]})
    table = read(tmp_path, by_readstat(pyreadstat.write_xport, tmp_path, frame))
    assert table.frame.iloc[0].tolist() == [datetime(2021, 2, 13), datetime(1950, 1, 1, 6, 30)]


def test_a_transport_file_of_two_datasets_is_refused(tmp_path):
    one = by_readstat(pyreadstat.write_xport, tmp_path, FRAME, file_format_version=5)
    assert "several datasets" in refusal(read, tmp_path, one + one[240:]).message


@pytest.mark.parametrize("form", ["dta", "sav", "xport"])
def test_a_label_in_an_older_encoding_leaves_the_other_text_alone(form, tmp_path):
    frame, labels = FRAME.assign(G=["Łódź", "b", "c"]), {"Y": "Caf# visits"}
    content = by_readstat(
        getattr(pyreadstat, f"write_{form}"), tmp_path, frame, column_labels=labels
    )
    table = read(tmp_path, content.replace(b"Caf#", b"Caf\xe9"))
    assert (table.labels, table.frame.G[0]) == ({"Y": "Café visits"}, "Łódź")
    assert codes(table) == ["encoding_assumed"]


def test_user_missing_text_in_spss(tmp_path):
    content = by_readstat(pyreadstat.write_sav, tmp_path, FRAME, missing_ranges={"G": ["ZZ"]})
    assert read(tmp_path, content).columns[0].n_missing == 1


def stata_5(rows):
    """The bytes of a file of format 105, with the doubles y and x."""
    header = struct.pack("<4BHI50x", 105, 2, 1, 0, 2, len(rows)) + b"dd"
    described = struct.pack("<9s9s6x12s12s18x64x3x", b"y", b"x", b"%10.0g", b"%10.0g")
    return header + described + b"".join(struct.pack("<2d", *row) for row in rows)


def test_the_missing_value_of_stata_5(tmp_path):
    table = read(tmp_path, stata_5([(1.5, 0), (2.0**333, 1), (1e100, 2)]))
    assert table.data["y"].missing.tolist() == [False, True, False]
    later = written(pd.DataFrame({"y": [2.0**333]}).to_stata, write_index=False)
    assert read(tmp_path, later).data["y"].values.tolist() == [2.0**333]


@pytest.mark.parametrize(
    ("unit", "frequency"), [("tm", "MS"), ("tq", "QS"), ("th", "6MS"), ("ty", "YS"), ("tw", None)]
)
def test_statas_periods_compare_with_dates_as_their_first_days(unit, frequency, tmp_path):
    if frequency:
        days = pd.date_range("1958-01-01", periods=110, freq=frequency)
    else:
        years = (pd.date_range(f"{year}-01-01", periods=52, freq="7D") for year in (1959, 1960))
        days = next(years).append(next(years))
    frame = pd.DataFrame({"y": range(len(days)), "t": days})
    found = read(tmp_path, written(frame.to_stata, convert_dates={"t": unit}, write_index=False))
    stored = written(lambda file: write_table(found, file))
    for table in (found, load_table(io.BytesIO(stored)), read(tmp_path, stored)):
        assert table.data["t"].type == "number"
        for condition in ("t < '1960-01-01'", "t <= '1959-12-31'", "t >= '1960-02-10'"):
            expected = frame.query(condition).y.tolist()
            assert design(table, "y ~ 1", where=condition).y.tolist() == expected
    assert "as '2024-01-31'" in refusal(design, found, "y ~ 1", where="t < '1960m1'").message


@pytest.mark.parametrize("version", [114, 117, 118])
def test_a_stata_file_that_is_cut_in_its_labels_is_refused(version, tmp_path):
    frame = FRAME.assign(G=pd.Categorical(FRAME.G), H=pd.Categorical(["u", "v", "u"]), S="text")
    content = written(frame.to_stata, version=version, write_index=False)
    assert read(tmp_path, content + bytes(64)).data["H"].value_labels == {0: "u", 1: "v"}
    for cut in (20, 45, 100):
        assert refusal(read, tmp_path, content[:-cut]).code == "unreadable_file"


@pytest.mark.skipif(os.name == "nt", reason="this file does not crash its build for Windows")
def test_a_file_that_crashes_pyreadstat_is_refused_and_the_next_is_read(tmp_path):
    frame, labels = pd.DataFrame({"Y": [1.0, 2.0, 3.0]}), {"Y": {1.0: "least"}}
    sound = by_readstat(
        pyreadstat.write_sav, tmp_path, frame, variable_value_labels=labels, row_compress=True
    )
    # The first column's width, which is 0 for a number.
    damaged = sound[:180] + struct.pack("<i", 2**18) + sound[184:]
    assert refusal(read, tmp_path, damaged).code == "unreadable_file"
    assert read(tmp_path, sound).data["Y"].values.tolist() == [1, 2, 3]
