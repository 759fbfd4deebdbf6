"""A table of printed cells, and its form as text, Markdown and LaTeX.

Cells hold users' text, such as column names. Each form escapes whatever it would interpret.
"""

import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

PROSE_WIDTH = 96
_WORDS_WIDTH = 56
# The characters that fit a line, and a column of words, on the page of a standard article.
_LATEX_LINE, _LATEX_WORDS = 74, 30
_NUMERIC = re.compile(r"[-\d.e+∞,()\[\] ]+")


@dataclass(frozen=True)
class Grid:
    """The first `n_labels` columns are words, set to the left. The rest are set to the right."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int = 1
    note: str = ""

    def is_number(self, column: int, cell: str) -> bool:
        return column >= self.n_labels and _NUMERIC.fullmatch(cell) is not None

    def without_empty_columns(self) -> "Grid":
        kept = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        return Grid(
            self.name,
            self.title,
            [self.header[k] for k in kept],
            [[row[k] for k in kept] for row in self.rows],
            sum(k < self.n_labels for k in kept),
            self.note,
        )


def printable(text: str) -> str:
    """Spell out control characters, which would move a terminal's cursor or break a row."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") else letter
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
    lines = [line.rstrip() for line in page.getvalue().splitlines()]
    return "\n".join(filter(None, [paragraph(grid.title), *lines, paragraph(grid.note)]))


def escape_markdown(text: str) -> str:
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|$~#^@{])", r"\\\1", text)


def as_markdown(grid: Grid) -> str:
    rule = [":--" if k < grid.n_labels else "--:" for k in range(len(grid.header))]
    header, *rows = (
        [cell if grid.is_number(k, cell) else escape_markdown(cell) for k, cell in enumerate(row)]
        for row in [grid.header, *grid.rows]
    )
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
    parts = [f"### {escape_markdown(grid.title)}", table, escape_markdown(grid.note)]
    return "\n\n".join(filter(None, parts))


def escape_latex(text: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    escaped = unicode_to_latex(printable(text), unknown_char_warning=False)
    escaped = escaped.replace(r"{\textasciitilde}", r"\ensuremath{\sim}")
    # The default font encoding prints a bar as a dash, and joins two hyphens into one.
    return re.sub(r"-(?=-)", "-{}", escaped.replace("|", r"\textbar{}"))


def _latex_cell(text: str, is_number: bool) -> str:
    if is_number:
        powers = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text)
        return "$" + powers.replace("∞", r"\infty").replace(", ", r",\ ") + "$"
    escaped = escape_latex(text)
    # At the start of a row, these would be read as options of the line break before it.
    return f"{{}}{escaped}" if escaped.lstrip().startswith(("[", "*")) else escaped


def as_latex(grid: Grid, source: str) -> str:
    """Return a `table` environment that needs only the booktabs package."""

    def line(cells: Sequence[str]) -> str:
        printed = [_latex_cell(cell, grid.is_number(k, cell)) for k, cell in enumerate(cells)]
        return "    " + " & ".join(printed) + r" \\"

    widths = [max(map(len, column)) for column in zip(grid.header, *grid.rows, strict=True)]
    columns = "".join(
        "r" if k >= grid.n_labels else "l" if width <= _LATEX_WORDS else r"p{0.36\linewidth}"
        for k, width in enumerate(widths)
    )
    crowded = sum(width + 2 for width in widths) > _LATEX_LINE
    size = r"\footnotesize\setlength{\tabcolsep}{2.5pt}" if crowded else r"\small"
    note = escape_latex(f"{grid.note} {source}".strip())
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            rf"  \centering{size}",
            rf"  \caption{{{escape_latex(grid.title)}}}",
            rf"  \begin{{tabular}}{{{columns}}}",
            r"    \toprule",
            line(grid.header),
            r"    \midrule",
            *map(line, grid.rows),
            r"    \bottomrule",
            r"  \end{tabular}",
            rf"  \par\smallskip\parbox{{0.9\linewidth}}{{\footnotesize {note}}}",
            r"\end{table}",
        ]
    )
