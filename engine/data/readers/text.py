"""Delimited text. Arrow reads a regular file; Python's csv reads the rest and can name a line."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import count, quote
from quantinfer.engine.data.readers import layout
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.dialect import (
    LONGEST_LINE,
    NO_DELIMITER,
    Dialect,
    detect_dialect,
    lines,
    split_lines,
)
from quantinfer.engine.data.readers.encoding import Utf8File
from quantinfer.engine.data.readers.footer import TAIL_ROWS, count_footer
from quantinfer.engine.data.readers.layout import HEAD_ROWS, is_number
from quantinfer.engine.data.readers.missing import MISSING, markers

_CELLS_PER_BATCH = 2**18
# Lines that may be titles, notes or blank when a file's size is first judged by its line count.
_SPARE_LINES = 1000


def read_text(file: Utf8File, options: ReadOptions, limits: Limits) -> Raw:
    """Read a delimited file's cells as text, leaving out titles, repeated headers and footers."""
    with file.path.open(encoding="utf-8", newline="") as source:
        dialect = detect_dialect(source, options, limits)
    width = len(dialect.names)
    limits.enforce_shape(max(file.n_lines - _SPARE_LINES, 0), width)
    warnings = file.warnings + dialect.warnings
    body = None if dialect.padded_quotes else _read_regular(file.path, dialect, options)
    footer_rows = options.footer_rows
    if body is None:
        body = _read_irregular(file.path, dialect, options, warnings)
        # The rows that were stated have gone already.
        footer_rows = footer_rows and 0
    body = _without_repeated_headers(body, dialect.names, warnings)
    last = body.slice(max(len(body) - TAIL_ROWS, 0))
    tail = [
        [(c or "").strip() for c in row] for row in zip(*last.to_pydict().values(), strict=True)
    ]
    footer = count_footer(tail, footer_rows, warnings, len(body), body.column)
    columns = body.slice(0, len(body) - footer).columns
    reading = Reading(
        format="text",
        encoding=file.original_encoding,
        delimiter=None if dialect.delimiter == NO_DELIMITER else dialect.delimiter,
        header_row=dialect.header_line,
    )
    described = zip(dialect.names, chain(dialect.labels, repeat("")), strict=False)
    found = (RawColumn(name, columns.pop(0), label=label) for name, label in described)
    return Raw(found, reading, warnings)


def _schema(dialect: Dialect) -> pa.Schema:
    """Return a schema with one text field for each column, named by position."""
    return pa.schema([(str(j), pa.string()) for j in range(len(dialect.names))])


def _read_regular(path: Path, dialect: Dialect, options: ReadOptions) -> pa.Table | None:
    """Read every cell as text with Arrow, or return None unless each line is one whole row."""
    with path.open(encoding="utf-8", newline="") as source:
        start = sum(len(line.encode()) for line in islice(source, dialect.lines_before_body))
    schema = _schema(dialect)
    with pa.OSFile(str(path)) as source:
        source.seek(start)
        try:
            body = arrow_csv.read_csv(
                source,
                arrow_csv.ReadOptions(column_names=schema.names, block_size=LONGEST_LINE),
                arrow_csv.ParseOptions(delimiter=dialect.delimiter),
                arrow_csv.ConvertOptions(
                    column_types=schema,
                    null_values=markers(options),
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
    # A line end inside a cell may be a quote left open, which swallows the rows after it.
    for chunk in (chunk for column in body.columns for chunk in column.chunks):
        characters = (chunk.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
        if b"\n" in characters or b"\r" in characters or b"\x1a" in characters:
            return None
    comments = pc.starts_with(body.column(0), "# ")
    return None if pc.any(comments).as_py() else body


def _read_irregular(
    path: Path, dialect: Dialect, options: ReadOptions, warnings: list[Notice]
) -> pa.Table:
    """Read every cell as text with Python's csv, which copes with comments and ragged rows."""
    schema, gaps = _schema(dialect), pa.array(markers(options), pa.string())
    batches = []
    rows = _rows(path, dialect, options.footer_rows, warnings)
    while batch := list(islice(rows, _CELLS_PER_BATCH // len(schema) + 1)):
        arrays = [pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)]
        blanked = [pc.if_else(pc.is_in(array, gaps), None, array) for array in arrays]
        batches.append(pa.record_batch(blanked, schema=schema))
    return pa.Table.from_batches(batches, schema)


def _rows(
    path: Path, dialect: Dialect, footer_rows: int | None, warnings: list[Notice]
) -> Iterator[list[str]]:
    """The rows of the body, each made as wide as the header."""
    width = len(dialect.names)
    # The last rows are held back with their lines: only at the end is it known which are notes.
    held: list[tuple[int, list[str]]] = []
    short: list[int] = []
    comments: list[int] = []

    def fitted(line: int, row: list[str]) -> list[str]:
        """Pad or cut a row to the header's width, and refuse one that has values beyond it."""
        if len(row) == width:
            return row
        cells = [cell.strip() for cell in row]
        if layout.extent(cells) > width or (any(cells) and dialect.delimiter == " "):
            _refuse_width(line, row, dialect)
        if any(cells) and len(row) < layout.extent(dialect.names):
            short.append(line)
        return (row + [""] * width)[:width]

    for line, row in _numbered_rows(path, dialect):
        is_marked = bool(row) and row[0].startswith("#") and row[0] not in MISSING
        if is_marked and (len(row) != width or row[0][1:2] in ("", " ")):
            comments.append(line)
        elif row or (held and held[-1][1]):
            held.append((line, row))
        if len(held) > 2 * TAIL_ROWS:
            yield from (fitted(*entry) for entry in held[:-TAIL_ROWS] if entry[1])
            del held[:-TAIL_ROWS]
    footer = count_footer([[c.strip() for c in row] for _, row in held], footer_rows, warnings)
    yield from (fitted(*entry) for entry in held[: len(held) - footer] if entry[1])
    if comments:
        message = f"Skipped {count(len(comments), 'comment line')}, from line {comments[0]}."
        warnings.append(Notice(code="comments_skipped", message=message))
    if short:
        message = (
            f"Line {short[0]} has fewer values than the header has names "
            f"({count(len(short), 'line')} in all). The last columns were taken as missing there; "
            "check that no delimiter was lost and that the file was not cut short."
        )
        warnings.append(Notice(code="short_rows", message=message))


def _numbered_rows(path: Path, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of the body with its line number, and refuse a quote that is left open."""
    above, delimiter = dialect.lines_before_body, dialect.delimiter
    with path.open(encoding="utf-8", newline="") as source:
        reader = split_lines(islice(lines(source), above, None), delimiter)
        line = above + 1
        try:
            for row in reader:
                end = above + reader.line_num
                if end > line and any(_holds_rows(cell, dialect) for cell in row):
                    _refuse_quote(line)
                yield line, row
                line = end + 1
        except csv.Error:
            _refuse_quote(line)


def _holds_rows(cell: str, dialect: Dialect) -> bool:
    """Whether a quoted cell has swallowed rows: later lines as wide as the table, with numbers."""
    later = [line.split(dialect.delimiter) for line in cell.splitlines()[1:]]
    return any(
        len(cells) == len(dialect.names) and any(layout.is_number(c.strip()) for c in cells)
        for cells in later
    )


def _refuse_quote(line: int) -> NoReturn:
    """Raise the error for a quote that is not closed."""
    message = (
        f"Line {line} opens a quote that does not close where its value ends, or has a value of "
        f"over {csv.field_size_limit():,} characters. Correct that line."
    )
    raise InputError("malformed_text", message)


def _refuse_width(line: int, row: list[str], dialect: Dialect) -> NoReturn:
    """Raise the error for a line with the wrong number of values."""
    message = (
        f"Line {line} has {count(len(row), 'value')} for {count(len(dialect.names), 'column')}: "
        f"{quote(dialect.delimiter.join(row))}. Put quotes around a value that holds the delimiter "
        "and write NA for a missing one, or set the reading options `delimiter` and `header_row`."
    )
    raise InputError("malformed_text", message)


def _without_repeated_headers(body: pa.Table, names: list[str], warnings: list[Notice]) -> pa.Table:
    """Drop, with a warning, rows that repeat the header, as in files joined end to end."""
    # The first name may have a byte-order mark, so the last is tried, and alone on all the rows.
    named = [(j, name) for j, name in enumerate(names) if name and not layout.is_number(name)]
    if len(named) < 2:
        return body
    repeats = None
    for j, name in reversed(named[1:]):
        same = pc.equal(body.column(j), name).fill_null(False)
        repeats = same if repeats is None else pc.and_(repeats, same)
        if not pc.any(repeats).as_py():
            return body
    repeats = pc.and_(repeats, pc.ends_with(body.column(named[0][0]), named[0][1]).fill_null(False))
    n_repeats = pc.sum(repeats).as_py()
    if n_repeats:
        message = f"Skipped {count(n_repeats, 'line')} on which the header is repeated."
        warnings.append(Notice(code="repeated_header_skipped", message=message))
    return body.filter(pc.invert(repeats))


def split_if_one_column(raw: Raw, options: ReadOptions, limits: Limits, scratch: Path) -> Raw:
    """If a file was read as one column of delimited lines, read those lines again as a table."""
    if raw.reading.format not in ("text", "excel"):
        return raw
    columns = iter(raw.columns)
    first = list(islice(columns, 2))
    raw.columns = chain((first.pop(0) for _ in range(len(first))), columns)
    if len(first) != 1:
        return raw
    name, cells = first[0].name, first[0].array
    head = [str(cell) for cell in [name, *cells[:HEAD_ROWS].to_pylist()] if cell]
    if not name or not any(all(sign in line for line in head) for sign in ",;|\t"):
        return raw
    # One name such as "Weight, kg" may stand above numbers with decimal commas.
    if all(map(is_number, head[1:])) and re.fullmatch("[^,;]*, [^,;]*", name):
        return raw
    with (scratch / "lines").open("w", encoding="utf-8") as file:
        file.writelines(f"{line or ''}\n" for line in [name, *cells.to_pylist()])
    inner = options.model_copy(update={"header_row": None, "footer_rows": None})
    split = read_text(Utf8File(scratch / "lines", "utf-8", len(cells), []), inner, limits)
    message = "Each row is one cell that holds a line of CSV text, which was split into columns."
    warnings = [*raw.warnings, Notice(code="column_split", message=message), *split.warnings]
    reading = raw.reading.model_copy(update={"delimiter": split.reading.delimiter})
    return Raw(split.columns, reading, warnings)
