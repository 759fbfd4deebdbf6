"""What a study keeps of each replication: its tests, estimates, warnings and failures.

A chunk's part holds its range of `units`, and `records`: the bytes of a Parquet file, in which a
value that is missing or repeated takes almost no room. Unit u is the study's replication u // cells
of cell u % cells. If the samples are supplied, the spec does not tell the cells, so the part also
holds the study's `plan` and the `places` of its units.
"""

import json
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest
from quantinfer.api_schemas.specs.simulation import SimulationSpec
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


class Plan(NamedTuple):
    """A study's cells by their parameters, its number of units, and where its count starts."""

    parameters: list[dict[str, Any]]
    total: int
    first_replication: int

    @classmethod
    def of(cls, spec: SimulationSpec) -> "Plan":
        """Return the plan of a study that generates its samples."""
        parameters = spec.parameters()
        total = len(parameters) * (spec.replications or 0)
        return cls(parameters, total, spec.first_replication or 0)


class Rows(NamedTuple):
    """The rows of one kind. Those of one method in one unit are adjacent, in the method's order."""

    keys: list[Key]
    unit: np.ndarray
    key: np.ndarray  # positions in `keys`
    values: np.ndarray  # (rows, names in VALUES), NaN where there is none


class Records(NamedTuple):
    """All that a range of units left. Its rows count the units from zero."""

    plan: Plan
    places: np.ndarray  # (units, 2): each one's replication and cell
    rows: dict[str, Rows]
    # The first message of each kind, method and code.
    messages: dict[Key, str]


def _term_of(row: Estimate | HypothesisTest) -> str | None:
    """Name a row's term in a study, where an event time or a measure makes a term of its own:
    policy[2], total[gini].
    """
    term = row.term
    if isinstance(row, Estimate) and row.event_time is not None:
        term = f"{term}[{row.event_time}]"
    return f"{term}[{row.measure}]" if row.measure else term


class Recorder:
    """Collects the outcomes of a range of units, which come in order for each method.

    It keeps the estimates of the terms that have a truth, even if that is NaN, or of `every_term`.
    """

    def __init__(self, start: int, stop: int, every_term: bool = False) -> None:
        self._units = np.array([start, stop])
        self._unknown = np.nan if every_term else None
        self._keys: dict[str, dict[Key, int]] = {kind: {} for kind in KEYS}
        # Flat lists, row after row: each one's unit and key, and its values.
        self._rows: dict[str, list[int]] = {kind: [] for kind in KEYS}
        self._values: dict[str, list[Any]] = {kind: [] for kind in KEYS}
        self._messages: dict[Key, str] = {}

    def add(self, unit: int, method: int, findings: Findings, truth: Truth) -> None:
        """Record a method's tests, estimates (beside their true values) and warnings on
        one unit.
        """
        seen: dict[Key, int] = {}
        for position, test in enumerate(findings.tests):
            name = (test.name, _term_of(test), test.quantile, test.subgroup, test.alternative)
            seen[name] = occurrence = seen.get(name, -1) + 1
            key = (method, *name, position == 0, occurrence)
            self._append("test", unit, key, (test.statistic, test.p_value, test.reject))
        keys, places = self._keys["estimate"], self._rows["estimate"]
        numbers = self._values["estimate"]
        for row in findings.estimates:
            term, quantile = _term_of(row), row.quantile
            if (true := truth(quantile).get(str(term), self._unknown)) is not None:
                low, high = (-np.inf, np.inf) if row.unbounded else (row.ci_lower, row.ci_upper)
                places += unit, keys.setdefault((method, term, quantile), len(keys))
                numbers += true, row.estimate, row.std_error, low, high
                numbers += row.band_lower, row.band_upper
        for code, message in {notice.code: notice.message for notice in findings.warnings}.items():
            self._notice("warning", unit, method, code, message)

    def fail(self, unit: int, method: int, error: InputError) -> None:
        """Record that a method refused a unit's sample."""
        self._notice("failure", unit, method, error.code, error.message)

    def part(self, plan: Plan | None = None, places: np.ndarray | None = None) -> Part:
        """Encode all that was recorded as a chunk's part, with its units' places if
        they are given.
        """
        rows = {}
        for kind, names in VALUES.items():
            count = len(self._rows[kind]) // 2
            unit, key = np.array(self._rows[kind], np.int64).reshape(count, 2).T
            values = np.array(self._values[kind], float).reshape(count, len(names))
            rows[kind] = Rows(list(self._keys[kind]), unit, key, values)
        part = {"units": self._units, "records": _encode(rows, self._messages)}
        if places is None:
            return part
        packed = np.frombuffer(zlib.compress(json.dumps(plan).encode()), np.uint8)
        return part | {"plan": packed, "places": places.copy()}

    def _notice(self, kind: str, unit: int, method: int, code: str, message: str) -> None:
        """Record a warning or a failure, and keep the first message of each code."""
        self._append(kind, unit, (method, code), ())
        self._messages.setdefault((kind, method, code), message)

    def _append(self, kind: str, unit: int, key: Key, values: tuple[Any, ...]) -> None:
        """Add a row of values of some `kind`, under its unit and its key."""
        keys = self._keys[kind]
        self._rows[kind] += unit, keys.setdefault(key, len(keys))
        self._values[kind] += values


def read_records(part: Part, plan: Plan) -> Records:
    """Return the records in a chunk's part, whichever release wrote it. `plan` is the spec's."""
    rows, messages = _decode(part) if "records" in part else _read_plain_arrays(part)
    start, stop = part["units"].tolist()
    rows = {kind: own._replace(unit=own.unit - start) for kind, own in rows.items()}
    if "plan" in part:
        plan = Plan(*json.loads(zlib.decompress(part["plan"].tobytes())))
        return Records(plan, part["places"], rows, messages)
    count, cell = np.divmod(np.arange(start, stop), len(plan.parameters))
    return Records(plan, np.column_stack([plan.first_replication + count, cell]), rows, messages)


def _decode(part: Part) -> tuple[dict[str, Rows], dict[Key, str]]:
    """Read a part's Parquet back into its rows of each kind, and its messages."""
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
    return rows, {tuple(key): text for *key, text in header["messages"]}


def _encode(by_kind: dict[str, Rows], messages: dict[Key, str]) -> np.ndarray:
    """Write one table, with the kinds one below another and null for the other kinds' values."""
    counts = {kind: rows.unit.size for kind, rows in by_kind.items()}
    columns = {
        "unit": pa.array(np.concatenate([rows.unit for rows in by_kind.values()])),
        "key": pa.array(np.concatenate([rows.key for rows in by_kind.values()])),
    }
    kinds = np.repeat(list(counts), list(counts.values()))
    for kind, names in VALUES.items():
        padded = np.full((len(names), kinds.size), np.nan)
        padded[:, kinds == kind] = by_kind[kind].values.T
        for name, values in zip(names, padded, strict=True):
            columns[name] = pa.array(values, mask=np.isnan(values))
    header = {
        "counts": counts,
        "keys": {kind: rows.keys for kind, rows in by_kind.items()},
        "messages": [[*key, text] for key, text in messages.items()],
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
    return np.frombuffer(sink.getvalue().to_pybytes(), np.uint8)


def _read_plain_arrays(part: Part) -> tuple[dict[str, Rows], dict[Key, str]]:
    """Read a part of releases 0.2.0 to 0.4.0, which has three arrays for each kind of row."""
    rows = {}
    for kind in KEYS:
        keys = [tuple(json.loads(key)) for key in part[f"{kind}_keys"]]
        unit, key = part[f"{kind}_rows"].T
        rows[kind] = Rows(keys, unit, key, part[f"{kind}_values"])
    return rows, {tuple(key): text for *key, text in map(json.loads, part["messages"])}
