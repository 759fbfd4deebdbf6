"""What a study keeps of each replication: its tests, estimates, warnings and failures.

Unit u of a study is its replication u // cells of cell u % cells, so that the cells of an
unfinished study have advanced together. A chunk's part holds its range of `units`, and `records`:
the bytes of a Parquet file, in which a value that is missing or repeated takes almost no room.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings
from quantinfer.engine.jobs.protocol import Part

# The process's coefficients at a quantile (None for the mean), NaN where a term has none.
Truth = Callable[[float | None], dict[str, float]]
# What a row measures: the method's position in the spec, and then the fields in `KEYS`.
Key = tuple[Any, ...]

KEYS = {
    "test": ("test", "term", "quantile", "subgroup", "alternative", "primary", "occurrence"),
    "estimate": ("term", "quantile"),
    "warning": ("code",),
    "failure": ("code",),
}
VALUES = {
    "test": ("statistic", "p_value", "reject"),
    "estimate": (
        "truth",
        "estimate",
        "std_error",
        "ci_lower",
        "ci_upper",
        "band_lower",
        "band_upper",
    ),
    "warning": (),
    "failure": (),
}


class Rows(NamedTuple):
    """The rows of one kind. Those of one method in one unit are adjacent, in the method's order."""

    keys: list[Key]
    unit: np.ndarray
    key: np.ndarray  # positions in `keys`
    values: np.ndarray  # (rows, names in VALUES), NaN where there is none


class Records(NamedTuple):
    """All that a range of units left."""

    start: int
    stop: int
    rows: dict[str, Rows]
    # The first message of each kind, method and code.
    messages: dict[Key, str]


class Recorder:
    """Collects the outcomes of a range of units."""

    def __init__(self, start: int, stop: int) -> None:
        self._start, self._stop = start, stop
        self._keys: dict[str, dict[Key, int]] = {kind: {} for kind in KEYS}
        self._rows: dict[str, list[tuple[int, int]]] = {kind: [] for kind in KEYS}
        self._values: dict[str, list[tuple[Any, ...]]] = {kind: [] for kind in KEYS}
        self._messages: dict[Key, str] = {}

    def add(self, unit: int, method: int, findings: Findings, truth: Truth) -> None:
        """Record a method's tests and warnings, and its estimates of the terms in `truth`."""
        seen: dict[Key, int] = {}
        for position, test in enumerate(findings.tests):
            name = (test.name, test.term, test.quantile, test.subgroup, test.alternative)
            seen[name] = occurrence = seen.get(name, -1) + 1
            key = (method, *name, position == 0, occurrence)
            self._append("test", unit, key, (test.statistic, test.p_value, test.reject))
        for row in findings.estimates:
            if (true := truth(row.quantile).get(row.term)) is not None:
                ends = (-np.inf, np.inf) if row.unbounded else (row.ci_lower, row.ci_upper)
                values = (true, row.estimate, row.std_error, *ends)
                place = (method, row.term, row.quantile)
                self._append("estimate", unit, place, (*values, row.band_lower, row.band_upper))
        for code, message in {notice.code: notice.message for notice in findings.warnings}.items():
            self._notice("warning", unit, method, code, message)

    def fail(self, unit: int, method: int, error: InputError) -> None:
        self._notice("failure", unit, method, error.code, error.message)

    def part(self) -> Part:
        rows = {}
        for kind, names in VALUES.items():
            count = len(self._rows[kind])
            unit, key = np.array(self._rows[kind], np.int64).reshape(count, 2).T
            values = np.array(self._values[kind], float).reshape(count, len(names))
            rows[kind] = Rows(list(self._keys[kind]), unit, key, values)
        return _encode(Records(self._start, self._stop, rows, self._messages))

    def _notice(self, kind: str, unit: int, method: int, code: str, message: str) -> None:
        self._append(kind, unit, (method, code), ())
        self._messages.setdefault((kind, method, code), message)

    def _append(self, kind: str, unit: int, key: Key, values: tuple[Any, ...]) -> None:
        keys = self._keys[kind]
        self._rows[kind].append((unit, keys.setdefault(key, len(keys))))
        self._values[kind].append(values)


def read_records(part: Part) -> Records:
    """Return the records in a chunk's part, whichever release wrote it."""
    if "records" not in part:
        return _read_plain_arrays(part)
    file = pq.ParquetFile(pa.BufferReader(pa.py_buffer(part["records"])))
    table = file.read(use_threads=False)
    header = json.loads(file.metadata.metadata[b"header"])
    columns = {name: table[name].to_numpy() for name in table.column_names}
    rows, first = {}, 0
    for kind, names in VALUES.items():
        count = header["counts"][kind]
        own = slice(first, first + count)
        values = np.array([columns[name][own] for name in names]).reshape(len(names), count).T
        keys = [tuple(key) for key in header["keys"][kind]]
        rows[kind] = Rows(keys, columns["unit"][own], columns["key"][own], values)
        first += count
    start, stop = part["units"].tolist()
    return Records(start, stop, rows, {tuple(key): text for *key, text in header["messages"]})


def _encode(records: Records) -> Part:
    """Write one table, with the kinds one below another and null for the other kinds' values."""
    counts = {kind: rows.unit.size for kind, rows in records.rows.items()}
    columns = {
        "unit": pa.array(np.concatenate([rows.unit for rows in records.rows.values()])),
        "key": pa.array(np.concatenate([rows.key for rows in records.rows.values()])),
    }
    kinds = np.repeat(list(counts), list(counts.values()))
    for kind, names in VALUES.items():
        padded = np.full((len(names), kinds.size), np.nan)
        padded[:, kinds == kind] = records.rows[kind].values.T
        for name, values in zip(names, padded, strict=True):
            columns[name] = pa.array(values, mask=np.isnan(values))
    header = {
        "counts": counts,
        "keys": {kind: rows.keys for kind, rows in records.rows.items()},
        "messages": [[*key, text] for key, text in records.messages.items()],
    }
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        compression="none",
        use_dictionary=["key", "truth", "reject"],
        column_encoding={"unit": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        store_schema=False,
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"header": json.dumps(header)})
    content = np.frombuffer(sink.getvalue().to_pybytes(), np.uint8)
    return {"units": np.array([records.start, records.stop]), "records": content}


def _read_plain_arrays(part: Part) -> Records:
    """Read a part of releases 0.2.0 to 0.4.0, which has three arrays for each kind of row."""
    rows = {}
    for kind in KEYS:
        keys = [tuple(json.loads(key)) for key in part[f"{kind}_keys"]]
        unit, key = part[f"{kind}_rows"].T
        rows[kind] = Rows(keys, unit, key, part[f"{kind}_values"])
    messages = {tuple(key): text for *key, text in map(json.loads, part["messages"])}
    start, stop = part["units"].tolist()
    return Records(start, stop, rows, messages)
