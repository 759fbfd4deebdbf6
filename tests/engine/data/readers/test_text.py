"""Text files as people save them give the clean file's result, or a message with the cause."""

import csv
import io
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quantinfer.api_schemas.errors import InputError
from tests.engine.data.study import codes, design, read, refusal, result, study

FRAME = study()
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def saved(frame=FRAME, **settings):
    return frame.to_csv(**{"index": False, **settings})


def wages(spell, **settings):
    return saved(FRAME.assign(wage=FRAME.wage.map(spell)), **settings)


def grouped(thousands, decimal):
    return lambda value: f"{value:,.2f}".translate({44: thousands, 46: decimal})


def r_table(sep):
    text = saved(index=True, index_label=False, sep=sep, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC)
    return text.replace('"NA"', "NA")


FORMS = {
    "tabs": saved(sep="\t"),
    "bars": saved(sep="|"),
    "spaces": saved(sep=" ", na_rep="NA"),
    "aligned columns": FRAME.assign(city='"' + FRAME.city + '"').to_string(index=False),
    "space after comma": CSV.replace(",", ", "),
    "space before quote": saved(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "semicolons": saved(sep=";"),
    "semicolons and decimal commas": saved(sep=";", decimal=","),
    "quoted decimal commas": saved(decimal=","),
    "excel's sep line": "sep=;\n" + saved(sep=";", decimal=","),
    "thousands commas": wages(grouped(",", ".")),
    "thousands points": wages(grouped(".", ","), sep=";", decimal=","),
    "thousands narrow spaces": wages(grouped("\u202f", ","), sep=";", decimal=","),
    "thousands apostrophes": wages(grouped("'", "."), sep=";"),
    "accounting": wages(lambda v: f"${v:,.2f}" if v > 0 else f"(${-v:,.2f})"),
    "true minus": CSV.replace("-", "−"),
    "exponents": wages("{:.5E}".format),
    "utf-8 mark": CSV.encode("utf-8-sig"),
    "utf-16": saved(sep="\t").encode("utf-16"),
    "utf-16 big-endian, no mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "windows-1252": CSV.encode("cp1252"),
    "two encodings": CSV[:900].encode() + CSV[900:].encode("cp1252"),
    "decomposed accents": CSV[:900] + unicodedata.normalize("NFD", CSV[900:]),
    "no-break spaces": CSV.replace("São ", "São\u00a0", 9),
    "nul padding": CSV.replace("Zürich", "Zürich\0\0"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "cr cr lf": CSV.replace("\n", "\r\r\n"),
    "mixed line ends": CSV.replace("\n", "\r\n", 20),
    "no last line end": CSV.rstrip(),
    "ctrl-z": CSV + "\x1a",
    "title": "Wages by school\n" + CSV,
    "title with commas": "Table 1. Wages, ages, cities, schools, 2019\n\n" + CSV,
    "padded titles": "Wages,,,,\nExported,2024-01-31,,,\n,,,,\n" + CSV,
    "title above spaces": "Wages of the first wave\n\n" + saved(sep=" ", na_rep="NA"),
    "groups above names": "outcome,design,,,ids\n" + CSV,
    "comments": "# made by a script\n# on Monday, late\n" + CSV.replace("\n", "\n# note\n", 3),
    "numpy's header": "# " + CSV,
    "notes below": CSV + "\nSource: survey, second wave\nNote: ages are in years\n",
    "padded note below": CSV + ",,,,\nSource: survey,,,,\n",
    "units, and blank lines": CSV.replace("\n", "\nEUR,arm,years,name,id\n", 1).replace(
        "\n", "\n\n"
    ),
    "total row": CSV + "Total,45,3600,,\n",
    "empty rows": "\n\n" + CSV.replace("\n", "\n\n,,,,\n", 30) + ",,,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "delimiter after data only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "delimiter after header only": HEADER + ",\n" + BODY,
    "r's write.csv": saved(index=True, index_label="", na_rep="NA"),
    "r's write.table": r_table(" "),
    "r's write.table with tabs": r_table("\t"),
    "quotes escaped with a backslash": saved(
        FRAME.assign(note='said "no", 5" tall'),
        sep=" ",
        quoting=csv.QUOTE_NONNUMERIC,
        doublequote=False,
        escapechar="\\",
    ),
    "each line quoted as one cell": "".join(f'"{line}"\n' for line in CSV.splitlines()),
    "qualtrics": "\n".join(
        [
            HEADER,
            'Your wage,Arm,"Your age,\nin years",City,School',
            ",".join(f'"{{""ImportId"":""QID{j}""}}"' for j in range(5)),
            BODY,
        ]
    ),
    "repeated header": "\n".join([*CSV.split("\n")[:50], "\ufeff" + HEADER, *CSV.split("\n")[50:]]),
    "line end in a cell": saved(FRAME.assign(note="first, second\nthird")),
    "names in capitals": HEADER.upper() + "\n" + BODY,
    "padded names": HEADER.replace(",", " , ") + "\n" + BODY,
    "true and false": saved(FRAME.assign(treated=FRAME.treated.map({0: "FALSE", 1: "TRUE"}))),
    "ids with leading zeros": saved(FRAME.assign(school=FRAME.school.map("{:03d}".format))),
    "ids as floats": saved(FRAME.assign(school=FRAME.school + 0.25)),
    "ids as text": saved(FRAME.assign(school=FRAME.school.map("s{:02d}".format))),
    "ids as dates": saved(FRAME.assign(school=FRAME.school.map("2020-{:02d}-15".format))),
    "ids as day-first dates": saved(FRAME.assign(school=FRAME.school.map("15/{}/2020".format))),
    "ids too long for a float": saved(FRAME.assign(school=FRAME.school + 10**18)),
    **{
        f"missing as {marker!r}": saved(na_rep=marker)
        for marker in ("NA", ".", " ", "#N/A", "NaN", "n/a", ".a", "-", "NULL", "None", "#DIV/0!")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(form, clean, tmp_path):
    table = read(tmp_path, FORMS[form])
    assert table.n_rows == len(FRAME)
    assert result(table) == clean


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (saved(na_rep="-99"), {"missing": "-99"}),
        (saved(FRAME.fillna(-99)), {"missing": "refused, -99"}),
        (saved(na_rep="refused"), {"missing": "refused"}),
        (saved(sep="~"), {"delimiter": "~"}),
        (saved(sep="\t"), {"delimiter": "tab"}),
        (CSV.encode("mac-roman"), {"encoding": "mac-roman"}),
        ("a,b,c,d,e\n1,2,3,4,5\n" + CSV, {"header_row": 3}),
    ],
    ids=range(7),
)
def test_option_gives_the_clean_result(content, options, clean, tmp_path):
    assert result(read(tmp_path, content, **options)) == clean


def test_reading_and_columns_are_reported(tmp_path):
    table = read(tmp_path, ("Löhne\n" + saved(sep=";", decimal=",")).encode("cp1252"))
    assert table.reading.model_dump(exclude_none=True) == {
        "format": "text",
        "encoding": "cp1252",
        "delimiter": ";",
        "decimal": ",",
        "header_row": 2,
    }
    assert [(c.type, c.n_missing) for c in table.columns[2:4]] == [("number", 2), ("text", 0)]
    assert codes(table) == ["encoding_assumed", "title_skipped"]
    assert "Löhne" in table.warnings[0].message


def test_names_with_spaces_and_accents(tmp_path):
    text = unicodedata.normalize("NFD", CSV.replace("wage", "salaire  d'été", 1))
    built = design(read(tmp_path, text), "`Salaire d'été` ~ age")
    assert np.array_equal(built.y, design(read(tmp_path, CSV), "wage ~ age").y)


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ('y,x\n"1,234",1\n"2,500",2\n7,3\n', 1234, 1.234),
        ("y;x\n1,234;1\n2,500;2\n7;3\n", 1234, 1.234),
        ("y;x\n1.234;1\n2.500;2\n7;3\n", 1.234, 1234),
        ("y\tx\n1.234\t1\n2.500\t2\n7\t3\n", 1.234, 1234),
        ('y,x\n1.234,"1,2"\n2.501,2\n7,3\n', 1.234, 1234),
    ],
)
def test_ambiguous_numbers_are_refused_until_an_option_settles_them(
    text, as_point, as_comma, tmp_path
):
    table = read(tmp_path, text)
    assert table.data["y"].notice.code == "ambiguous_number"
    for formula in ("y ~ 1", "x ~ y"):
        error = refusal(design, table, formula)
        assert error.code == "ambiguous_number"
        assert "`decimal`" in error.message
    assert read(tmp_path, text, decimal=".").frame.y[0] == as_point
    assert read(tmp_path, text, decimal=",").frame.y[0] == as_comma


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ('y,x\n"1,234",1.5\n7,2\n', 1234),
        ("y;x\n1,234;1,5\n7;2\n", 1.234),
        ("y;x\n1.234;1,5\n7;2\n", 1234),
        ("y;x\n1.234;1\n0.750;2\n", 1.234),
        ("y,x\n1.234,1\n7,2\n", 1.234),
        ('y,x\n"1,234",1\n"1,234,567",2\n', 1234),
        ('y,x\n"12,34,567",1\n5,2\n', 1234567),
        ("y\n1,5\n2,25\n3,5\n", 1.5),
        ("y,x\n12.5%,1\n7%,2\n", 0.125),
        ("y,x\n１２．５,1\n7,2\n", 12.5),
    ],
)
def test_the_file_itself_settles_a_mark(text, first, tmp_path):
    assert read(tmp_path, text).frame.y[0] == first


@pytest.mark.parametrize("delimiter", ",\t|")
@pytest.mark.parametrize("answers", [("1,2", "3"), ("1,2,11", "2,3")])
def test_lists_of_answers_settle_no_mark(delimiter, answers, tmp_path):
    text = 'y;q\n"1,250";"{}"\n950;"{}"\n'.format(*answers).replace(";", delimiter)
    assert refusal(design, read(tmp_path, text), "y ~ 1").code == "ambiguous_number"


@pytest.mark.parametrize(
    ("text", "doubt"),
    [("y;x\n1,250;0,5\n7;2\n", 1), ('y,x\n"1,250",0.5\n7,2\n', 1), ("y,x\n1.250,0.5\n7,2\n", 0)],
)
def test_a_mark_that_another_column_settles_is_reported(text, doubt, tmp_path):
    built = design(read(tmp_path, text), "y ~ 1")
    assert codes(built) == ["decimal_assumed"] * doubt
    assert all("column 'x'" in notice.message for notice in built.warnings)


@pytest.mark.parametrize(
    ("cell", "value"), [(r'"5\" tall"', '5" tall'), (r'"C:\"', "C:\\"), (r'"a\""b"', r"a\"b")]
)
def test_a_backslash_escapes_a_quote_only_where_csv_does_not_fit(cell, value, tmp_path):
    text = "y,note,x\n" + '1,"ok",2\n' * 400 + f"3,{cell},4\n"
    assert read(tmp_path, text).frame.iloc[-1].tolist() == [3, value, 4]


def test_two_decimal_marks_in_a_column_name_the_odd_row(tmp_path):
    error = refusal(design, read(tmp_path, "y;x\n1,5;1\n2,5;2\n3.5;3\n"), "y ~ x")
    assert "data row 3 holds '3.5'" in error.message


@pytest.mark.parametrize(
    "spelling",
    ["2021-02-13", "2021/2/13", "13/02/2021", "2/13/21", "13.02.2021", "13feb2021", "Feb 13, 2021"],
)
def test_dates(spelling, tmp_path):
    table = read(tmp_path, f'y,t\n1,"{spelling}"\n2,NA\n')
    assert table.columns[1].model_dump() == {"name": "t", "type": "date", "n_missing": 1}
    assert str(table.frame.t[0]) == "2021-02-13 00:00:00"


def test_times_are_kept_and_zones_resolved(tmp_path):
    table = read(tmp_path, "y,t\n1,2021-02-13T12:30:05+01:00\n2,2/13/2021 1:05 PM\n")
    assert list(map(str, table.frame.t)) == ["2021-02-13 11:30:05", "2021-02-13 13:05:00"]


def test_ambiguous_dates_serve_as_ids_but_not_as_numbers(tmp_path):
    text = "y,t\n1,01/02/2024\n2,03/02/2024\n4,01/02/2024\n"
    assert len(design(read(tmp_path, text), "y ~ 1", cluster="t").clusters.names) == 2
    assert "`date_order`" in refusal(design, read(tmp_path, text), "y ~ t").message
    assert read(tmp_path, text, date_order="dmy").frame.t[0].month == 2
    assert read(tmp_path, text, date_order="mdy").frame.t[0].month == 1


@pytest.mark.parametrize("stray", ["soon", "2021-31-01", "2021-02-30"])
def test_a_stray_among_dates_names_its_row(stray, tmp_path):
    table = read(tmp_path, f"y,t\n1,2021-01-01\n2,{stray}\n3,2021-01-03\n4,2021-01-04\n")
    assert f"data row 2 has '{stray}'" in refusal(design, table, "y ~ t").message


@pytest.mark.parametrize("ids", [("007", "7"), ("3.1", "3.10"), ("Ab", "ab")])
def test_ids_that_are_spelt_apart_stay_apart_with_a_warning(ids, tmp_path):
    table = read(tmp_path, "y,g\n1,{}\n2,{}\n3,{}\n".format(*ids, ids[0]))
    built = design(table, "y ~ 1", cluster="g")
    assert built.clusters.names == list(ids)
    assert "similar_labels" in codes(built)


def test_seven_and_seven_point_zero_are_one_id(tmp_path):
    table = read(tmp_path, "y,g\n1,7\n2,7.0\n3,8\n")
    assert design(table, "y ~ 1", cluster="g").clusters.names == ["7", "8"]


def test_words_that_only_sometimes_mean_missing(tmp_path):
    text = "y,drug,country\n1,None,NA\n2,aspirin,ZA\n"
    assert [c.n_missing for c in read(tmp_path, text).columns] == [0, 0, 1]
    assert list(read(tmp_path, text, not_missing="NA").frame.country) == ["NA", "ZA"]


@pytest.mark.parametrize(
    ("text", "names", "n_rows", "warnings"),
    [
        ("1,2\n3,4\n", ["column_1", "column_2"], 2, ["no_header"]),
        ("0,1\n3.5,4\n5,6\n", ["0", "1"], 2, []),
        ("land,2000,2001\nA,1,2\nB,3,4\n", ["land", "2000", "2001"], 2, []),
        ("Title\nland,2000,2001\nA,1,2\nB,3,4\n", ["land", "2000", "2001"], 2, ["title_skipped"]),
        ("y,x,y\n1,2,3\n", ["y", "x", "y_3"], 1, ["duplicate_column_names"]),
        ("y,x\n1,5,2\n2,5,3\n", ["column_1", "y", "x"], 2, ["row_names_assumed"]),
        ("a,b\nx,y\nz,w\n", ["a", "b"], 2, []),
        ("my score\n1.5\n2.5\n", ["my score"], 2, []),
        ("g,y\na,1\nb,2\n```\n", ["g", "y"], 2, ["footer_skipped"]),
        ("g,y\na,1\nb,2\nc,\n", ["g", "y"], 3, []),
        (",y\na,1\nb,oops\nc,2\nd,3\ne,4\n", ["column_1", "y"], 5, ["text_among_numbers"]),
        ("y,x\ncm,kg\n1,2\n3,4\n5,6\n", ["y", "x"], 3, ["labels_skipped"]),
        ("y,x\nno,no\n1,2\n3,4\n5,6\n", ["y", "x"], 4, ["text_among_numbers"] * 2),
        (",g,y,x\n0,a,..,..\n1,a,2,3\n2,b,4,5\n", ["column_1", "g", "y", "x"], 3, []),
        (
            ",g,y,x\n0,a,tbd,tbd\n1,a,2,3\n2,b,4,5\n3,b,6,1\n",
            ["column_1", "g", "y", "x"],
            4,
            ["text_among_numbers"] * 2,
        ),
        ("y,a,b,c,d\n1,,,,\n2,,,,\n3,,,,\n4,,,,\n5,1,,,\n", list("yabcd"), 5, []),
        ("y,x,z\n1,2,3\n4,5\n6,7,8\n", ["y", "x", "z"], 3, ["short_rows"]),
        ("g,y\na,1\nb,2\nTotal,3\n", ["g", "y"], 2, ["footer_skipped"]),
        ('y,note\n1,5" nail\n2,b\n', ["y", "note"], 2, []),
    ],
)
def test_layout(text, names, n_rows, warnings, tmp_path):
    table = read(tmp_path, text)
    assert ([c.name for c in table.columns], table.n_rows, codes(table)) == (
        names,
        n_rows,
        warnings,
    )


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "no data"),
        ("y,x\n", {}, "no rows"),
        (CSV.replace("São Paulo", "São Paulo, SP", 1), {}, "has 6 values for 5 columns"),
        ("y,x\n1,2\n3,4\n5,6\n7,8,9\n", {}, "Line 5 has 3 values"),
        ('y,g\n1,a\n2,"b\n3,c\n4,d\n', {}, "Line 3 opens a quote"),
        ("y x z\n1 2 3\n4 5\n6 7 8\n9 1 2\n", {}, "Line 3 has 2 values"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", {}, "not text"),
        ("<!DOCTYPE html><title>404</title>", {}, "web page"),
        (CSV.encode("cp1252"), {"encoding": "utf-8"}, "not utf-8 text"),
        (CSV, {"encoding": "zlib"}, "not an encoding"),
        (CSV, {"delimiter": "ab"}, "not a delimiter"),
        (CSV, {"header_row": 500}, "no data from line 500"),
    ],
    ids=range(12),
)
def test_refusal_names_the_cause(content, options, cause, tmp_path):
    assert cause in refusal(read, tmp_path, content, **options).message


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(-1e9, 1e9).filter(lambda value: value != round(value, 3)),
            st.lists(st.sampled_from('a ,;"\t|'), max_size=6).map(lambda c: f"g{''.join(c)}h"),
            st.integers(-99, 10**6),
        ),
        min_size=3,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_what_a_csv_writer_wrote_is_read_back(rows, delimiter, line_end, tmp_path_factory):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=line_end).writerows(
        [("y", "g", "k"), *rows]
    )
    frame = read(tmp_path_factory.getbasetemp(), text.getvalue()).frame
    assert list(frame.itertuples(index=False, name=None)) == rows


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*'ab1.,; \t"\n\n#-%', "NA", "2020-01-01", "1,234", "\r", "é"])))
def test_any_text_gives_a_table_or_a_refusal(tmp_path_factory, pieces):
    try:
        table = read(tmp_path_factory.getbasetemp(), "".join(pieces))
    except InputError as error:
        assert error.code in ("empty_data", "malformed_text")  # noqa: PT017
    else:
        assert table.frame.shape == (table.n_rows, len(table.columns))


@pytest.mark.parametrize("units", [",-,$", ",,$", ",$,$", "-,years,$"])
def test_a_row_of_few_units_is_skipped(units, tmp_path):
    table = read(tmp_path, f"site,age,cost\n{units}\nNorth,26,11.5\nSouth,-,8.25\nEast,38,17\n")
    assert (table.data["cost"].values.tolist(), codes(table)) == (
        [11.5, 8.25, 17],
        ["labels_skipped"],
    )


def test_a_first_row_with_one_stray_word_is_data(tmp_path):
    table = read(tmp_path, "site,age,cost\nWest,-,tbd\nNorth,26,11.5\nSouth,21,8.25\nEast,38,17\n")
    assert (table.n_rows, codes(table)) == (4, ["text_among_numbers"])
