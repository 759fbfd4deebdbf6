"""Summaries under a table are skipped, and rows of data never are."""

import numpy as np
import pandas as pd
import pytest

from quantinfer.engine.data.readers.footer import count_summaries
from tests.engine.data.study import codes, read, study
from tests.engine.data.writers import workbook

FRAME = study()[["city", "wage", "age"]]
NUMBERS = FRAME[["wage", "age"]]
WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "decimal commas": lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    "ragged": lambda frame: frame.to_csv(index=False) + "Source: a survey\n",
    "xlsx": lambda frame: workbook(
        data=[list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    ),
}
BLANK = (None, None)
FOOTERS = {
    "mean and sd": [BLANK, ("Mean", "mean"), ("SD", "std")],
    "no labels": [(None, "mean"), (None, "std")],
    "a bare total": [(None, "sum")],
    "in German": [("Mittelwert", "mean"), ("Streuung", "std")],
    "extremes": [("Min", "min"), ("Max", "max"), ("Median", "median"), ("N", "count")],
    "spread first": [("Std. dev.", "std"), ("Average", "mean")],
}


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("footer", FOOTERS)
def test_summaries_are_skipped(footer, form, tmp_path):
    rows = [
        {"city": label, **(NUMBERS.agg(name).round(2) if name else {})}
        for label, name in FOOTERS[footer]
    ]
    table = read(tmp_path, WRITERS[form](pd.concat([FRAME, pd.DataFrame(rows)])))
    pd.testing.assert_frame_equal(table.frame, FRAME, check_dtype=False)
    assert set(codes(table)) == {"footer_skipped"}


def test_a_summary_with_no_sign_but_its_numbers(tmp_path):
    frame = pd.concat([NUMBERS, NUMBERS.agg(["mean"])])
    assert read(tmp_path, frame.to_csv(index=False)).n_rows == len(FRAME)


@pytest.mark.parametrize(
    "text",
    [
        "g,y\nPA,3.5\nRI,1.5\nSC,7.25\nSD,2.5\n",
        "g,y\nAnn,3\nBob,5\nEve,4\nMax,9\n",
        "y,x\n1,10\n2,20\n3,30\n",
        "y,x\n1,\n2,\n0,\n3,\n",
        "g,y,x\na,1.25,1\nb,2.125,0\na,3.0,1\nb,2.125,1\n",
        "g,y\na,0\na,1\nb,1\n,1\n",
    ],
    ids=["south dakota", "a man called max", "a sum", "gaps", "imputed mean", "no id"],
)
def test_rows_of_data_that_resemble_summaries_are_kept(text, tmp_path):
    assert read(tmp_path, text).n_rows == text.count("\n") - 1


@pytest.mark.parametrize("last", ["a,1.5", "7,1.5"])
def test_a_long_table_with_no_sign_of_a_summary_is_not_read_through(last):
    tail = [last.split(",")] * 30
    assert count_summaries(tail, 10**6, lambda j: pytest.fail("read a column")) == 0


def test_south_dakota_above_a_total_is_kept(tmp_path):
    assert read(tmp_path, "g,y\nPA,3\nRI,1\nSC,17\nSD,2\nTotal,23\n").n_rows == 4


def test_random_tables_lose_no_row(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = rng.integers(4, 30), rng.integers(2, 4)
        values = rng.lognormal(0, rng.choice([0.1, 1, 2]), shape).round(rng.integers(3))
        values[:, 1:][rng.random(values[:, 1:].shape) < 0.1] = np.nan
        frame = pd.DataFrame(values).add_prefix("v").sort_values("v0" if rng.random() < 0.5 else [])
        assert read(tmp_path, frame.to_csv(index=False)).n_rows == len(frame)


@pytest.mark.parametrize("form", ["csv", "xlsx", "ragged"])
def test_the_option_overrules_what_was_detected(form, tmp_path):
    frame = pd.DataFrame({"g": ["a", "b", "c", "Total"], "y": [1, 2, 4, 7]})
    content, notes = WRITERS[form](frame), int(form == "ragged")
    found = [read(tmp_path, content, footer_rows=n + notes).n_rows for n in (0, 2)]
    assert (read(tmp_path, content).n_rows, found) == (3, [4, 2])
