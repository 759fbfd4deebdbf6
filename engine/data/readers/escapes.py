"""Quotes within a quoted value, which R's write.table and Spark mark with a backslash."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from quantinfer.engine.data.readers.dialect import lines

_BLOCK = 2**20
_LINES_JUDGED = 100
_LONGEST_JUDGED = 10_000
_QUOTED_VALUE = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
_ESCAPE = re.compile(r'(\\\\)|\\"')


def with_doubled_quotes(path: Path, scratch: Path) -> Path:
    """Return the UTF-8 file itself, or a copy in which such quotes are doubled, as in CSV."""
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
    with path.open("rb") as file:
        while block := file.read(_BLOCK) + file.readline(_LONGEST_JUDGED):
            for line in block.splitlines() if b"\\" in block else ():
                if b'\\"' in line and len(line) < _LONGEST_JUDGED:
                    yield line.decode("utf-8-sig", "replace")


def _doubled(line: str) -> str:
    return _ESCAPE.sub(lambda found: found[1] or '""', line)


def _is_well_quoted(line: str) -> bool:
    return '"' not in _QUOTED_VALUE.sub("", line)
