"""The notes and summaries under a table."""

import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import count
from quantinfer.engine.data.readers.arrays import floats
from quantinfer.engine.data.readers.layout import (
    Row,
    extent,
    is_gap,
    is_number,
    mostly_numbers,
    quote_row,
)
from quantinfer.engine.data.readers.missing import MISSING
from quantinfer.engine.data.readers.numbers import parse_numbers

# They are sought among this many last rows.
TAIL_ROWS = 30
# No unit of observation has one of these names.
SURE_LABEL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_SPREAD = r"s\.?d\.?|std|st(?:d|andard)?\.? ?dev(?:iation|\.)?"
_STATISTICS: list[tuple[str, Callable[[np.ndarray], Any]]] = [
    ("totals?|sum", np.sum),
    ("mean|average|avg", np.mean),
    ("n|count|obs(?:ervations|\\.)?", len),
    (_SPREAD, partial(np.std, ddof=1)),
    (_SPREAD, np.std),
    ("var(?:iance)?", partial(np.var, ddof=1)),
    (r"s\.?e\.?m?|st(?:d|andard)?\.? ?err(?:or|\.)?", lambda v: v.std(ddof=1) / len(v) ** 0.5),
    (r"min(?:imum|\.)?", np.min),
    (r"max(?:imum|\.)?", np.max),
    ("median|[27]5%|50%", np.median),
]
_ANY_LABEL = "|".join(label for label, _ in _STATISTICS)
_MOST_ROWS = 10
# In a longer table, the columns are read through only if the rows show some other sign.
_SHORT_TABLE = 2**14
# The chances that a row of data has a sign, and those below which signs are believed.
_HINT, _BLANK_ABOVE, _PROOF = 0.05, 0.01, 1e-6
_ENOUGH, _GAIN = 1e-5, 0.01


def count_footer(
    tail: Sequence[Row],
    stated: int | None,
    warnings: list[Notice],
    n_rows: int = 0,
    column: Callable[[int], pa.Array] | None = None,
) -> int:
    """Count the last rows that are notes or totals and not data, with a warning if there are any.

    `stated` is the option `footer_rows`. A total with no label shows only against its whole
    `column`.
    """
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
    """Return where the last rows end once notes and blank rows are cut off."""
    end = len(tail)
    while end and _is_note(tail[end - 1], tail[: end - 1]):
        end -= 1
    return end


def _is_note(row: Row, above: Sequence[Row]) -> bool:
    """Whether a last row is blank, a labelled total or a remark, judged against the rows above."""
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


def count_summaries(tail: Sequence[Row], n_rows: int, column: Callable[[int], pa.Array]) -> int:
    """Count the last rows that hold sums, means or other statistics of the rows above.

    They are believed when so close an agreement is unlikely by chance. `tail` ends at row `n_rows`
    of the columns.
    """
    numbers = cache(lambda j: _numbers(column(j)[:n_rows]))
    best, least = 0, 1.0
    for size in range(1, min(_MOST_ROWS, len(tail) - 2) + 1):
        if not any(tail[-size]):
            continue
        above = _Above(tail[:-size], n_rows - size, numbers)
        hint = above.hint(tail[-size]) * (1 if any(tail[-size - 1]) else _BLANK_ABOVE)
        if hint > 1 or (hint == 1 and n_rows > _SHORT_TABLE):
            continue
        chance = hint * above.agreement(tail[-size], n_rows - size)
        if chance == np.inf:
            continue
        for position, row in enumerate(tail[len(tail) - size + 1 :], n_rows - size + 1):
            chance *= above.hint(row) * above.agreement(row, position) if any(row) else 1
        # A further row must make the agreement much better, or it is the last row of data.
        if chance < min(_ENOUGH, _GAIN * least):
            best = size
        least = min(least, chance)
    return best


class _Above(NamedTuple):
    """The rows that would be data: the last of them as text, and whole columns as numbers."""

    tail: Sequence[Row]
    n_rows: int
    numbers: Callable[[int], np.ndarray]

    def hint(self, row: Row) -> float:
        """Return the chance that a row of data has this row's label, or its empty cells.

        It is infinite if the row repeats a word of the data, and so is surely data.
        """
        rows = [other for other in self.tail if any(other)]
        if any(other[j] == word for j, word in _words(row) for other in rows):
            return np.inf
        label = _label(row)
        if SURE_LABEL.fullmatch(label):
            return _PROOF
        odd_gap = any(not cell and all(r[j] for r in rows) for j, cell in enumerate(row))
        return _HINT if odd_gap or re.fullmatch(_ANY_LABEL, label) else 1

    def agreement(self, row: Row, position: int) -> float:
        """Return the chance that a row of data matches one statistic of the columns so well.

        It is infinite if the row matches none.
        """
        label, chances = _label(row), []
        cells = [(j, cell) for j, cell in enumerate(row) if is_number(cell) and cell != label]
        for pattern, statistic in _STATISTICS:
            chance, n_compared = float(len(_STATISTICS)), 0
            for j, cell in cells:
                data = self.numbers(j)[: self.n_rows]
                # A formula that is dragged under a column of words gives 0.
                if len(data := data[np.isfinite(data)]) > 1:
                    chance *= _coincidence(self.numbers(j)[position], cell, statistic(data), data)
                    n_compared += 1
                if chance == np.inf:
                    break
            if n_compared and chance < np.inf:
                chances.append(_PROOF if re.fullmatch(pattern, label) else min(chance, 1))
        has_label = re.fullmatch(_ANY_LABEL, label) or SURE_LABEL.fullmatch(label)
        return min(chances, default=1 if has_label else np.inf)


def _coincidence(value: float, shown: str, statistic: float, data: np.ndarray) -> float:
    """Return the chance that a value of the data equals `statistic` to the digits `shown`.

    It is infinite if `value` does not.
    """
    decimals = re.search(r"[.,](\d+)(?:[eE]\S+|\s*(%)|\D*)$", shown)
    step = 10.0 ** -(len(decimals[1]) + 2 * bool(decimals[2])) if decimals else 1.0
    step = max(step, 1e-9 * abs(value))
    if not abs(value - statistic) <= 0.501 * step:
        return np.inf
    # A largest value, a median and an imputed mean are all what a row of data may hold.
    if (data == value).any():
        return 1
    chance = step / max(data.std(), abs(value - data.mean()), step)
    return float(chance if data.min() < value < data.max() else chance * 2 / len(data))


def _words(row: Row) -> list[tuple[int, str]]:
    """List a row's cells that are neither numbers nor missing, with their positions."""
    return [(j, cell) for j, cell in enumerate(row) if not is_gap(cell) and not is_number(cell)]


def _label(row: Row) -> str:
    """Return a row's first cell in lower case, unless that is a number."""
    first = next((cell for cell in row if not is_gap(cell)), "")
    return "" if is_number(first) and not first.endswith("%") else first.lower().rstrip(":")


def _numbers(texts: pa.Array) -> np.ndarray:
    """Parse a column of text by the decimal mark that reads most of it, with NaN for the rest."""
    try:
        return floats(texts)
    except pa.ArrowInvalid:
        texts = pc.utf8_trim_whitespace(
            pa.concat_arrays(getattr(texts, "chunks", [texts])).fill_null("")
        )
    return min((parse_numbers(texts, mark) for mark in ".,"), key=lambda v: np.isnan(v).sum())
