"""Stata's weeks, months, quarters, half-years and years, which it stores as counts."""

from datetime import date

# By the letter of the display format, as in %tm.
PERIODS = {"w": "week", "m": "month", "q": "quarter", "h": "half-year", "y": "year"}
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
_FIRST_YEAR = 1960
# Stata's weeks begin anew on 1 January, and the last takes the odd days.
_WEEKS = 52


def period_count(day: date, period: str) -> float:
    """Return the count of the period that holds a day, plus a half unless it is the first day.

    A column's period thus compares with a date as its first day would.
    """
    if period == "week":
        days = (day - date(day.year, 1, 1)).days
        week = min(days // 7, _WEEKS - 1)
        count, is_first = (day.year - _FIRST_YEAR) * _WEEKS + week, days == 7 * week
    else:
        years = day.year if period == "year" else day.year - _FIRST_YEAR
        count, months = divmod(12 * years + day.month - 1, _MONTHS[period])
        is_first = months == 0 and day.day == 1
    return count if is_first else count + 0.5
