"""A grid as LaTeX."""

import re
from collections.abc import Sequence

from quantinfer.reports.grid import Grid, printable, spans

# The characters that fit a line, one in footnote type and a column of words in a standard article.
_LINE, _SMALL_LINE, _WORDS = 74, 82, 30
# The lines that fit such a page. A float cannot break across pages.
_PAGE = 46
_WRAPPED = r"p{0.36\linewidth}"
_SIGNS = {"textasciitilde": "sim", "texttimes": "times", "textdagger": "dagger"}
_PACKAGES = {"booktabs": r"\toprule", "graphicx": r"\resizebox", "longtable": r"\begin{longtable}"}


def document(tables: Sequence[str]) -> str:
    """Join tables under a comment that names the packages that they need."""
    needed = (name for name, command in _PACKAGES.items() if any(command in t for t in tables))
    return (
        "\n\n".join([f"% Needs \\usepackage{{{','.join(needed) or 'booktabs'}}}", *tables]) + "\n"
    )


def escape(text: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    escaped = unicode_to_latex(printable(text), unknown_char_warning=False)
    for in_text, in_mathematics in _SIGNS.items():
        escaped = escaped.replace(f"{{\\{in_text}}}", rf"\ensuremath{{\{in_mathematics}}}")
    # The default font encoding prints a bar as a dash, and joins two hyphens into one.
    return re.sub(r"-(?=-)", "-{}", escaped.replace("|", r"\textbar{}"))


def table(grid: Grid, label: str = "") -> str:
    """Write a grid as a booktabs table. One with a footer is shrunk or broken to fit a page."""
    widths = grid.widths()
    columns = "".join(
        "rc"[bool(grid.footer)] if k >= grid.n_labels else "l" if width <= _WORDS else _WRAPPED
        for k, width in enumerate(widths)
    )
    crowded = sum(width + 2 for width in widths) > _LINE
    packed = not grid.footer and sum(min(width, _WORDS) + 1 for width in widths) > _SMALL_LINE
    size = r"\scriptsize" if packed else r"\footnotesize" if crowded else r"\small"
    if crowded:
        size += r"\setlength{\tabcolsep}{2.5pt}"
    size += r"\setlength{\belowcaptionskip}{4pt}"
    caption = rf"\caption{{{escape(grid.title)}}}" if grid.title or label else ""
    if label:
        caption += rf"\label{{{label}}}"
    head = [r"\toprule", *(_line(grid, row, True) for row in grid.heads), r"\midrule"]
    body = [_line(grid, row) for row in grid.rows]
    foot = ([r"\midrule"] if grid.footer else []) + [_line(grid, row) for row in grid.footer]
    notes = [escape(note) for note in grid.all_notes]
    paragraphs = "\\par\n    ".join(notes)
    beneath = rf"\par\smallskip\parbox{{0.9\linewidth}}{{\footnotesize {paragraphs}}}"
    if grid.footer and len(head + body + foot) + len(paragraphs) / _LINE > _PAGE:
        head = [*head, r"\endfirsthead", *head, r"\endhead"]
        if caption:
            head.insert(0, rf"{caption}\\")
        inner = _environment("longtable", columns, [*head, *body, *foot, r"\bottomrule"])
        after = [r"\footnotesize\sloppy", *(rf"\noindent {note}\par" for note in notes)]
        return "\n".join([rf"\begingroup{size}", *inner, *after, r"\endgroup"])
    inner = _environment("tabular", columns, [*head, *body, *foot, r"\bottomrule"])
    if grid.footer and crowded:
        inner[0] = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{" + inner[0]
        inner[-1] += "}"
    lines = filter(None, [rf"\centering{size}", caption, *inner, beneath])
    return "\n  ".join([r"\begin{table}[htbp]", *lines]) + "\n\\end{table}"


def _environment(name: str, columns: str, lines: list[str]) -> list[str]:
    return [rf"\begin{{{name}}}{{{columns}}}", *(f"  {line}" for line in lines), rf"\end{{{name}}}"]


def _line(grid: Grid, row: Sequence[str], is_head: bool = False) -> str:
    """Write one row, with its joined cells and the rules under them."""
    cells, rules = [], ""
    for k, width, text in spans(row):
        cell = _number(text) if grid.is_number(k, text) else _words(text)
        if width > 1 and k == 0:
            return rf"\addlinespace\multicolumn{{{width}}}{{l}}{{\emph{{{cell}}}}} \\*"
        if width > 1:
            cell = rf"\multicolumn{{{width}}}{{c}}{{{cell}}}"
            if is_head and row != grid.header:
                rules += rf"\cmidrule(lr){{{k + 1}-{k + width}}}"
        cells.append(cell)
    return rf"{' & '.join(cells)} \\ {rules}".rstrip()


def _number(text: str) -> str:
    """Set a printed number, with its stars, as mathematics."""
    digits = text.rstrip("*†")
    marks = text[len(digits) :].replace("†", r"\dagger")
    digits = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", digits)
    digits = re.sub(r",(?=\d)", "{,}", digits.replace("∞", r"\infty")).replace(", ", r",\ ")
    return f"${digits}{{}}^{{{marks}}}$" if marks else f"${digits}$"


def _words(text: str) -> str:
    escaped = escape(text)
    # At the start of a row, these would be read as options of the line break before it.
    return f"{{}}{escaped}" if escaped.lstrip().startswith(("[", "*")) else escaped
