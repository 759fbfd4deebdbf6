"""How a text file is laid out, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.readers import layout
from quantinfer.engine.data.readers.missing import split_option

# Stands for the delimiter of a file that has one column: ASCII's own, which no file uses.
NO_DELIMITER = "\x1f"
# In order of preference, each with a handicap for how often it occurs inside values.
_DELIMITERS = {"\t": 0.0, ";": 0.0, "|": 0.0, ",": 0.0, " ": 0.25, NO_DELIMITER: 0.5}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
LONGEST_LINE = 2**22
# Enough of a wide file's lines and cells to tell its delimiter by.
_HEAD_CHARACTERS = 2**18
_FEWEST_LINES = 20
_CELLS_JUDGED = 200
_BLOCK = 2**20
_LINES_JUDGED = 100
_LONGEST_JUDGED = 10_000
_QUOTED_VALUE = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
_ESCAPE = re.compile(r'(\\\\)|\\"')


class Dialect(NamedTuple):
    """The delimiter, the header and the start of the data in a text file."""

    delimiter: str
    names: list[str]
    # What the row under the names says of each column, if it is not data.
    labels: Sequence[str]
    # Lines count from 1; 0 means that there is no header.
    header_line: int
    lines_before_body: int
    # Whether quotes follow blanks, as in `1, "a, b"`.
    padded_quotes: bool
    warnings: list[Notice]


def lines(file: IO[str]) -> Iterator[str]:
    """Yield a file's lines without stray marks, and refuse one that is too long for a table."""
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            message = f"A line has over {LONGEST_LINE:,} characters, so the file is not a table."
            raise InputError("limit_exceeded", message)
        # Files that were joined have a byte-order mark inside, and DOS ends a file with Ctrl-Z.
        yield line.strip("\ufeff\x1a")


def split_lines(source: Iterable[str], delimiter: str) -> Any:
    """Return a `csv.reader` of lines. With a space as the delimiter, any run of blanks is one."""
    if delimiter == " ":
        source = (line.replace("\t", " ").replace("\u00a0", " ").strip() + "\n" for line in source)
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True)


def detect_dialect(file: IO[str], options: ReadOptions, limits: Limits) -> Dialect:
    """Find the delimiter, the column names and the first line of data, unless options give them."""
    source = lines(file)
    skipped = sum(1 for _ in islice(source, max((options.header_row or 0) - 1, 0)))
    head, size = [], 0
    for line in islice(source, layout.HEAD_ROWS):
        head.append(line)
        size += len(line)
        if size > LONGEST_LINE or (size > _HEAD_CHARACTERS and len(head) >= _FEWEST_LINES):
            break
    delimiter = options.delimiter and _named_delimiter(options.delimiter)
    # Excel's way of stating the delimiter.
    if head and (stated := re.fullmatch(r'"?sep=([^"\w\r\n])"?\W*', head[0], re.ASCII)):
        delimiter, head, skipped = delimiter or _named_delimiter(stated[1]), head[1:], skipped + 1
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _score(head, candidate))
    rows, ends = _rows(head, delimiter)
    if not any(map(any, rows)):
        where = f" from line {options.header_row} on" if options.header_row else ""
        raise InputError("empty_data", f"The file has no data{where}.")
    limits.enforce_shape(0, max(map(layout.extent, rows)))

    warnings = []
    if options.header_row is None:
        header = layout.find_header(rows)
        warnings = layout.header_warnings(rows, header)
    else:
        header = layout.Header(0, 1) if options.header_row else layout.Header(None, 0)
    names = [] if header.row is None else rows[header.row]
    under_names = rows[header.body :] if names else []
    labels, n_above = layout.label_rows(under_names, split_option(options.missing), warnings)
    top = header.body + n_above
    body = [row for row in rows[top:] if any(row)]
    starts = [0, *ends]
    return Dialect(
        delimiter,
        _fitted(names, body, delimiter, warnings),
        labels,
        0 if header.row is None else skipped + starts[header.row] + 1,
        skipped + starts[top],
        any(f'{delimiter} "' in line for line in head),
        warnings,
    )


def _named_delimiter(option: str) -> str:
    """Turn the option `delimiter`, such as "tab", into its character."""
    delimiter = _DELIMITER_NAMES.get(option.lower(), option)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        message = f"{quote(option)} is not a delimiter. Give one character, `tab` or `space`."
        raise InputError("invalid_option", message, "delimiter")
    return delimiter


def _rows(head: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The rows of the first lines, and the line on which each ends."""
    reader = split_lines(head, delimiter)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            ends.append(reader.line_num)
    except csv.Error:
        pass  # A cell is too long. Reading the body will say where.
    return rows, ends


def _usual_width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of cells above one, and the share of the rows that have it."""
    widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
    width, times = widths.most_common(1)[0] if widths else (1, len(rows))
    return width, times / max(len(rows), 1)


def _score(head: list[str], delimiter: str) -> float:
    """Rate a candidate delimiter: the right one gives rows of one width, of numbers,
    under names.
    """
    rows = [row for row in _rows(head, delimiter)[0] if any(row)]
    width, regularity = _usual_width(rows)
    if not rows or (width == 1 and delimiter != NO_DELIMITER):
        return -1
    rows = [row[:_CELLS_JUDGED] for row in rows]
    cells = [cell for row in rows[-_FEWEST_LINES:] for cell in row if cell]
    if not cells:
        return -1
    numbers = sum(map(layout.is_number, cells)) / len(cells)
    if delimiter == NO_DELIMITER:
        # 1,2,3 is made of what numbers are made of, and is still not one.
        numbers = sum(re.fullmatch(r"-?\d+[.,]?\d*", cell) is not None for cell in cells) / len(
            cells
        )
    has_names = numbers > 0 and layout.find_header(rows).is_certain
    return regularity + has_names + numbers / 2 - _DELIMITERS[delimiter]


def _fitted(
    names: list[str], body: list[list[str]], delimiter: str, warnings: list[Notice]
) -> list[str]:
    """Fit the header to the usual width of the rows, adding empty names where it is short."""
    # NumPy writes its header as a comment.
    if names and delimiter == " " and names[0] == "#":
        names = names[1:]
    elif names and names[0].startswith("# ") and not names[0].startswith("# of "):
        names = [names[0][2:], *names[1:]]
    if not body:
        return names
    width = Counter(map(len, body)).most_common(1)[0][0]
    usual = [row for row in body if len(row) == width]
    if not names:
        return [""] * width
    n_filled = max(map(layout.extent, usual))
    if n_filled <= len(names):
        return names + [""] * (width - len(names))
    # R's write.table gives no name to its first column, that of the row names.
    if n_filled > len(names) + 1 or len({row[0] for row in usual}) < len(usual):
        return names
    message = (
        "The rows have one value more than the header has names, so the first was taken as R's "
        "row name. If the file is not from R, look for a missing name or an unquoted delimiter."
    )
    warnings.append(Notice(code="row_names_assumed", message=message))
    return ["", *names]


def with_doubled_quotes(path: Path, scratch: Path) -> Path:
    """Return the file, or a copy with doubled quotes if it escapes its quotes with backslashes."""
    # In CSV a backslash is a character like any other, and may come before a quote.
    votes = (
        _is_well_quoted(_doubled(line)) - _is_well_quoted(line)
        for line in islice(_lines_in_doubt(path), _LINES_JUDGED)
    )
    if sum(votes) <= 0:
        return path
    copy = scratch / "doubled"
    with (
        path.open(encoding="utf-8", newline="") as source,
        copy.open("w", encoding="utf-8", newline="") as target,
    ):
        target.writelines(map(_doubled, lines(source)))
    return copy


def _lines_in_doubt(path: Path) -> Iterator[str]:
    """Yield the lines in which a backslash comes before a quote."""
    with path.open("rb") as file:
        while block := file.read(_BLOCK) + file.readline(_LONGEST_JUDGED):
            for line in block.splitlines() if b"\\" in block else ():
                if b'\\"' in line and len(line) < _LONGEST_JUDGED:
                    yield line.decode("utf-8-sig", "replace")


def _doubled(line: str) -> str:
    """Replace each quote that a backslash escapes by two quotes, as CSV has it."""
    return _ESCAPE.sub(lambda found: found[1] or '""', line)


def _is_well_quoted(line: str) -> bool:
    """Whether every quote in a line belongs to a properly quoted value."""
    return '"' not in _QUOTED_VALUE.sub("", line)
