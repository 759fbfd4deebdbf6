"""Stata, SPSS and SAS files: their labels, encodings and dates."""

import io
from datetime import date, datetime

import pandas as pd
import pyreadstat
import pytest

from quantinfer.engine.data import load_table, table_from_frame, write_table
from tests.engine.data.study import LIMITS, codes, read, refusal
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
