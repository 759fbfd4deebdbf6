"""A batch's results, as lines of JSON or as one tidy table. Only a page of them is in memory."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from types import NoneType
from typing import Any, get_args

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import METADATA_PREFIX
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.api_schemas.results import Estimate, HypothesisTest, Result
from quantinfer.service.side_process import Context
from quantinfer.service.store import Store
from quantinfer.service.store.batches import Member

Row = dict[str, Any]

_CANCELLED = ProblemDocument.of(409, "job_cancelled", "The job was cancelled.").model_dump_json()
_LOST = ProblemDocument.of(404, "data_lost", "The job's result is gone.").model_dump_json()
_PIECE_BYTES = 2**20
_CELLS_AT_ONCE = 500_000
_MOST_COLUMNS = 2000
# The columns that say whose a row is, and those after the table's own.
_BEFORE, _AFTER = ("custom_id", "job_id", "user"), ("job_warnings", "job_error")
# So that a column that is null throughout has the same type as in another batch.
_DECLARED: dict[str, set[Any]] = {
    name: {one for one in get_args(field.annotation) or [field.annotation] if one is not NoneType}
    for model in (Estimate, HypothesisTest)
    for name, field in model.model_fields.items()
}


def _outcomes(
    store: Store, owner: str, batch_id: str
) -> Iterator[tuple[Member, bytes | None, str | None]]:
    """Yield each job that has ended, with the JSON of either its result or its error."""
    for page in store.batches.members(owner, batch_id):
        for member in page:
            if member.status != "succeeded":
                yield member, None, member.error or _CANCELLED
            elif not member.result_blob:
                yield member, member.content, None
            else:
                try:
                    yield member, store.blobs.read(member.result_blob), None
                except FileNotFoundError:
                    yield member, None, _LOST


def lines(store: Store, owner: str, batch_id: str) -> Iterator[bytes]:
    """Yield JSON Lines of `BatchItem`, many lines to a piece. Results are not parsed."""
    piece = bytearray()
    for member, result, error in _outcomes(store, owner, batch_id):
        names = {"custom_id": member.custom_id, "id": member.id, "status": member.status}
        opening, failure = json.dumps(names)[:-1].encode(), (error or "null").encode()
        piece += b'%b, "result": %b, "error": %b}\n' % (opening, result or b"null", failure)
        if len(piece) >= _PIECE_BYTES:
            yield bytes(piece)
            piece.clear()
    yield bytes(piece)


def write_table(
    context: Context, owner: str, batch_id: str, name: str, form: str, path: Path
) -> None:
    """Write one of the results' tables for a whole batch, as `parquet` or `csv`.

    It has every column that any job's table has. Those are known only at the end, so the rows wait
    in a scratch file.
    """
    kinds: defaultdict[str, set[type]] = defaultdict(set)
    with tempfile.TemporaryFile("w+", dir=path.parent) as waiting:
        for row in _rows(context.store, owner, batch_id, name):
            for column, value in row.items():
                kinds[column].add(type(value))
            if len(kinds) > _MOST_COLUMNS:
                message = (
                    f"The table would have over {_MOST_COLUMNS:,} columns, with one for each key "
                    "of the metadata. Leave `table` out, for lines of JSON."
                )
                raise InputError("limit_exceeded", message, "table")
            waiting.write(json.dumps(row) + "\n")
        waiting.seek(0)
        tags = sorted(column for column in kinds if column.startswith(METADATA_PREFIX))
        own = [column for column in kinds if column not in (*_BEFORE, *tags, *_AFTER)]
        types: dict[str, type] = dict.fromkeys((*_BEFORE, *tags), str)
        types |= {column: _type_of(column, kinds[column]) for column in own}
        types |= dict.fromkeys(_AFTER, str)
        write = _write_csv if form == "csv" else _write_parquet
        write(_pages(map(json.loads, waiting), types), types, path)


def _rows(store: Store, owner: str, batch_id: str, name: str) -> Iterator[Row]:
    """Yield the rows of each job's table. A job that has none gets one row, which says why."""
    from quantinfer.reports import reading

    offered: dict[str, None] = {}
    for member, content, error in _outcomes(store, owner, batch_id):
        job: Row = {"custom_id": member.custom_id, "job_id": member.id, "user": member.user or None}
        job |= {METADATA_PREFIX + key: text for key, text in json.loads(member.metadata).items()}
        if content is None:
            yield job | {"job_error": json.loads(error or _LOST)["code"]}
            continue
        result = Result.model_validate_json(content)
        job["job_warnings"] = " ".join(dict.fromkeys(one.code for one in result.warnings)) or None
        tables = reading.records(result)
        offered |= dict.fromkeys(tables)
        if not tables.get(name):
            yield job | {"job_error": "no_rows"}
        for row in tables.get(name, ()):
            yield job | {_own_name(column): value for column, value in row.items()}
    if offered and name not in offered:
        message = f"No result of this batch has that table; choose from {', '.join(offered)}."
        raise InputError("unknown_table", message, "table")


def _own_name(column: str) -> str:
    """Keep a column that is named after the user's data apart from those that name the job."""
    taken = column in _BEFORE or column in _AFTER or column.startswith(METADATA_PREFIX)
    return f"table.{column}" if taken else column


def _type_of(column: str, kinds: set[type]) -> type:
    """Return the type that holds all of a column's values: bool, int, float, or else str."""
    kinds = kinds - {NoneType} or _DECLARED.get(column, {float})
    if kinds in ({bool}, {int}):
        return next(iter(kinds))
    return float if kinds <= {int, float} else str


def _pages(rows: Iterator[Row], types: dict[str, type]) -> Iterator[list[Row]]:
    """Yield the rows, many at a time, each with all the columns in their types."""

    def typed(value: Any, kind: type) -> Any:
        if value is None or type(value) is kind:
            return value
        return json.dumps(value) if kind is str else kind(value)

    while page := list(islice(rows, _CELLS_AT_ONCE // len(types))):
        yield [{name: typed(row.get(name), kind) for name, kind in types.items()} for row in page]


def _write_parquet(pages: Iterable[list[Row]], types: dict[str, type], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    arrow = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
    schema = pa.schema([(name, arrow[kind]) for name, kind in types.items()])
    with pq.ParquetWriter(path, schema) as writer:
        for page in pages:
            writer.write_table(pa.Table.from_pylist(page, schema))


def _write_csv(pages: Iterable[list[Row]], types: dict[str, type], path: Path) -> None:
    from quantinfer.reports.formats import tidy_csv

    with path.open("w", encoding="utf-8", newline="") as file:
        # A name is written on one line, whatever it holds.
        file.write(tidy_csv([dict.fromkeys(types)]).partition("\n")[0] + "\n")
        for page in pages:
            file.write(tidy_csv(page).partition("\n")[2])
