"""What the other columns of a file say of a value such as 1.140."""

import pytest

from tests.engine.data.study import codes, read


@pytest.mark.parametrize("delimiter", [";", "\t", "|"])
def test_dotted_ids_never_settle_the_mark_in_silence(delimiter, tmp_path):
    text = "section;y\n3.1;870\n3.1;1.140\n3.2;2.300\n4.1;960\n".replace(";", delimiter)
    notice = read(tmp_path, text).data["y"].notice
    assert (notice.code, "`decimal`" in notice.message) == ("decimal_assumed", True)
    assert read(tmp_path, text, decimal=",").data["y"].values.tolist() == [870, 1140, 2300, 960]


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("other", ["7683069", " 7683069 ", "-"])
def test_millions_without_a_separator_make_the_mark_a_decimal_one(mark, other, tmp_path):
    table = read(tmp_path, f"people;y\n38565238;7.322\n{other};4.720\n".replace(".", mark))
    assert (table.data["y"].values.tolist(), codes(table)) == ([7.322, 4.72], ["decimal_assumed"])


@pytest.mark.parametrize(
    "text",
    [
        "year;y\n2020;7.322\n2021;4.725\n",
        "id;y\n38565238;1.140\n37683069;870\n",
        "people;y\n38 565 238;7.322\n37 683 069;4.725\n",
        'id,y\n38565238,"7,322"\n37683069,"4,725"\n',
    ],
)
def test_years_grouped_millions_and_ids_beside_hundreds_settle_nothing(text, tmp_path):
    assert codes(read(tmp_path, text)) == ["ambiguous_number"]
