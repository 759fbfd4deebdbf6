"""The stored form of a table: Parquet, with what Parquet cannot say in its metadata."""

import json
from typing import IO, TYPE_CHECKING, Any

from quantinfer.api_schemas.datasets import Reading
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column
from quantinfer.engine.data.table import Table

if TYPE_CHECKING:
    import pyarrow as pa

_METADATA_KEY = b"quantinfer"


def to_arrow(table: Table) -> "pa.Table":
    import pyarrow as pa

    return pa.table({name: _to_array(column) for name, column in table.data.items()})


def write_table(table: Table, file: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    description = {
        "digest": table.digest,
        "reading": table.reading.model_dump(),
        "warnings": [notice.model_dump() for notice in table.file_warnings],
        "columns": [_describe(column) for column in table.data.values()],
    }
    stored = to_arrow(table).replace_schema_metadata({_METADATA_KEY: json.dumps(description)})
    pq.write_table(stored, file)


def load_table(file: IO[bytes]) -> Table:
    """Read back what `write_table` wrote."""
    import pyarrow.parquet as pq

    stored = pq.ParquetFile(file)
    description = json.loads(stored.schema_arrow.metadata[_METADATA_KEY])
    # A column at a time, so that only one is ever held twice.
    data = {
        name: _from_array(stored.reader.read_column(index), facts)
        for index, (name, facts) in enumerate(
            zip(stored.schema_arrow.names, description["columns"], strict=True)
        )
    }
    warnings = [Notice(**notice) for notice in description["warnings"]]
    table = Table(data, Reading(**description["reading"]), warnings)
    table.digest = description["digest"]
    return table


def descriptions(schema: "pa.Schema") -> dict[str, tuple[str | None, Notice | None]]:
    """Each column's label and warning, if `write_table` wrote the file, as the client does."""
    stored = json.loads((schema.metadata or {}).get(_METADATA_KEY, "{}"))
    return {
        name: (facts.get("label"), facts["notice"] and Notice(**facts["notice"]))
        for name, facts in zip(schema.names, stored.get("columns", []), strict=False)
    }


def _to_array(column: Column) -> "pa.Array":
    import pyarrow as pa

    from quantinfer.engine.data.readers.arrays import timestamps

    missing = column.missing
    if column.levels is not None:
        codes = pa.array(column.values, mask=missing)
        if column.type == "category":
            return pa.DictionaryArray.from_arrays(codes, column.levels)
        return column.levels.take(codes)
    if column.type == "boolean":
        return pa.array(column.values == 1, mask=missing)
    if column.type == "date":
        return timestamps(column.values, column.zone)
    return pa.array(column.values, mask=missing)


def _describe(column: Column) -> dict[str, Any]:
    declared = column.levels if column.type == "category" else None
    return {
        "type": column.type,
        "levels": None if declared is None else declared.to_pylist(),
        "decimal": column.decimal,
        "value_labels": list(column.value_labels.items()),
        "notice": column.notice and column.notice.model_dump(),
        "unreadable": column.unreadable,
        "label": column.label,
        "zone": column.zone,
    }


def _from_array(array: "pa.ChunkedArray", facts: dict[str, Any]) -> Column:
    import pyarrow as pa

    from quantinfer.engine.data.readers.arrays import encode, floats, seconds

    levels = None
    if facts["type"] in ("text", "category"):
        declared = facts["levels"] and pa.array(facts["levels"], pa.large_string())
        values, levels = encode(array, declared or None)
    else:
        values = seconds(array) if facts["type"] == "date" else floats(array)
    return Column(
        facts["type"],
        values,
        levels,
        facts["decimal"],
        dict(facts["value_labels"]),
        facts["notice"] and Notice(**facts["notice"]),
        facts["unreadable"],
        # Tables stored by release 0.2.0 have neither.
        facts.get("label"),
        facts.get("zone"),
    )
