"""What a study keeps of each replication, as the plain arrays of a part.

Unit u of a study is replication u // cells of cell u % cells, so that the cells of an unfinished
study have advanced together. A part holds `units`, and for each kind of row three arrays:
`KIND_keys`, the distinct things measured, as JSON; `KIND_rows`, with each row's unit and key; and
`KIND_values`, with its numbers, NaN where there are none.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings
from quantinfer.engine.jobs.protocol import Part

# The process's coefficients at a quantile (None for the mean), NaN where a term has none.
Truth = Callable[[float | None], dict[str, float]]

# After the method's position in the spec, a key holds these.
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


class Records(NamedTuple):
    """The rows of one kind in a part."""

    keys: list[tuple[Any, ...]]
    unit: np.ndarray
    key: np.ndarray
    values: np.ndarray


class Recorder:
    """Collects the outcomes of a range of units."""

    def __init__(self, start: int, stop: int) -> None:
        self._units = np.array([start, stop])
        self._keys: dict[str, dict[tuple[Any, ...], int]] = {kind: {} for kind in KEYS}
        self._rows: dict[str, list[tuple[int, int]]] = {kind: [] for kind in KEYS}
        self._values: dict[str, list[tuple[Any, ...]]] = {kind: [] for kind in KEYS}
        self._messages: dict[tuple[str, int, str], str] = {}

    def add(self, unit: int, method: int, findings: Findings, truth: Truth) -> None:
        seen: dict[tuple[Any, ...], int] = {}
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
        part = {"units": self._units}
        for kind, names in VALUES.items():
            count = len(self._rows[kind])
            part[f"{kind}_keys"] = np.array([json.dumps(key) for key in self._keys[kind]], str)
            part[f"{kind}_rows"] = np.array(self._rows[kind], np.int64).reshape(count, 2)
            part[f"{kind}_values"] = np.array(self._values[kind], float).reshape(count, len(names))
        messages = [json.dumps([*key, message]) for key, message in self._messages.items()]
        return part | {"messages": np.array(messages, str)}

    def _notice(self, kind: str, unit: int, method: int, code: str, message: str) -> None:
        self._append(kind, unit, (method, code), ())
        self._messages.setdefault((kind, method, code), message)

    def _append(self, kind: str, unit: int, key: tuple[Any, ...], values: tuple[Any, ...]) -> None:
        keys = self._keys[kind]
        self._rows[kind].append((unit, keys.setdefault(key, len(keys))))
        self._values[kind].append(values)


def rows_of(part: Part, kind: str) -> Records:
    keys = [tuple(json.loads(key)) for key in part[f"{kind}_keys"]]
    unit, key = part[f"{kind}_rows"].T
    return Records(keys, unit, key, part[f"{kind}_values"])


def messages_of(part: Part) -> Iterator[tuple[tuple[str, int, str], str]]:
    """Yield the first message of each kind, method and code."""
    for entry in part["messages"]:
        kind, method, code, message = json.loads(entry)
        yield (kind, method, code), message
