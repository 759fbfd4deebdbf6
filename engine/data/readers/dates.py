"""Dates as people spell them."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.engine.data.readers.arrays import matches, seconds

_MONTH = r"[A-Za-z]{3,9}\.?"
_TIME = r"(?:[T ,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AaPp][Mm]|Z|UTC|[-+]\d\d:?\d\d)?)?"
_YEAR = r"(?:\d{4}|\d\d)"
_YEAR_FIRST = rf"^\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}$"
_YEAR_LAST = rf"^\d\d?(?:[-/]\d\d?[-/]{_YEAR}|\.\d\d?\.\d{{4}}|\.\d\d\.\d\d){_TIME}$"
_NAMED = rf"^(?:\d\d?[-. ]*{_MONTH}[-, ]*{_YEAR}|{_MONTH} \d\d?,? \d{{4}}){_TIME}$"
_MONTH_NAMES = "(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


class Dates(NamedTuple):
    """Seconds since 1970 for each text, NaN where it is no date."""

    values: np.ndarray
    # Whether day first and month first both fit, with different results.
    ambiguous: bool = False


def parse_dates(texts: pa.Array, order: str | None) -> Dates | None:
    """Read texts as dates, if most of them look like dates."""
    year_first, year_last = matches(texts, _YEAR_FIRST), matches(texts, _YEAR_LAST)
    named = matches(texts, _NAMED) & matches(texts, _MONTH_NAMES)
    if 2 * (year_first | year_last | named).sum() <= len(texts):
        return None
    values = np.full(len(texts), np.nan)
    values[year_first | named] = _parse(texts.filter(year_first | named))
    if not year_last.any():
        return Dates(values)
    parts = pc.extract_regex(
        texts.filter(year_last), r"^(?P<a>\d+)\D(?P<b>\d+)\D(?P<year>\d+)(?P<time>.*)"
    )
    a, b, year, time = (field.cast(pa.string()) for field in parts.flatten())
    # The century of a two-digit year, as POSIX takes it.
    year = pc.replace_substring_regex(year, "^(69|[7-9][0-9])$", r"19\1")
    year = pc.replace_substring_regex(year, "^([0-9][0-9])$", r"20\1")
    readings = []
    for name, day, month in (("dmy", a, b), ("mdy", b, a)):
        if order in (None, name):
            padded = (pc.utf8_lpad(part, 2, "0") for part in (month, day))
            date = pc.binary_join_element_wise(year, *padded, "-")
            readings.append(_parse(pc.binary_join_element_wise(date, time, "")))
    readings.sort(key=lambda reading: np.isnan(reading).sum())
    values[year_last] = readings[0]
    tied = np.isnan(readings[0]).sum() == np.isnan(readings[-1]).sum()
    return Dates(values, tied and not np.array_equal(readings[0], readings[-1], equal_nan=True))


def _parse(texts: pa.Array) -> np.ndarray:
    """Parse dates whose order is not in doubt."""
    try:
        return seconds(texts.cast(pa.timestamp("us")))
    except pa.ArrowInvalid:
        import pandas as pd

    spelled = pd.Series(texts.to_pylist(), dtype=object)
    moments = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    # The lenient parser would swap day and month to make 2024-31-01 fit.
    swapped = spelled.str.match(re.compile(r"\d{4}\D(?:1[3-9]|[2-9]\d)\D"))
    rest = moments.isna() & ~swapped
    lenient = pd.to_datetime(spelled[rest], format="mixed", errors="coerce", utc=True)
    moments[rest] = lenient.dt.as_unit("us")
    return seconds(pa.array(moments))
