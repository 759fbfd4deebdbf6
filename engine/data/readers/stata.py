"""What pyreadstat overlooks in a Stata file: an end that is cut off, and old missing values."""

import mmap
from pathlib import Path
from typing import Literal

# Up to format 105, of Stata 5, this double is the missing value.
_OLD_MISSING, _LAST_OLD_FORMAT = 2.0**333, 105
# The formats of Stata 7/SE to 12 have no closing tag, and lay their parts out alike.
_UNTAGGED_FORMATS = range(111, 116)
_HEADER_BYTES = 109
# The bytes of each numeric type, by its code. A string's code is its length.
_WIDTHS = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}


def missing_double(path: Path) -> float | None:
    """Return the number that marks a missing value, if pyreadstat would read it as a number."""
    with path.open("rb") as file:
        first = file.read(1)
    return _OLD_MISSING if first != b"<" and first[0] <= _LAST_OLD_FORMAT else None


def require_whole(path: Path) -> None:
    """Raise `ValueError` if the file is cut short. Value labels come last, and would be lost."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:1] == b"<":
            whole = content.rfind(b"</value_labels>") >= 0
        else:
            whole = content[0] not in _UNTAGGED_FORMATS or _labels_are_whole(content)
    if not whole:
        raise ValueError("its end is missing")


def _labels_are_whole(content: mmap.mmap) -> bool:
    """Step over the parts of a file without tags, and see that the last ends within it."""
    order: Literal["big", "little"] = "big" if content[1] == 1 else "little"

    def number(start: int, size: int) -> int:
        return int.from_bytes(content[start : start + size], order)

    n_columns, n_rows = number(4, 2), number(6, 4)
    types = content[_HEADER_BYTES : _HEADER_BYTES + n_columns]
    # A column's type, name, place in the sort order, format, name of value labels, and label.
    described = 1 + 33 + 2 + (49 if content[0] >= 114 else 12) + 33 + 81
    at = _HEADER_BYTES + n_columns * described + 2
    # Each expansion field is a type and a length. The type 0 ends them.
    while number(at, 1):
        at += 5 + number(at + 1, 4)
    at += 5 + n_rows * sum(_WIDTHS.get(code, code) for code in types)
    # Each table of labels is a length, 36 bytes of name, and that many bytes. Zeros are padding.
    while length := number(at, 4):
        at += 40 + length
    return at <= len(content)
