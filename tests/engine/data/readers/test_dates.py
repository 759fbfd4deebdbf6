"""Centuries and time zones."""

import io

import pandas as pd
import pytest

from quantinfer.engine.data import load_table, table_from_frame, write_table
from tests.engine.data.study import LIMITS, codes, design, read, refusal
from tests.engine.data.writers import written


def midnights(zone, start="2019-12-30", periods=4):
    return pd.DataFrame({"y": range(periods), "t": pd.date_range(start, periods=periods, tz=zone)})


@pytest.mark.parametrize("form", ["8/25/{}", "25.08.{}", "25-Aug-{}", "25aug{} 10:30"])
def test_two_digit_years_follow_one_rule_and_say_so(form, tmp_path):
    text = "y,t\n" + "".join(
        f"1,{form.format(year)}\n" for year in ("29", "30", "70", "00", "1925")
    )
    table = read(tmp_path, text)
    assert list(table.frame.t.dt.year) == [2029, 1930, 1970, 2000, 1925]
    assert codes(design(table, "y ~ t")) == ["century_assumed"]
    assert codes(design(table, "y ~ 1", where="t > '1950-01-01'")) == ["century_assumed"]
    stated = read(tmp_path, text, earliest_year=1969)
    assert (list(stated.frame.t.dt.year), codes(stated)) == ([2029, 2030, 1970, 2000, 1925], [])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "UTC"])
@pytest.mark.parametrize("write", ["to_parquet", "to_csv"])
def test_dates_are_compared_and_named_in_their_own_zone(zone, write, tmp_path):
    found = read(tmp_path, written(getattr(midnights(zone), write), index=False))
    stored = written(lambda file: write_table(found, file))
    for table in (found, load_table(io.BytesIO(stored)), read(tmp_path, stored)):
        built = design(table, "y ~ 1", where="t >= '2020-01-01'", cluster="t")
        assert (built.clusters.names, codes(built)) == (["2020-01-01", "2020-01-02"], [])
        assert list(design(table, "y ~ 1", where="t != '2019-12-31'").y) == [0, 2, 3]
        assert table.digest == found.digest


def test_a_zone_is_part_of_the_content_unless_it_is_utc():
    frame = midnights("Europe/Berlin")
    zones = ["Europe/Berlin", "UTC", None]
    local, utc, naive = (
        table_from_frame(frame.assign(t=frame.t.dt.tz_convert(zone)), LIMITS).digest
        for zone in zones
    )
    assert local != utc == naive


def test_the_hour_that_occurs_twice_has_two_names():
    times = pd.to_datetime(["2020-10-25 00:30Z", "2020-10-25 01:30Z"]).tz_convert("Europe/Berlin")
    table = table_from_frame(pd.DataFrame({"y": [1, 2], "t": times}), LIMITS)
    assert len(set(design(table, "y ~ 1", cluster="t").clusters.names)) == 2


def test_what_a_column_of_times_loses_is_reported(tmp_path):
    summer = midnights("Europe/Berlin", "2020-03-28").to_csv(index=False)
    assert codes(read(tmp_path, summer)) == ["utc_assumed"]
    fine = pd.DataFrame({"t": pd.to_datetime([10**18, 10**18 + 1], unit="ns")})
    assert codes(table_from_frame(fine, LIMITS)) == ["times_rounded"]


def test_a_date_compared_with_day_numbers_gives_its_own_number():
    error = refusal(design, {"y": [1, 2], "t": [44255, 44355]}, "y ~ 1", where="t >= '2021-06-01'")
    assert "Excel's day numbers, write 44348" in error.message
