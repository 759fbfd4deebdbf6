"""The notes and summaries under a table."""

from collections.abc import Callable, Sequence

import pyarrow as pa

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import count
from quantinfer.engine.data.readers.layout import Row, extent, is_number, mostly_numbers, quote_row
from quantinfer.engine.data.readers.missing import MISSING
from quantinfer.engine.data.readers.summaries import SURE_LABEL, count_summaries

# They are sought among this many last rows.
TAIL_ROWS = 30


def count_footer(
    tail: Sequence[Row],
    stated: int | None,
    warnings: list[Notice],
    n_rows: int = 0,
    column: Callable[[int], pa.Array] | None = None,
) -> int:
    """How many of the last rows are not data. Unlabelled summaries show in whole columns only."""
    if stated is not None:
        filled = [i for i, row in enumerate(tail) if any(row)]
        return len(tail) - min(filled[-stated:], default=0) if stated else 0
    end = _end_without_notes(tail)
    if column and (n_summaries := count_summaries(tail[:end], n_rows - len(tail) + end, column)):
        end = _end_without_notes(tail[: end - n_summaries])
    notes = [row for row in tail[end:] if any(row)]
    if notes:
        message = (
            f"Skipped {count(len(notes), 'line')} of notes or summaries under the table, from "
            f"{quote_row(notes[0])}. If that is wrong, set the reading option `footer_rows`."
        )
        warnings.append(Notice(code="footer_skipped", message=message))
    return len(tail) - end


def _end_without_notes(tail: Sequence[Row]) -> int:
    end = len(tail)
    while end and _is_note(tail[end - 1], tail[: end - 1]):
        end -= 1
    return end


def _is_note(row: Row, above: Sequence[Row]) -> bool:
    cells = [(j, cell) for j, cell in enumerate(row) if cell]
    if not cells:
        return True
    j, first = cells[0]
    if is_number(first) or first in MISSING or any(j < len(r) and r[j] == first for r in above):
        return False
    if SURE_LABEL.fullmatch(first):
        return True
    # A sentence cut at its commas fills a few first cells. So may a row of data with gaps, which
    # is why it must also follow a blank row or stand where the rows above have numbers.
    widest = max(map(extent, above), default=0)
    if any(is_number(cell) for _, cell in cells) and len(cells) > widest / 2:
        return False
    if extent(row) >= widest:
        return False
    is_rule = not any(map(str.isalnum, first))
    is_remark = len(cells) == 1 and (is_rule or ": " in first or len(first.split()) > 3)
    return is_remark or not any(above[-1]) or mostly_numbers([r[j] for r in above if j < len(r)])
