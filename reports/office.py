"""Grids as Word and Excel files. Users' text is only ever written as text."""

import io
import re
from collections.abc import Sequence
from typing import Any

from quantinfer.reports.grid import Grid, printable, spans

# The characters that fit across an upright page in the larger type, and in the smaller.
_ROOMY, _UPRIGHT = 85, 105
_WIDEST_COLUMN = 45
# A figure with what is printed around it. An id with leading zeros is no figure.
_FIGURE = re.compile(r"(\(?)(-?(?:0|[1-9][\d,]{0,14})(?:\.(\d+))?)(\)?[*†]*)")


def word(grids: Sequence[Grid]) -> bytes:
    """Write tables as a .docx file."""
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches, Pt

    document, file = Document(), io.BytesIO()
    document.core_properties.author = document.core_properties.comments = ""
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.paragraph_format.space_after = "Times New Roman", Pt(1)
    style.paragraph_format.line_spacing = 1
    page.left_margin = page.right_margin = Inches(1)
    widest = max((sum(_widths(grid)) for grid in grids), default=0)
    style.font.size = Pt(10 if widest <= _ROOMY else 8)
    if widest > _UPRIGHT:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    for grid in grids:
        caption = document.add_paragraph()
        caption.add_run(printable(grid.title)).bold = True
        caption.paragraph_format.keep_with_next = True
        _word_table(document, grid)
        for note in grid.all_notes:
            document.add_paragraph().add_run(printable(note)).font.size = Pt(8)
        document.add_paragraph()
    document.save(file)
    return file.getvalue()


def _widths(grid: Grid) -> list[int]:
    return [min(width, _WIDEST_COLUMN) + 3 for width in grid.widths()]


def _rules(grid: Grid, place: int, width: int) -> list[str]:
    """The sides of a cell that have a line, as booktabs would draw them."""
    head = len(grid.heads)
    ends = (head, head + len(grid.rows), len(grid.all_rows))
    below = place + 1 in ends or (place < head and width > 1)
    return (["top"] if place == 0 else []) + (["bottom"] if below else [])


def _alignment(grid: Grid, column: int) -> str:
    return "left" if column < grid.n_labels else "center" if grid.footer else "right"


def _word_table(document: Any, grid: Grid) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    page, widths = document.sections[0], _widths(grid)
    unit = (page.page_width - page.left_margin - page.right_margin) // max(sum(widths), _ROOMY)
    table = document.add_table(0, len(widths))
    for column, width in zip(table.columns, widths, strict=True):
        column.width = unit * width
    for place, texts in enumerate(grid.all_rows):
        row = table.add_row()
        if place < len(grid.heads):
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        cells = row.cells
        for k, width, text in spans(texts):
            cell = cells[k].merge(cells[k + width - 1]) if width > 1 else cells[k]
            paragraph = cell.paragraphs[0]
            paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, _alignment(grid, k).upper())
            shown = text.replace("-", "−") if grid.is_number(k, text) else printable(text)
            paragraph.add_run(shown).italic = (k == 0 and width > 1) or None
            if sides := _rules(grid, place, width):
                borders = OxmlElement("w:tcBorders")
                line = {qn("w:val"): "single", qn("w:sz"): "6"}
                borders.extend(OxmlElement(f"w:{side}", line) for side in sides)
                cell._tc.get_or_add_tcPr().append(borders)


def excel(grids: Sequence[Grid]) -> bytes:
    """Write tables as an .xlsx file, one to a sheet."""
    from xlsxwriter import Workbook

    file = io.BytesIO()
    with Workbook(file, {"in_memory": True}) as book:
        for place, grid in enumerate(grids):
            earlier = sum(other.name == grid.name for other in grids[:place])
            _sheet(
                book, book.add_worksheet(grid.name + (f" {earlier + 1}" if earlier else "")), grid
            )
    return file.getvalue()


def _sheet(book: Any, sheet: Any, grid: Grid) -> None:
    """Write a grid on a sheet, with figures as numbers that are formatted as they were printed."""

    def put(row: int, k: int, width: int, value: str | float, **look: Any) -> None:
        # With the prefix, text stays text even after its cell has been edited.
        style = book.add_format(look | {"quote_prefix": isinstance(value, str) and value != ""})
        if width > 1:
            sheet.merge_range(row, k, row, k + width - 1, "", style)
        if isinstance(value, float):
            sheet.write_number(row, k, value, style)
        elif value:
            sheet.write_string(row, k, printable(value), style)
        else:
            sheet.write_blank(row, k, None, style)

    widths = _widths(grid)
    sheet.hide_gridlines(2)
    sheet.fit_to_pages(1, 0)
    for k, width in enumerate(widths):
        sheet.set_column(k, k, width)
    put(0, 0, 1, grid.title, bold=True)
    for place, texts in enumerate(grid.all_rows):
        for k, width, text in spans(texts):
            look: dict[str, Any] = dict.fromkeys(_rules(grid, place, width), 1)
            look |= {"align": _alignment(grid, k), "italic": k == 0 and width > 1}
            found = place >= len(grid.heads) and k >= grid.n_labels and _FIGURE.fullmatch(text)
            if not found:
                put(place + 1, k, width, text, **look)
                continue
            before, figure, decimals, after = found.groups("")
            digits = ("#,##" if "," in figure else "") + f"0.{'0' * len(decimals)}".rstrip(".")
            shown = (
                "".join(f"\\{sign}" for sign in before) + digits + (f'"{after}"' if after else "")
            )
            put(place + 1, k, width, float(figure.replace(",", "")), num_format=shown, **look)
    for row, note in enumerate(grid.all_notes, len(grid.all_rows) + 1):
        put(row, 0, len(widths), note, text_wrap=True, valign="top", font_size=9)
        sheet.set_row(row, 13 * (1 + len(note) // sum(widths)))
