"""A table of printed cells, and its form as text and Markdown.

Cells hold users' text, such as column names. Each form escapes whatever it would interpret.
"""

import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

PROSE_WIDTH = 96
_WORDS_WIDTH = 56
_NUMERIC = re.compile(r"(?=.*\d)(?!.*\]\()[-\d.e+∞,()\[\] ]+[*†]*")
_GAP = 2
_Rows = Sequence[Sequence[str]]


class _Joined(str):
    """An empty cell that belongs to the one on its left."""


JOINED = _Joined()


@dataclass(frozen=True)
class Grid:
    """The first `n_labels` columns are words, set to the left, and the rest are figures.

    Figures are set to the right, or centred in a table with a `footer`, as journals do.
    """

    name: str
    title: str
    header: Sequence[str]
    rows: _Rows
    n_labels: int = 1
    note: str = ""
    # Further rows over the header and under the body, and further paragraphs after the note.
    above: _Rows = ()
    footer: _Rows = ()
    notes: Sequence[str] = ()

    @property
    def heads(self) -> _Rows:
        return [*self.above, self.header]

    @property
    def all_rows(self) -> _Rows:
        return [*self.heads, *self.rows, *self.footer]

    @property
    def all_notes(self) -> list[str]:
        return list(filter(None, [self.note, *self.notes]))

    def is_number(self, column: int, cell: str) -> bool:
        return column >= self.n_labels and _NUMERIC.fullmatch(cell) is not None

    def widths(self) -> list[int]:
        """Count the characters that each column needs, with its share of the joined cells'."""
        widths = [0] * len(self.header)
        cells = (span for row in self.all_rows for span in spans(row))
        for k, width, text in sorted(cells, key=lambda span: span[1]):
            lacking = cell_len(printable(text)) - sum(widths[k : k + width]) - _GAP * (width - 1)
            for j in range(k, k + width):
                widths[j] += max(0, -(-lacking // width))
        return widths

    def without_empty_columns(self) -> "Grid":
        kept = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        return replace(
            self,
            header=[self.header[k] for k in kept],
            rows=[[row[k] for k in kept] for row in self.rows],
            n_labels=sum(k < self.n_labels for k in kept),
        )


def spans(row: Sequence[str]) -> list[tuple[int, int, str]]:
    """Return each cell's first column, its number of columns and its text."""
    starts = [k for k, cell in enumerate(row) if cell is not JOINED]
    return [(k, end - k, row[k]) for k, end in pairwise([*starts, len(row)])]


def printable(text: str) -> str:
    """Spell out control characters, which would move a terminal's cursor or break a row."""
    return "".join(
        ascii(letter)[1:-1]
        if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") or letter in "\ufffe\uffff"
        else letter
        for letter in text
    )


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text),
        PROSE_WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def aligned_pairs(pairs: Sequence[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in pairs) + 2
    return "\n".join(
        paragraph(f"  {name:<{width}}{value}", " " * (width + 2)) for name, value in pairs
    )


def as_text(grid: Grid) -> str:
    lines = _centred_lines(grid) if grid.footer else _lines(grid)
    parts = [paragraph(grid.title), *map(str.rstrip, lines), *map(paragraph, grid.all_notes)]
    return "\n".join(filter(None, parts))


def _centred_lines(grid: Grid) -> list[str]:
    """Rich's tables cannot join cells."""
    widths = grid.widths()

    def line(row: Sequence[str]) -> str:
        cells = []
        for k, width, text in spans(row):
            spare = sum(widths[k : k + width]) + _GAP * (width - 1) - cell_len(printable(text))
            before = 0 if k < grid.n_labels else (spare + 1) // 2
            cells.append(" " * before + printable(text) + " " * (spare - before))
        return (" " * _GAP).join(cells)

    rule = "─" * (sum(widths) + _GAP * (len(widths) - 1))
    return [
        text for part in (grid.heads, grid.rows, grid.footer) for text in (*map(line, part), rule)
    ]


def _lines(grid: Grid) -> list[str]:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, name in enumerate(grid.header):
        if k < grid.n_labels:
            table.add_column(Text(printable(name)), max_width=_WORDS_WIDTH, overflow="fold")
        else:
            table.add_column(Text(printable(name)), justify="right", no_wrap=True)
    for row in grid.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    page = io.StringIO()
    # Wider than any table: on a narrow page, rich would cut digits off.
    Console(file=page, width=10_000, color_system=None, force_jupyter=False).print(table)
    return page.getvalue().splitlines()


def escape_markdown(text: str) -> str:
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|$~#^@{])", r"\\\1", text)


def as_markdown(grid: Grid) -> str:
    rule = [":--" if k < grid.n_labels else "--:" for k in range(len(grid.header))]
    header, *rows = (
        [
            cell.replace("*", r"\*") if grid.is_number(k, cell) else escape_markdown(cell)
            for k, cell in enumerate(row)
        ]
        for row in grid.all_rows
    )
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
    title = grid.title and f"### {escape_markdown(grid.title)}"
    parts = [title, table, *map(escape_markdown, grid.all_notes)]
    return "\n\n".join(filter(None, parts))
