"""The stored form of a table: Parquet, with what Parquet cannot say in its metadata."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from quantinfer.api_schemas.datasets import Reading
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column
from quantinfer.engine.data.stata_periods import PERIODS
from quantinfer.engine.data.table import Table

if TYPE_CHECKING:
    import pyarrow as pa

_METADATA_KEY = b"quantinfer"


def to_arrow(table: Table) -> "pa.Table":
    """Convert a table to Arrow, with nulls for missing values."""
    import pyarrow as pa

    return pa.table({name: _to_array(column) for name, column in table.data.items()})


def write_table(table: Table, file: IO[bytes]) -> None:
    """Write a table as Parquet, with its digest, warnings and column facts in the metadata."""
    import pyarrow.parquet as pq

    description = {
        "digest": table.digest,
        "reading": table.reading.model_dump(),
        "warnings": [notice.model_dump() for notice in table.file_warnings],
        "columns": [_describe(column) for column in table.data.values()],
    }
    stored = to_arrow(table).replace_schema_metadata({_METADATA_KEY: json.dumps(description)})
    pq.write_table(stored, file)


class Outline(NamedTuple):
    """All of a stored table but its values."""

    positions: dict[str, int]  # of the columns, by name
    n_rows: int
    digest: str
    labels: dict[str, str]
    reading: Reading
    file_warnings: list[Notice]

    def table(self, fetch: Callable[[int], Column]) -> Table:
        """Return the table, which calls `fetch(position)` for a column when it is first used."""
        data = _FetchedColumns(self.positions, fetch)
        table = Table(data, self.reading, self.file_warnings, self.n_rows)
        table.digest, table.labels = self.digest, self.labels
        return table


class _FetchedColumns(Mapping[str, Column]):
    def __init__(self, positions: dict[str, int], fetch: Callable[[int], Column]) -> None:
        self._positions = positions
        self._fetch = fetch
        self._fetched: dict[str, Column] = {}

    def __getitem__(self, name: str) -> Column:
        if name not in self._fetched:
            self._fetched[name] = self._fetch(self._positions[name])
        return self._fetched[name]

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle every column, since another process could fetch none."""
        return dict, (dict(self),)


class StoredTable:
    """A file that `write_table` wrote, from which columns are read one at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        import pyarrow.parquet as pq

        self._parquet = pq.ParquetFile(file, pre_buffer=False)
        schema = self._parquet.schema_arrow
        description = json.loads(schema.metadata[_METADATA_KEY])
        self._facts = description["columns"]
        described = zip(schema.names, self._facts, strict=True)
        self.outline = Outline(
            positions={name: position for position, name in enumerate(schema.names)},
            n_rows=self._parquet.metadata.num_rows,
            digest=description["digest"],
            labels={name: facts["label"] for name, facts in described if facts.get("label")},
            reading=Reading(**description["reading"]),
            file_warnings=[Notice(**notice) for notice in description["warnings"]],
        )

    def column(self, position: int) -> Column:
        """Read one column, and no byte of the others. Not for two threads at once."""
        return _from_array(self._parquet.reader.read_column(position), self._facts[position])


def load_table(file: IO[bytes]) -> Table:
    """Read back all that `write_table` wrote."""
    stored = StoredTable(file)
    table = stored.outline.table(stored.column)
    table.data = dict(table.data)
    return table


def descriptions(schema: "pa.Schema") -> dict[str, dict[str, Any]]:
    """Each column's label, warning and period, if `write_table` wrote the file for the client."""
    stored = json.loads((schema.metadata or {}).get(_METADATA_KEY, "{}"))
    return {
        name: {
            "label": facts.get("label"),
            "notice": facts["notice"] and Notice(**facts["notice"]),
            "period": facts["period"] if facts.get("period") in PERIODS.values() else None,
        }
        for name, facts in zip(schema.names, stored.get("columns", []), strict=False)
    }


def _to_array(column: Column) -> "pa.Array":
    """Convert a column to an Arrow array of its type."""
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
    """Collect, as JSON, what Parquet cannot say of a column: its type, labels and warning."""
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
        "period": column.period,
    }


def _from_array(array: "pa.ChunkedArray", facts: dict[str, Any]) -> Column:
    """Rebuild a column from its stored array and the facts that `_describe` kept."""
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
        # Tables stored by earlier releases may lack these.
        facts.get("label"),
        facts.get("zone"),
        facts.get("period"),
    )
