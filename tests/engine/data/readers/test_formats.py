"""Every format, recognised without its file name, gives the clean CSV's result."""

import bz2
import gzip
import json
import lzma
import os
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data import read_table, table_from_columns, table_from_frame
from quantinfer.engine.data.readers import labelled
from tests.engine.data.study import LIMITS, codes, design, read, refusal, result, study
from tests.engine.data.writers import by_readstat, workbook, written, zipped
from tests.requirements import run_r

FRAME = study()
CSV = FRAME.to_csv(index=False).encode()
ROWS = [list(FRAME), *FRAME.astype(object).where(FRAME.notna(), None).to_numpy().tolist()]


def old_workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    return written(book.save)


def with_another_time(archive):
    """Change the time in the first part's own header, and not in the archive's directory."""
    return archive[:10] + bytes([archive[10] ^ 1]) + archive[11:]


FORMS = {
    "gzip": lambda _: gzip.compress(CSV),
    "bzip2": lambda _: bz2.compress(CSV),
    "xz": lambda _: lzma.compress(CSV),
    "zip": lambda _: zipped(**{"a.csv": CSV, "__MACOSX/._a.csv": b"\0"}),
    "gzipped stata": lambda _: gzip.compress(written(FRAME.to_stata)),
    "parquet": lambda _: written(FRAME.to_parquet),
    "parquet, float32": lambda _: written(FRAME.astype({"wage": "float32"}).to_parquet),
    "parquet, categories": lambda _: written(FRAME.astype({"city": "category"}).to_parquet),
    "parquet, nested": lambda _: written(
        FRAME.assign(a=[{"b": 1, "c": [2]}] * len(FRAME))[["a", *FRAME]].to_parquet
    ),
    "parquet from polars": lambda _: written(pl.from_pandas(FRAME).write_parquet),
    "feather": lambda _: written(FRAME.to_feather),
    "feather from polars": lambda _: written(pl.from_pandas(FRAME).write_ipc),
    "stata 114": lambda _: written(FRAME.to_stata, version=114),
    "stata 117": lambda _: written(FRAME.to_stata, version=117),
    "stata 118": lambda _: written(FRAME.to_stata, version=118, convert_strl=["city"]),
    "stata, floats": lambda _: written(FRAME.astype({"wage": "float32"}).to_stata),
    "stata, value labels": lambda _: written(
        FRAME.to_stata, value_labels={"treated": {0: "no", 1: "yes"}, "school": {1: "Zinnia"}}
    ),
    "stata, extended missing values": lambda folder: by_readstat(
        pyreadstat.write_dta,
        folder,
        FRAME.assign(age=FRAME.age.astype(object).fillna("a")),
        missing_user_values={"age": ["a"]},
        variable_value_labels={"age": {"a": "refused"}},
    ),
    "spss": lambda folder: by_readstat(pyreadstat.write_sav, folder, FRAME, row_compress=True),
    "spss, zlib": lambda folder: by_readstat(pyreadstat.write_sav, folder, FRAME, compress=True),
    "spss, user-missing values": lambda folder: by_readstat(
        pyreadstat.write_sav, folder, FRAME.fillna(99), missing_ranges={"age": [99]}
    ),
    **{
        f"sas transport {version}": lambda folder, version=version: by_readstat(
            pyreadstat.write_xport, folder, FRAME, file_format_version=version
        )
        for version in (5, 8)
    },
    "zip with documents": lambda _: zipped(
        **{"README.txt": "About", "a/data.csv": CSV, "paper.pdf": "%PDF-", "run.do": "qreg"}
    ),
    "xlsx whose zip headers disagree": lambda _: with_another_time(workbook(data=ROWS)),
    "xlsx, csv in one column": lambda _: workbook(data=[[t] for t in CSV.decode().splitlines()]),
    "xlsx, questions under the names": lambda _: workbook(
        data=[ROWS[0], [f"Your {name}?" for name in FRAME], *ROWS[1:]]
    ),
    **{
        f"json {orient}, named rows": lambda _, orient=orient: FRAME.rename("u{}".format).to_json(
            orient=orient
        )
        for orient in ("columns", "index")
    },
    "xlsx": lambda _: workbook(data=ROWS),
    "xlsx, title and margins": lambda _: workbook(
        data=[["Wages"], [], *([None, *row] for row in ROWS), [], ["Source: survey"]]
    ),
    "xlsx, after a cover sheet": lambda _: workbook(cover=[["About"], ["this"]], data=ROWS),
    "xlsx, errors and numbers as text": lambda _: workbook(
        data=[
            [str(r[0]) if i % 2 else r[0], r[1], r[2] or "#N/A", *r[3:]] for i, r in enumerate(ROWS)
        ]
    ),
    "xls": lambda _: old_workbook(),
    **{
        f"json {orient}": lambda _, orient=orient: FRAME.to_json(orient=orient)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "json lists": lambda _: json.dumps(FRAME.to_dict("list")),
    "json rows": lambda _: json.dumps(ROWS),
    "json lines": lambda _: FRAME.to_json(orient="records", lines=True),
    "json in utf-16": lambda _: FRAME.to_json(orient="records", force_ascii=False).encode("utf-16"),
    "json without null keys": lambda _: json.dumps(
        [r.dropna().to_dict() for _, r in FRAME.iterrows()]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_format_gives_the_clean_result(form, clean, tmp_path):
    assert result(read(tmp_path, FORMS[form](tmp_path))) == clean


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.set_index("school"),
        FRAME.astype({"treated": bool, "school": "category"}),
        pl.from_pandas(FRAME).cast({"city": pl.Categorical}),
        pl.from_pandas(FRAME).lazy(),
        pa.Table.from_pandas(FRAME),
    ],
    ids=range(8),
)
def test_frame_gives_the_clean_result(frame, clean):
    assert result(table_from_frame(frame, LIMITS)) == clean


def test_same_content_has_one_digest_in_every_format(tmp_path):
    tables = [read(tmp_path, FORMS[form](tmp_path)) for form in ("gzip", "parquet", "xlsx", "spss")]
    tables.append(table_from_columns(FRAME.to_dict("list"), LIMITS))
    assert len({table.digest for table in tables}) == 1
    assert read(tmp_path, CSV.replace(b"rich", b"ric")).digest != tables[0].digest


def test_r_files(clean, tmp_path):
    (tmp_path / "clean.csv").write_bytes(CSV)
    script = """
    setwd(commandArgs(TRUE)); d <- read.csv("clean.csv", encoding = "UTF-8")
    saveRDS(d, "gzip"); saveRDS(d, "xz", compress = "xz"); saveRDS(d, "ascii", ascii = TRUE)
    saveRDS(d, "old", version = 2, compress = FALSE); save(d, file = "workspace")
    other <- data.frame(a = 1); save(d, other, file = "two"); saveRDS(1:3, "vector")
    d$city <- factor(d$city); d$school <- as.character(d$school); d$treated <- d$treated == 1
    d$age[is.na(d$age)] <- 99
    d$age <- structure(d$age, na_values = 99, class = c("haven_labelled_spss", "numeric"))
    d$extra <- matrix(1, nrow(d), 2); class(d) <- c("tbl_df", "tbl", "data.frame")
    saveRDS(d, "tibble")
    k <- data.frame(i = 1:3, day = as.Date("2020-01-31") + c(0, NA, 1),
      at = as.POSIXct("2020-01-31 12:00:00", tz = "UTC"), f = factor(c("a", NA, "b"), c("b", "a")),
      s = as.character(c(1L, NA, 3L)), z = 0)
    k$z <- scale(1:3); k$l <- structure(c(1, 2, 2), labels = c(low = 1, high = 2))
    saveRDS(k, "kinds")
    """
    run_r(script, tmp_path)
    for name in ("gzip", "xz", "ascii", "old", "workspace", "tibble"):
        assert result(read(tmp_path, (tmp_path / name).read_bytes())) == clean, name
    two, vector, kinds = ((tmp_path / name).read_bytes() for name in ("two", "vector", "kinds"))
    assert "'d', 'other'" in refusal(read, tmp_path, two).message
    assert result(read(tmp_path, two, sheet="d")) == clean
    assert "no data frame" in refusal(read, tmp_path, vector).message
    table = read(tmp_path, kinds)
    assert table.frame.iloc[0].tolist() == [
        *(1, datetime(2020, 1, 31), datetime(2020, 1, 31, 12), "a", 1, -1, 1)
    ]
    assert [column.n_missing for column in table.columns] == [0, 1, 0, 1, 1, 0, 0]
    assert list(table.frame.f.cat.categories) == ["b", "a"]
    assert design(table, "i ~ C(l)").terms == ["Intercept", "C(l)[T.high]"]


def test_value_labels_name_levels_and_leave_numbers_alone(tmp_path):
    frame = pd.DataFrame({"y": np.arange(9.0) ** 2, "size": [1, 2, 3] * 3})
    labels = {"size": {1: "small", 2: "medium", 3: "large"}}
    table = read(tmp_path, written(frame.to_stata, value_labels=labels))
    assert design(table, "y ~ C(size)").terms[1:] == ["C(size)[T.medium]", "C(size)[T.large]"]
    assert codes(design(table, "y ~ size")) == ["codes_used_as_numbers"]
    for where in ("size == 3", "size == 'large'"):
        assert list(design(table, "y ~ 1", where=where).source_rows) == [2, 5, 8]


def test_dates_of_stata_spss_and_excel(tmp_path):
    moments = [datetime(2021, 2, 13), datetime(1950, 1, 1, 6, 30)]
    frame = pd.DataFrame({"day": [date(2021, 2, 13), date(1950, 1, 1)], "at": moments})
    stata = frame.astype("datetime64[s]").to_stata
    for content in (
        written(stata, convert_dates={"day": "td", "at": "tc"}, write_index=False),
        by_readstat(pyreadstat.write_sav, tmp_path, frame),
        workbook(data=[["day", "at"], *zip(frame.day, moments, strict=True)]),
    ):
        read_back = read(tmp_path, content).frame
        assert (list(read_back["at"]), list(read_back.day.dt.date)) == (moments, list(frame.day))


@pytest.mark.parametrize("cells", [5 * 29, 5 * 40])
@pytest.mark.parametrize("form", ["spss", "sas transport 8", "stata, extended missing values"])
def test_a_file_read_in_pieces_is_the_same(form, cells, tmp_path, monkeypatch):
    content = FORMS[form](tmp_path)
    whole = read(tmp_path, content)
    monkeypatch.setattr(labelled, "_CELLS_PER_PIECE", cells)
    assert read(tmp_path, content).digest == whole.digest


def test_choice_of_sheet(clean, tmp_path):
    content = workbook(first=[["a", "b"], [1, 2]], Wages=ROWS)
    table = read(tmp_path, content)
    assert (table.reading.sheet, table.reading.sheets) == ("first", ["first", "Wages"])
    assert codes(table) == ["sheet_assumed"]
    for sheet in ("wages", "2"):
        assert result(read(tmp_path, content, sheet=sheet)) == clean
    assert "Did you mean 'Wages'?" in refusal(read, tmp_path, content, sheet="wage").message


def test_choice_of_a_file_in_an_archive(clean, tmp_path):
    assert codes(read(tmp_path, FORMS["zip with documents"](tmp_path))) == ["file_assumed"]
    content = zipped(**{"a.csv": "y\n1\n", "waves/b.xlsx": workbook(data=ROWS)})
    assert "`sheet`" in refusal(read, tmp_path, content).message
    assert result(read(tmp_path, content, sheet="b.xlsx")) == clean


def test_json_that_fits_both_layouts_has_more_rows_than_columns(tmp_path):
    frame = FRAME[["wage", "school"]].rename("u{}".format)
    for orient in ("columns", "index"):
        table = read(tmp_path, frame.to_json(orient=orient))
        assert (list(table.data), codes(table)) == (list(frame), ["layout_assumed"])


def test_an_id_merged_down_its_rows_fills_them(tmp_path):
    content = workbook(merge="A2:A3", data=[["g", "y"], ["a", 1], [None, 2], ["b", 3]])
    assert list(read(tmp_path, content).frame.g) == ["a", "a", "b"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no /dev/fd")
def test_a_pipe_is_read(clean):
    reader, writer = os.pipe()
    with open(reader, "rb"):
        with open(writer, "wb") as end:
            end.write(CSV)
        assert result(read_table(f"/dev/fd/{reader}", None, LIMITS)) == clean


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped(a=CSV, b=CSV), "holds 2 files"),
        ('[{"y": 1},\n]', "not valid at line 2"),
        ('// note\n[{"y": 1}]', "not valid at line 1"),
        ('{"y": 1}', "not a table"),
        ('{"y": [1, 2], "x": [1]}', "'y' has 2 values and 'x' has 1"),
        ("[" * 100_000, "JSON file cannot be read"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    ],
    ids=range(7),
)
def test_refusal_names_the_cause(content, cause, tmp_path):
    assert cause in refusal(read, tmp_path, content).message


def test_a_missing_file_is_the_users_fault(tmp_path):
    assert refusal(read_table, tmp_path / "absent.csv", None, LIMITS).code == "unreadable_file"


@pytest.mark.parametrize(
    "form", ["gzip", "xz", "zip", "parquet", "feather", "stata 114", "stata 118", "spss", "xlsx"]
)
def test_a_file_cut_short_is_refused(form, tmp_path):
    content = FORMS[form](tmp_path)
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, content[: len(content) * 3 // 4])


@pytest.mark.parametrize(
    "content",
    [
        zipped(**{"word/document.xml": "<w/>", "docProps/app.xml": "<a/>"}),
        b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504) + "WordDocument".encode("utf-16-le"),
        rb"{\rtf1\ansi y,d}",
    ],
    ids=["docx", "doc", "rtf"],
)
def test_a_word_document_is_named_as_one(content, tmp_path):
    (tmp_path / "paper").write_bytes(content)
    with pytest.raises(InputError, match="is a Word document"):
        read_table(tmp_path / "paper", ReadOptions(), LIMITS)
