"""Dates as people spell them."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.readers.arrays import matches, seconds

_MONTH = r"[A-Za-z]{3,9}\.?"
_TIME = r"(?:[T ,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AaPp][Mm]|Z|UTC|[-+]\d\d:?\d\d)?)?"
_YEAR = r"(?:\d{4}|\d\d)"
_YEAR_FIRST = rf"^\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}$"
_YEAR_LAST = rf"^\d\d?(?:[-/]\d\d?[-/]{_YEAR}|\.\d\d?\.\d{{4}}|\.\d\d\.\d\d){_TIME}$"
_NAMED = rf"^(?:\d\d?[-. ]*{_MONTH}[-, ]*{_YEAR}|{_MONTH} \d\d?,? \d{{4}}){_TIME}$"
_MONTH_NAMES = "(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_SHORT_YEAR = (
    rf"^(?P<before>\d\d?(?:[-/.]\d\d?[-/.]|[-. ]*{_MONTH}[-, ]*))(?P<year>\d\d)(?P<time>{_TIME})$"
)
# As Excel has long taken them, and most files with such years come from it.
_EARLIEST_YEAR = 1930


class Dates(NamedTuple):
    """Seconds since 1970 for each text, NaN where it is no date."""

    values: np.ndarray
    # The distinct offsets from UTC that the times state. "" stands for none.
    offsets: set[str]
    has_short_years: bool
    # Whether day first and month first both fit, with different results.
    ambiguous: bool = False

    @property
    def zone(self) -> str | None:
        """The offset from UTC that all the times share, if they share one."""
        return next(iter(self.offsets)) or None if len(self.offsets) == 1 else None

    def guess(self, name: str, options: ReadOptions) -> Notice | None:
        """Warn of what was assumed about the century or the time zone, if anything was."""
        if self.has_short_years and options.earliest_year is None:
            message = (
                f"Column {quote(name)} has years of two digits, which were taken as "
                f"{_EARLIEST_YEAR} to {_EARLIEST_YEAR + 99}. If that is wrong, set the reading "
                "option `earliest_year`."
            )
            return Notice(code="century_assumed", message=message)
        return utc_notice(name, "several offsets from UTC") if len(self.offsets) > 1 else None


def utc_notice(name: str, reason: str) -> Notice:
    """Warn that a column's times are taken in UTC, for a `reason`."""
    message = (
        f"Column {quote(name)} has times with {reason}, so they are shown and compared in UTC. In "
        "a condition, give a local time with its offset: '2024-01-31T00:00+01:00'."
    )
    return Notice(code="utc_assumed", message=message)


def parse_dates(texts: pa.Array, options: ReadOptions) -> Dates | None:
    """Read texts as dates, trying day first and month first. None unless most look like dates."""
    year_first, year_last = matches(texts, _YEAR_FIRST), matches(texts, _YEAR_LAST)
    named = matches(texts, _NAMED) & matches(texts, _MONTH_NAMES)
    if 2 * (year_first | year_last | named).sum() <= len(texts):
        return None
    given = texts
    if not year_first.all():
        texts = _with_centuries(texts, options.earliest_year or _EARLIEST_YEAR)
    values = np.full(len(texts), np.nan)
    values[year_first | named] = _parse(texts.filter(year_first | named))
    dates = Dates(values, _offsets(texts), not texts.equals(given))
    if not year_last.any():
        return dates
    parts = pc.extract_regex(
        texts.filter(year_last), r"^(?P<a>\d+)\D(?P<b>\d+)\D(?P<year>\d+)(?P<time>.*)"
    )
    a, b, year, time = (field.cast(pa.string()) for field in parts.flatten())
    readings = []
    for name, day, month in (("dmy", a, b), ("mdy", b, a)):
        if options.date_order in (None, name):
            padded = (pc.utf8_lpad(part, 2, "0") for part in (month, day))
            date = pc.binary_join_element_wise(year, *padded, "-")
            readings.append(_parse(pc.binary_join_element_wise(date, time, "")))
    readings.sort(key=lambda reading: np.isnan(reading).sum())
    values[year_last] = readings[0]
    tied = np.isnan(readings[0]).sum() == np.isnan(readings[-1]).sum()
    differ = not np.array_equal(readings[0], readings[-1], equal_nan=True)
    return dates._replace(ambiguous=tied and differ)


def _with_centuries(texts: pa.Array, earliest: int) -> pa.Array:
    """Write out years of two digits, by one rule for every spelling of a date."""
    parts = pc.extract_regex(texts, _SHORT_YEAR)
    if parts.null_count == len(parts):
        return texts
    before, short, time = (field.cast(pa.string()) for field in parts.flatten())
    years = earliest + (short.fill_null("0").cast(pa.int64()).to_numpy() - earliest) % 100
    full = pc.binary_join_element_wise(before, pa.array(years).cast(pa.string()), time, "")
    return pc.coalesce(full.cast(texts.type), texts)


def _offsets(texts: pa.Array) -> set[str]:
    """Collect the offsets from UTC that the times state, such as +01:00. UTC itself is ""."""
    ends = pc.extract_regex(texts, r":\d\d(?:\.\d+)? ?(?P<offset>[-+]\d\d:?\d\d)$")
    stated = {text or "+00:00" for text in ends.flatten()[0].unique().to_pylist()}
    return {f"{text[:3]}:{text[-2:]}" if text[1:].strip("0:") else "" for text in stated}


def _parse(texts: pa.Array) -> np.ndarray:
    """Return seconds since 1970 for dates whose order is not in doubt, and NaN for other text."""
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
    return seconds(pa.array(moments.dt.tz_localize(None).to_numpy()))
