"""JSON: records, columns, one record a line, and the layouts that pandas and R write."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NoReturn

from quantinfer.api_schemas.datasets import Reading
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import listing
from quantinfer.engine.data.readers.assembly import Raw
from quantinfer.engine.data.readers.compression import check_size
from quantinfer.engine.data.readers.encoding import Utf8File
from quantinfer.engine.data.readers.objects import from_lists

# A comment or a code fence on top makes JSON invalid, but it does not make it CSV.
_START = re.compile(r'\s*(?:(?://|```)[^\n]*\n\s*)?(?:\[\s*[\[\]{]|\{\s*["}])')
_BLANKS = re.compile(r"\s*")
# As Python objects, parsed JSON takes about this many times its size on disk.
_GROWTH = 8


def is_json(file: Utf8File) -> bool:
    """Whether a text file begins as JSON does."""
    with file.path.open(encoding="utf-8-sig") as source:
        return _START.match(source.read(4096)) is not None


def read_json(file: Utf8File, limits: Limits) -> Raw:
    """Read a table from one JSON document, or from one record a line."""
    check_size(_GROWTH * file.path.stat().st_size, limits)
    try:
        documents = list(_documents(file.path.read_text(encoding="utf-8-sig")))
    except json.JSONDecodeError as error:
        message = (
            f"The JSON is not valid at line {error.lineno}, column {error.colno}: {error.msg}."
        )
        raise InputError("malformed_text", message) from None
    warnings = list(file.warnings)
    columns = _columns(documents[0] if len(documents) == 1 else documents, limits, warnings)
    reading = Reading(format="json", encoding=file.original_encoding)
    return replace(from_lists(columns, limits), reading=reading, warnings=warnings)


def _documents(text: str) -> Iterator[Any]:
    """Yield the JSON documents that follow each other in a text."""
    decoder = json.JSONDecoder()
    position = 0
    while (position := _BLANKS.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        document, position = decoder.raw_decode(text, position)
        yield document


def _columns(document: Any, limits: Limits, warnings: list[Notice]) -> dict[str, list[Any]]:
    """Turn parsed JSON of any supported layout (records, rows, columns) into lists by column."""
    if _all(document, dict) and isinstance(document, list):
        names = dict.fromkeys(chain.from_iterable(document))
        limits.enforce_shape(len(document), len(names))
        return {name: [record.get(name) for record in document] for name in names}
    if _all(document, list) and isinstance(document, list):
        return _from_rows(document[0], document[1:])
    if not isinstance(document, dict):
        _refuse()
    rows = document.get("data")
    if isinstance(document.get("columns"), list) and isinstance(rows, list) and _all(rows, list):
        return _from_rows(document["columns"], rows)
    # Records under one key, beside notes on them.
    tables = [v for v in document.values() if isinstance(v, list) and v and _all(v, dict)]
    if len(tables) == 1:
        return _columns(tables[0], limits, warnings)
    if _all(document, list):
        return document
    if isinstance(rows, dict) and _all(rows, list):
        return rows
    if not _all(document, dict):
        _refuse()
    keys = dict.fromkeys(chain.from_iterable(document.values()))
    if _holds_records(document, list(keys), warnings):
        return _columns(list(document.values()), limits, warnings)
    limits.enforce_shape(len(keys), len(document))
    return {name: [column.get(key) for key in keys] for name, column in document.items()}


def _holds_records(document: dict[str, Any], keys: list[str], warnings: list[Notice]) -> bool:
    """Whether an object of objects is keyed first by row, and not by column. pandas writes both."""
    # A column holds values of one type, and rows are more often numbered than columns are.
    cells = [(o, i, v) for o, part in document.items() for i, v in part.items() if v is not None]
    votes = int(len({(outer, isinstance(value, str)) for outer, _, value in cells}) > len(document))
    votes -= len({(inner, isinstance(value, str)) for _, inner, value in cells}) > len(keys)
    votes += all(map(str.isdigit, document)) - all(map(str.isdigit, keys))
    if votes:
        return votes > 0
    are_records = len(document) > len(keys)
    message = (
        f"The JSON may be keyed by row or by column, and was read as the columns "
        f"{listing(keys if are_records else list(document))}. If that is wrong, save it as records."
    )
    warnings.append(Notice(code="layout_assumed", message=message))
    return are_records


def _all(items: Any, kind: type) -> bool:
    """Whether `items` is a list or a dict whose values are all of one `kind`."""
    values = items.values() if isinstance(items, dict) else items
    return isinstance(items, list | dict) and all(isinstance(value, kind) for value in values)


def _from_rows(names: list[Any], rows: list[list[Any]]) -> dict[str, list[Any]]:
    """Turn rows into lists by column, refusing ragged rows and repeated names."""
    distinct = _all(names, str) and len(set(names)) == len(names)
    if not distinct or any(len(row) != len(names) for row in rows):
        _refuse()
    return {name: [row[j] for row in rows] for j, name in enumerate(names)}


def _refuse() -> NoReturn:
    """Raise the error for JSON that is not a table."""
    message = (
        'The JSON is not a table. Give records, [{"y": 1, "x": 2}, ...], or columns, '
        '{"y": [1, ...], "x": [2, ...]}.'
    )
    raise InputError("unsupported_format", message)
