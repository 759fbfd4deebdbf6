"""Whether 1,250 is a thousand or a fraction, where its own column does not say."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.readers.arrays import matches

_REMEDY = "the reading option `decimal` to '.' or ','."
_SAMPLE = 1000


@dataclass
class Cells:
    """A column of text whose decimal mark may have to be settled by the rest of the file."""

    name: str
    # The column as numbers or as text, by the decimal mark assumed.
    readings: dict[str, Column]
    # The decimal mark that the column itself shows, if it shows one.
    evidence: str | None = None
    # Whether its commas could as well separate the answers to a question of several choices.
    may_be_lists: bool = False
    example: str = ""
    # Whether every value is plain digits, with no separator of thousands.
    ungrouped: bool = False

    def settle(self, file: "Evidence") -> Column:
        """Return the column under the decimal mark that the whole file supports.

        A choice that rests on another column comes with a warning, and with no evidence the column
        stays text.
        """
        marks, delimiter = file.marks, file.delimiter
        if len(self.readings) == 1:
            (column,) = self.readings.values()
            if not self.may_be_lists or "," in marks or column.type != "number":
                return column
            message = (
                f"Column {quote(self.name)} was read with decimal commas. If a value such as 1,2 "
                "is a list of codes, set the reading option `decimal` to '.'."
            )
            return replace(column, notice=Notice(code="decimal_assumed", message=message))
        has_point = "." in self.example
        if has_point and "," not in marks and not self._suggests_thousands(file):
            return self.readings["."]
        holds = f"Column {quote(self.name)} holds values such as {quote(self.example)}"
        # Files with commas between their columns seldom have points between their thousands.
        if len(marks) == 1 and not ("," in marks and has_point and delimiter in (",", None)):
            ((mark, witness),) = marks.items()
            message = (
                f"{holds}, and was read with the decimal mark {mark!r} because column "
                f"{quote(witness)} has it. If that is wrong, set {_REMEDY}"
            )
            notice = Notice(code="decimal_assumed", message=message)
            return replace(self.readings[mark], notice=notice)
        if not marks and file.ungrouped_millions and self._always_has_mark():
            mark = "." if has_point else ","
            message = (
                f"{holds}, and was read with the decimal mark {mark!r} because column "
                f"{quote(file.ungrouped_millions)} has millions with no separator. If that is "
                f"wrong, set {_REMEDY}"
            )
            notice = Notice(code="decimal_assumed", message=message)
            return replace(self.readings[mark], notice=notice)
        message = f"{holds}, where the mark may separate thousands or decimals. Set {_REMEDY}"
        notice = Notice(code="ambiguous_number", message=message)
        return replace(self.readings["text"], notice=notice, unreadable=True)

    def _always_has_mark(self) -> bool:
        """Whether no value is a bare 870, as some would be beside a grouped 1.140."""
        return bool(matches(self.readings["text"].levels, r"[.,]").all())

    def _suggests_thousands(self, file: "Evidence") -> bool:
        """Whether the points may separate thousands. Another column's 3.1 may be a mere id."""
        if file.delimiter == ";" or (file.may_have_commas and "." not in file.marks):
            return True
        if file.delimiter in (",", None):
            return False
        # A program that writes 1.200 as a decimal does not also write 950.
        levels = self.readings["text"].levels
        return bool(matches(levels, r"\.\d\d0$").any() and matches(levels, r"^\d+$").any())


class Evidence(NamedTuple):
    """What a whole file shows of its decimal mark."""

    # Each mark that is proven, with the first column that proves it.
    marks: dict[str, str]
    may_have_commas: bool
    delimiter: str | None
    # In a file with semicolons, a column which shows that thousands are not separated.
    ungrouped_millions: str | None


def weigh(columns: list[Cells], delimiter: str | None) -> Evidence:
    """Collect what all the columns of a file show about its decimal mark."""
    marks = {
        cells.evidence: cells.name
        for cells in reversed(columns)
        # Semicolons are what separates columns where the comma is the decimal mark.
        if cells.evidence and (delimiter == ";" or not cells.may_be_lists)
    }
    witnesses = (cells.name for cells in columns if delimiter == ";" and _has_millions(cells))
    lists = any(cells.may_be_lists for cells in columns)
    return Evidence(marks, lists, delimiter, next(witnesses, None))


def _has_millions(cells: Cells) -> bool:
    """Whether a column has millions in plain digits. Years and postcodes are never grouped."""
    if not cells.ungrouped:
        return False
    (column,) = cells.readings.values()
    return bool((np.abs(column.values) >= 1e6).any())


def may_be_lists(texts: pa.Array | pa.ChunkedArray) -> bool:
    """Whether the values with commas are all small codes in rising order, as 1,2 and 2,3,11 are."""
    for part in (texts[:_SAMPLE], texts):
        listed = part.filter(matches(part, r"\d,\d")).unique()
        if not matches(listed, r"^[1-9]\d?(?:,[1-9]\d?)+$").all():
            return False
    lists = pc.split_pattern(listed, ",")
    codes = pc.list_flatten(lists).cast(pa.int64()).to_numpy()
    within = np.diff(pc.list_parent_indices(lists).to_numpy()) == 0
    return bool(within.any() and (np.diff(codes)[within] > 0).all())
