"""The bytes of files in several formats."""

import io
import zipfile

import openpyxl


def written(write, **settings):
    buffer = io.BytesIO()
    write(buffer, **settings)
    return buffer.getvalue()


def by_readstat(write, folder, frame, **settings):
    write(frame, folder / "written", **settings)
    return (folder / "written").read_bytes()


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    return written(book.save)
