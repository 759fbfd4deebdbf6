"""Where the table is among the lines of a text file or the rows of a sheet."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import count, quote
from quantinfer.engine.data.readers.missing import MISSING, MISSING_AMONG_NUMBERS

Row = Sequence[str]

# The header is sought among this many first rows.
HEAD_ROWS = 300
_NUMBER = re.compile(r"[-+−(]?[$€£]?[.,]?\d[\d.,'’ \u00a0\u202f]*(?:[eE][-+]?\d+)?[%)$€£]?")
_GAP = re.compile(MISSING_AMONG_NUMBERS)
# Under its names, a survey's export has a row of questions and a row of their ids.
_MOST_LABEL_ROWS = 3


class Header(NamedTuple):
    """The position of the row of names, and the position from which rows are data."""

    row: int | None
    body: int
    # Whether it has words above numbers, and one name for each column.
    is_certain: bool = False


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number in any usual format, such as (1,200.5) or 5%."""
    return _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or marks a missing value."""
    return cell in MISSING or _GAP.fullmatch(cell) is not None


def extent(row: Row) -> int:
    """The length of a row without its last, empty cells."""
    return next((j + 1 for j in reversed(range(len(row))) if row[j]), 0)


def find_header(rows: Sequence[Row]) -> Header:
    """Find the row of column names among a file's first rows: words that stand above numbers.

    The cells are stripped, and at least one has a value.
    """
    filled = {
        i: {j for j, cell in enumerate(row) if cell} for i, row in enumerate(rows) if any(row)
    }
    # Titles and notes have a cell or two, so the later of the fuller rows are data.
    typical = sorted(map(len, filled.values()))[len(filled) * 3 // 4]
    full = [i for i, cells in filled.items() if 2 * len(cells) > typical]
    body = full[len(full) // 2 :]
    active = set().union(*(filled[i] for i in body))
    numeric = {j for j in active if mostly_numbers([rows[i][j] for i in body if j in filled[i]])}

    best, best_score, previous = None, 0, None
    for i, cells in filled.items():
        above_numbers = [rows[i][j] for j in cells & numeric if not is_gap(rows[i][j])]
        n_numbers = sum(map(is_number, above_numbers))
        if n_numbers > len(above_numbers) / 2:
            if i in full and cells <= active and (best is not None or len(cells) >= typical):
                break
        elif above_numbers and 2 * len(cells & active) >= len(active):
            # A column of row numbers has no name, so a number there is no better than a blank.
            score = len(cells & active) - is_number(rows[i][min(cells)]) * (min(cells) == 0)
            # Of two rows that fit equally, the second gives units, unless the first stands apart.
            apart = best == previous and best is not None and _stands_apart(rows, best, i, active)
            if score > best_score or (score == best_score and apart):
                best, best_score = i, score
        previous = i
    if best is not None and (best <= full[0] or not _looks_like_names(rows[full[0]], typical)):
        return Header(best, best + 1, best_score >= max(len(active) - 1, min(len(active), 2)))
    first = full[0]
    names = [cell for cell in rows[first] if cell and cell not in MISSING]
    # pandas calls nameless columns 0, 1, 2.
    if all(map(is_number, names)) and names != [str(j) for j in range(len(names))]:
        return Header(None, first)
    return Header(first, first + 1)


def mostly_numbers(cells: list[str]) -> bool:
    """Whether over half of the cells that are not missing are numbers."""
    present = [cell for cell in cells if not is_gap(cell)]
    return 2 * sum(map(is_number, present)) > len(present)


def _looks_like_names(row: Row, width: int) -> bool:
    """Whether a row is a header with numbers for names, as in country, 2000, 2001."""
    names = [cell for cell in row if cell]
    return len(names) == width and 2 * sum(map(is_number, names)) > width > 2


def _stands_apart(rows: Sequence[Row], first: int, second: int, active: set[int]) -> bool:
    """Whether the row `first` is a title: set off by a blank line, a comment, or too wide."""
    # In a file with a blank line after every row, a blank line sets nothing apart.
    is_close_set = any(any(a) and any(b) for a, b in pairwise(rows))
    return (
        (second > first + 1 and is_close_set)
        or rows[first][0].startswith("#")
        or extent(rows[first]) > max(active) + 1
    )


def label_rows(body: Sequence[Row], missing: list[str], warnings: list[Notice]) -> tuple[Row, int]:
    """Find rows under the names that describe the columns, as questions or units do.

    Returns the first of them, and the position from which rows are data.
    """
    found: list[int] = []
    for i in [i for i, row in enumerate(body) if any(row)][:_MOST_LABEL_ROWS]:
        row = body[i]
        if any(is_number(cell) or (cell and cell in missing) for cell in row):
            break
        below = [other for other in body[i + 1 :] if len(other) == len(row)]
        columns = [
            (cell, [other[j] for other in below]) for j, cell in enumerate(row) if not is_gap(cell)
        ]
        above_numbers = [cell for cell, under in columns if mostly_numbers(under)]
        # One word among numbers may be a stray, unless the rest of its row is blank.
        only_units = 0 < len(above_numbers) == len(columns) < len(row)
        if not (only_units or len(set(above_numbers)) > 1):
            break
        if any(cell in under for cell, under in columns):
            break
        found.append(i)
    if not found:
        return [], 0
    message = (
        f"Took {count(len(found), 'row')} under the names as labels and not as data, from "
        f"{quote_row(body[found[0]])}."
    )
    warnings.append(Notice(code="labels_skipped", message=message))
    return body[found[0]], found[-1] + 1


def header_warnings(rows: Sequence[Row], header: Header) -> list[Notice]:
    """Warn of lines that were skipped above the header, and of a file that has no header."""
    warnings = []
    above = [row for row in rows[: header.body - (header.row is not None)] if any(row)]
    if above:
        message = (
            f"Skipped {count(len(above), 'line')} above the table, from {quote_row(above[0])}. If "
            "that is wrong, set the reading option `header_row`."
        )
        warnings.append(Notice(code="title_skipped", message=message))
    if header.row is None:
        message = (
            "The first row holds numbers, not names, so the columns are called column_1, column_2 "
            "and so on. If that is wrong, set the reading option `header_row`."
        )
        warnings.append(Notice(code="no_header", message=message))
    return warnings


def quote_row(row: Row) -> str:
    """Quote a row's cells for a message."""
    return quote(" ".join(cell for cell in row if cell))
