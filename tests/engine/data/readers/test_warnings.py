"""A reader says what it skipped or changed, and reads the rest as it would a clean file."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data import read_table


def read(path):
    table = read_table(path, None, Limits())
    return table, [notice.code for notice in table.warnings]


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("column_split", '"y,x"\n"1,0.25"\n"2,0.5"\n"3,0.75"\n'),
        ("comments_skipped", "y,x\n1,0.25\n# a remark\n2,0.5\n3,0.75\n"),
        ("repeated_header_skipped", "y,x\n1,0.25\n2,0.5\ny,x\n3,0.75\n"),
        ("percentages_read_as_shares", "y,x\n1,25%\n2,50%\n3,75%\n"),
    ],
)
def test_text_that_needs_mending_gives_its_warning_alone(tmp_path, code, text):
    (path := tmp_path / "data.csv").write_text(text)
    table, codes = read(path)
    assert codes == [code]
    assert table.frame.to_dict("list") == {"y": [1, 2, 3], "x": [0.25, 0.5, 0.75]}


def test_a_column_of_lists_is_read_as_empty(tmp_path):
    pq.write_table(
        pa.table({"y": [1, 2], "tags": [[1], [2, 3]]}), path := tmp_path / "data.parquet"
    )
    table, codes = read(path)
    assert codes == ["unsupported_column"]
    assert table.data["tags"].missing.all()
    assert table.data["y"].values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("code", "last"), [("ambiguous_date", "05/06/2024"), ("not_a_date", "soon")]
)
def test_doubtful_dates_stay_text(tmp_path, code, last):
    (path := tmp_path / "data.csv").write_text(
        f"y,day\n1,01/02/2024\n2,03/04/2024\n3,{last}\n4,01/02/2024\n"
    )
    table, codes = read(path)
    assert codes == [code]
    assert table.data["day"].type == "text"
