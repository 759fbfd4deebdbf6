"""Excel workbooks."""

import re
import shutil
import zipfile
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import pyarrow as pa

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import spell
from quantinfer.engine.data.messages import listing, quote, suggestion
from quantinfer.engine.data.readers import layout
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.compression import check_size, not_data
from quantinfer.engine.data.readers.footer import TAIL_ROWS, count_footer
from quantinfer.engine.data.readers.missing import MISSING, split_option
from quantinfer.engine.data.readers.objects import to_array

# The address of a cell that is not empty.
_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r\s*=\s*["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")
_BLOCK = 2**20
# A sheet is held as a full rectangle, by calamine and then as lists.
_BYTES_PER_CELL = 64


def read_excel(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    """Read one sheet of a workbook, finding its header and leaving out titles and footers."""
    if zipfile.is_zipfile(path):
        _check_archive(path, limits)
    warnings: list[Notice] = []
    with _open(path) as workbook:
        sheet = _choose_sheet(workbook, options.sheet, warnings)
        rows = sheet.to_python(skip_empty_area=False)
        reading = Reading(format="excel", sheet=sheet.name, sheets=workbook.sheet_names)
        merged = sheet.merged_cell_ranges or []
    top = max((options.header_row or 0) - 1, 0)
    head = [_texts(row) for row in rows[top : top + layout.HEAD_ROWS]]
    if not any(map(any, head)):
        raise InputError("empty_data", f"Sheet {quote(sheet.name)} has no data.", "sheet")
    if options.header_row is None:
        header = layout.find_header(head)
        warnings += layout.header_warnings(head, header)
    else:
        header = layout.Header(0, 1) if options.header_row else layout.Header(None, 0)
    names = [""] * len(head[0]) if header.row is None else head[header.row]
    reading.header_row = 0 if header.row is None else top + header.row + 1
    under_names = [] if header.row is None else head[header.body :]
    labels, n_above = layout.label_rows(under_names, split_option(options.missing), warnings)
    start = top + header.body + n_above
    # An id that is merged down its group's rows is stored in the first of them only.
    for (first, left), (last, right) in merged:
        if first >= start and left == right < len(names):
            for row in rows[first + 1 : last + 1]:
                row[left] = rows[first][left]
    body = rows[start:]
    tail = [_texts(row) for row in body[-TAIL_ROWS:]]
    footer = count_footer(
        tail,
        options.footer_rows,
        warnings,
        len(body),
        lambda j: pa.array(_texts([row[j] for row in body])),
    )
    del body[len(body) - footer :]
    columns = _columns(names, labels or [""] * len(names), body, options)
    return Raw(columns, reading, warnings)


def _open(path: Path) -> Any:
    """Open a workbook with calamine, repacking its archive if calamine refuses it as it is."""
    from python_calamine import CalamineError, CalamineWorkbook

    with path.open("rb") as file:
        try:
            return CalamineWorkbook.from_filelike(file)
        except CalamineError:
            if not zipfile.is_zipfile(path):
                # An old .doc is the same kind of container as an .xls, with a stream of this name.
                if "WordDocument".encode("utf-16-le") in path.read_bytes():
                    raise not_data("Word") from None
                raise
    # Unlike Excel, calamine refuses an archive whose two lists of parts differ, if only in a time.
    with zipfile.ZipFile(path) as archive, TemporaryFile() as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
            for name in dict.fromkeys(archive.namelist()):
                with archive.open(name) as part, copy.open(name, "w") as target:
                    shutil.copyfileobj(part, target)
        file.seek(0)
        return CalamineWorkbook.from_filelike(file)


def _texts(row: list[Any]) -> list[str]:
    """Write a row's cells as stripped text."""
    return [spell(cell) if isinstance(cell, float) else str(cell).strip() for cell in row]


def _columns(
    names: list[str], labels: layout.Row, body: list[list[Any]], options: ReadOptions
) -> Iterator[RawColumn]:
    """Yield the columns of a sheet's rows of data."""
    for j, name in enumerate(names):
        cells = [row[j] for row in body]
        words = {cell for cell in cells if isinstance(cell, str)}
        if words <= set(MISSING) and not options.not_missing:
            cells = [None if isinstance(cell, str) else cell for cell in cells]
        # Midnight comes as a date, and Arrow would cut the other cells' times off to match it.
        cells = [cell.isoformat() if isinstance(cell, date) else cell for cell in cells]
        yield RawColumn(name, to_array(cells, options.decimal), label=labels[j])


def _choose_sheet(workbook: Any, wanted: str | None, warnings: list[Notice]) -> Any:
    """Return the sheet that is `wanted`, or else the first visible one that looks like a table."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names = workbook.sheet_names
    if wanted is not None:
        positions = {str(number): name for number, name in enumerate(names, start=1)}
        known = positions | {name.casefold(): name for name in names}
        if wanted.casefold() not in known:
            message = f"There is no sheet {quote(wanted)}. {suggestion(wanted, names, 'sheets')}"
            raise InputError("unknown_sheet", message, "sheet")
        return workbook.get_sheet_by_name(known[wanted.casefold()])
    shown = [
        sheet.name
        for sheet in workbook.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    chosen, used = None, []
    for name in shown or names:
        sheet = workbook.get_sheet_by_name(name)
        if sheet.height:
            used.append(name)
        # A cover page or a page of notes is seldom more than one column wide.
        if chosen is None or _rank(sheet) > _rank(chosen):
            chosen = sheet
    if chosen is None:
        raise InputError("empty_data", "The workbook has no sheets.")
    if len(used) > 1:
        message = (
            f"The workbook has the sheets {listing(used)}, and {quote(chosen.name)} was read. To "
            "read another, set the reading option `sheet`."
        )
        warnings.append(Notice(code="sheet_assumed", message=message))
    return chosen


def _rank(sheet: Any) -> tuple[bool, bool]:
    """Rate a sheet: first by having several rows and columns, then by not being empty."""
    return sheet.height > 1 and sheet.width > 1, sheet.height > 0


def _check_archive(path: Path, limits: Limits) -> None:
    """Refuse a workbook that is too large, before calamine allocates its sheets.

    Two cells in opposite corners make a small file and a rectangle of 17 billion cells.
    """
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), limits)
        for entry in archive.infolist():
            height = width = 0
            with archive.open(entry) as part:
                rest = b""
                while block := part.read(_BLOCK):
                    cells = _CELL.findall(rest + block)
                    rest = block[-256:]
                    height = max([height, *(int(row[:10]) for row in {row for _, row in cells})])
                    width = max([width, *map(_column_number, {letters for letters, _ in cells})])
                    check_size(_BYTES_PER_CELL * height * width, limits)


def _column_number(letters: bytes) -> int:
    """Turn a column's letters into its number: A is 1, and AA is 27."""
    digits = reversed(letters.upper()[:7])
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(digits))
