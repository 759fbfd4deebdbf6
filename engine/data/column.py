"""One column of a table, and its values taken as labels."""

from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quantinfer.api_schemas.datasets import ColumnType
from quantinfer.api_schemas.results import Notice

if TYPE_CHECKING:
    import pyarrow as pa

SECONDS_PER_DAY = 86_400
# Beyond this, neighbouring integers share one float.
LARGEST_EXACT_INTEGER = 2**53
# In a column this long, so many rows are looked at to see whether its values come in runs.
_LONG, _GLANCE = 2**13, 2**8


class Labels(NamedTuple):
    """Ids as codes 0..G-1, with the name of each code. Every code occurs."""

    codes: np.ndarray
    names: list[str]

    def take(self, rows: np.ndarray | slice) -> "Labels":
        """Keep some rows, and renumber the labels that remain in the same order."""
        present, codes = renumber(self.codes[rows])
        return Labels(codes, [self.names[code] for code in present.tolist()])


@dataclass(frozen=True, eq=False)
class Column:
    """Values of one type.

    Numbers, booleans (0 and 1) and dates (seconds since 1970) are float64, NaN where missing.
    Text and categories are codes into `levels`, -1 where missing.
    """

    type: ColumnType
    values: np.ndarray
    levels: "pa.Array | None" = None
    # The decimal mark of those levels that spell numbers.
    decimal: str = "."
    value_labels: dict[float, str] = field(default_factory=dict)
    # What a user of this column should know about how it was read.
    notice: Notice | None = None
    # Set when the text stands for quantities that could not be read; `notice` says why.
    unreadable: bool = False
    # The variable's description in its file, such as "Hourly wage".
    label: str | None = None
    # The time zone in which dates are named and compared, as Arrow spells it. None is UTC.
    zone: str | None = None
    # What the numbers count, if they are Stata's dates of a week or longer: see `stata_periods`.
    period: str | None = None

    def with_values(self, values: np.ndarray) -> "Column":
        """Do as `dataclasses.replace` of the values, in a fifth of its time."""
        other = object.__new__(Column)
        vars(other).update(vars(self), values=values)
        return other

    @property
    def missing(self) -> np.ndarray:
        """Flag the rows that have no value."""
        return self._are_missing(self.values)

    def missing_in(self, rows: np.ndarray) -> np.ndarray:
        """Flag the missing values among some ascending rows, without a look at the others."""
        return self._are_missing(selected(self.values, rows))

    def _are_missing(self, values: np.ndarray) -> np.ndarray:
        """Flag the missing ones among some of the column's stored values."""
        return np.isnan(values) if self.levels is None else values < 0

    @property
    def tzinfo(self) -> tzinfo:
        """The time zone of a column of dates."""
        if self.zone is None:
            return UTC
        import pyarrow as pa

        zone: tzinfo = pa.scalar(0, pa.timestamp("s", self.zone)).as_py().tzinfo
        return zone

    @cached_property
    def level_numbers(self) -> np.ndarray:
        """The number that each level spells, or NaN. A last NaN serves the code -1."""
        from quantinfer.engine.data.readers.numbers import parse_numbers

        return np.append(parse_numbers(self.levels, self.decimal), np.nan)

    @cached_property
    def _level_order(self) -> np.ndarray:
        """The canonical order: levels that spell numbers by value, then the rest as text."""
        import pyarrow.compute as pc

        as_text = pc.sort_indices(self.levels).to_numpy()
        return as_text[np.argsort(self.level_numbers[as_text], kind="stable")]

    @cached_property
    def _level_ranks(self) -> np.ndarray:
        """Each level's place in the canonical order. A last -1 serves the code -1."""
        ranks = np.full(len(self._level_order) + 1, -1)
        ranks[self._level_order] = np.arange(len(self._level_order))
        return ranks

    def sort_key(self, rows: np.ndarray) -> np.ndarray:
        """Return numbers for some rows that sort as the column does, and tie where it ties."""
        values = self.values[rows]
        return values if self.levels is None else self._level_ranks[values]

    def labels(self, rows: np.ndarray, *, declared_order: bool = False) -> Labels:
        """Take complete rows as labels, in canonical order or in that which a category declares."""
        declared = declared_order and self.type == "category"
        present, codes = renumber(self.values[rows] if declared else self.sort_key(rows))
        if self.levels is not None and not declared:
            present = self._level_order[present]
        return Labels(codes, self.names(present))

    def names(self, values: np.ndarray) -> list[str]:
        """Write distinct stored values, none of them missing, as the labels that users see."""
        if self.levels is not None:
            return self.levels.take(values).to_pylist()
        if self.type == "boolean":
            return [str(bool(value)) for value in values]
        if self.type == "date":
            return self._date_names(values)
        numbers = values.tolist()
        if self.value_labels:
            named = [self.value_labels.get(value) or spell(value) for value in numbers]
            if len(set(named)) == len(named):
                return named
        # Most ids are whole numbers, which are spelt several times faster together.
        if np.all((np.abs(values) <= LARGEST_EXACT_INTEGER) & (values == np.floor(values))):
            return list(map(str, values.astype(np.int64).tolist()))
        return list(map(spell, numbers))

    def _date_names(self, values: np.ndarray) -> list[str]:
        """Write dates in ISO form, in the column's zone, with times only if any has one."""
        moments = np.round(values * 1e6).astype("int64").astype("datetime64[us]")
        if self.zone is not None:
            # Arrow's own conversion finds no time zones on Windows.
            import pandas as pd

            zoned = pd.DatetimeIndex(moments, tz=UTC).tz_convert(self.tzinfo)
            local = zoned.tz_localize(None).to_numpy()
            # When the clocks go back, two moments have one local time.
            if len(np.unique(local)) < len(local):
                return np.datetime_as_string(moments, timezone="UTC").tolist()
            moments = local
        days = moments.astype("datetime64[D]")
        if (days == moments).all():
            return days.astype(str).tolist()
        return [text.removesuffix(".000000") for text in moments.astype(str).tolist()]


def crossed(sets: list[Labels]) -> Labels:
    """Label rows by the combination of several sets of labels, as in state:year."""
    labels = sets[0]
    for other in sets[1:]:
        width = len(other.names)
        pairs, codes = np.unique(labels.codes * width + other.codes, return_inverse=True)
        names = [f"{labels.names[p // width]}:{other.names[p % width]}" for p in pairs.tolist()]
        labels = Labels(codes, names)
    return labels


# Columns of these types with no values yet.
NUMBERS, BOOLEANS = Column("number", np.empty(0)), Column("boolean", np.empty(0))


def selected(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return values[rows] for distinct ascending rows, with no copy if they are all the rows."""
    return values if len(rows) == len(values) else values[rows]


def spell(number: float) -> str:
    """Write a number as a label. 7.0 is 7, so that an id has one name whatever its file's type."""
    whole = number.is_integer() and abs(number) <= LARGEST_EXACT_INTEGER
    return str(int(number)) if whole else repr(number)


def renumber(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values in order, and each value's position among them."""
    # Ids often come in long runs, of which the first rows are enough.
    if (
        len(values) > _LONG
        and np.count_nonzero(values[1:_GLANCE] != values[: _GLANCE - 1]) < _GLANCE // 4
    ):
        starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
        if starts.size < len(values) // 4:
            present, codes = renumber(values[starts])
            return present, codes.repeat(np.diff(starts, append=len(values)))
    # Small whole numbers, as most ids are, can be counted instead of sorted.
    if len(values) and values.min() >= 0 and values.max() <= 4 * len(values):
        whole = values.astype(np.intp, copy=False)
        if values.dtype.kind != "f" or not np.count_nonzero(whole != values):
            counts = np.bincount(whole)
            present = counts.nonzero()[0]
            codes = whole if len(present) == len(counts) else ((counts > 0).cumsum() - 1)[whole]
            return present.astype(values.dtype), codes
    return np.unique(values, return_inverse=True)
