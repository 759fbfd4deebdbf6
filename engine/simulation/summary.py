"""A study's tables and records, from any of its finished parts. Imports no JAX."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from quantinfer.api_schemas.results import DetailedFindings, Notice
from quantinfer.api_schemas.specs.simulation import SimulationSpec
from quantinfer.api_schemas.study import (
    Accuracy,
    Cell,
    Coverage,
    Occurrences,
    PowerCurve,
    Rejection,
    StudyDetails,
)
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.simulation.power import Row, power_curves
from quantinfer.engine.simulation.recording import KEYS, VALUES, Records, messages_of, rows_of

Key = tuple[Any, ...]

_TEXT_KEYS = ("test", "term", "subgroup", "alternative", "code")
_RECORD_FIELDS = (
    {"kind": pa.string(), "quantile": pa.float64(), "primary": pa.bool_()}
    | dict.fromkeys(_TEXT_KEYS, pa.string())
    | dict.fromkeys(VALUES["test"] + VALUES["estimate"], pa.float64())
    | {"reject": pa.bool_()}
)


class _Moments:
    """The count, sum and sum of squares of some measures, for each key and cell.

    Records are added one after another, so the sums do not depend on where the parts were cut.
    """

    def __init__(self, n_cells: int, n_measures: int) -> None:
        self._shape = (n_cells, n_measures, 3)
        self._sums: dict[Key, np.ndarray] = {}

    def add(self, rows: Records) -> None:
        if not rows.keys:
            return
        sums = np.stack([self._sums.get(key, np.zeros(self._shape)) for key in rows.keys])
        known = ~np.isnan(rows.values)
        values = np.where(known, rows.values, 0.0)
        powers = np.stack([known, values, values**2], axis=-1)
        np.add.at(sums, (rows.key, rows.unit % self._shape[0]), powers)
        self._sums.update((key, table.copy()) for key, table in zip(rows.keys, sums, strict=True))

    def entries(self) -> Iterator[tuple[int, Key, list[list[float]]]]:
        """Yield each cell and key that has a row, by cell and then by method."""
        keys = sorted(self._sums, key=lambda key: key[0])
        for cell in range(self._shape[0]):
            for key in keys:
                if self._sums[key][cell, :, 0].any():
                    yield cell, key, self._sums[key][cell].tolist()


def summarise(spec: SimulationSpec, parts: Iterable[Part]) -> DetailedFindings:
    """Fold the parts, one at a time, into rejection rates, coverage, bias and width."""
    parameters, labels = spec.parameters(), spec.method_labels()
    n_cells = len(parameters)
    done = np.zeros(n_cells, dtype=np.int64)
    tests, estimates, bands = _Moments(n_cells, 1), _Moments(n_cells, 6), _Moments(n_cells, 2)
    notices = {"warning": _Moments(n_cells, 1), "failure": _Moments(n_cells, 1)}
    messages: dict[tuple[str, int, str], str] = {}
    for part in parts:
        done += np.bincount(np.arange(*part["units"]) % n_cells, minlength=n_cells)
        rows = rows_of(part, "test")
        tests.add(rows._replace(values=rows.values[:, [VALUES["test"].index("reject")]]))
        rows = rows_of(part, "estimate")
        estimates.add(_pointwise_measures(rows))
        bands.add(_band_measures(rows, together=False))
        bands.add(_band_measures(rows, together=True))
        for kind, moments in notices.items():
            rows = rows_of(part, kind)
            moments.add(rows._replace(values=np.ones((rows.unit.size, 1))))
        for key, message in messages_of(part):
            messages.setdefault(key, message)

    def head(cell: int, key: Key, names: tuple[str, ...]) -> Row:
        fields = dict(zip(names, key[1:], strict=False))
        return {"cell": cell, **parameters[cell], "label": labels[key[0]], **fields}

    counts: dict[str, list[Row]] = {
        kind: [
            head(cell, key, KEYS[kind]) | {"count": int(sums[0][0])}
            for cell, key, sums in moments.entries()
        ]
        for kind, moments in notices.items()
    }
    failed: dict[Key, int] = {}
    for row in counts["failure"]:
        place = row["cell"], row["label"]
        failed[place] = failed.get(place, 0) + row["count"]
    rejections: list[Row] = [
        head(cell, key, KEYS["test"][:-1])
        | {"replications": int(sums[0][0]), "failed": failed.get((cell, labels[key[0]]), 0)}
        | dict(zip(("rate", "std_error"), _proportion(sums[0]), strict=True))
        for cell, key, sums in tests.entries()
    ]
    curves, warnings = power_curves(spec, rejections)
    accuracy = [
        head(cell, key, KEYS["estimate"]) | _accuracy(*sums)
        for cell, key, sums in estimates.entries()
    ]
    details = StudyDetails(
        completed=int(done.sum()),
        total=n_cells * spec.replications,
        parameters=list(parameters[0]),
        cells=[
            Cell(cell=cell, **parameters[cell], replications=int(count))
            for cell, count in enumerate(done)
        ],
        rejections=[Rejection(**row) for row in rejections],
        accuracy=[Accuracy(**row) for row in accuracy],
        bands=[
            Coverage(
                **head(cell, key, ("term",)), replications=int(width[0]), **_cover(held, width)
            )
            for cell, key, (held, width) in bands.entries()
        ],
        power_curves=[PowerCurve(**curve) for curve in curves],
        failures=[Occurrences(**row) for row in counts["failure"]],
        warnings=[Occurrences(**row) for row in counts["warning"]],
    )
    return DetailedFindings(
        method="simulation",
        n_obs=None,
        n_clusters=None,
        quantiles=sorted({row["quantile"] for row in accuracy} - {None}),
        warnings=_notices(counts, messages, labels, int(done.sum())) + warnings,
        details=details,
    )


def records(spec: SimulationSpec, parts: Iterable[Part]) -> Iterator[pa.RecordBatch]:
    """Yield every replication's tests, estimates, warnings and failures, in one schema."""
    cells = pa.RecordBatch.from_pylist(
        [{"cell": cell, **values} for cell, values in enumerate(spec.parameters())]
    )
    labels = spec.method_labels()
    for part in parts:
        for kind in KEYS:
            rows = rows_of(part, kind)
            if not rows.keys:
                continue
            replication, cell = np.divmod(rows.unit, cells.num_rows)
            columns = dict(zip(cells.schema.names, cells.take(cell).columns, strict=True))
            columns["replication"] = pa.array(replication)
            columns["label"] = pa.array([labels[key[0]] for key in rows.keys]).take(rows.key)
            keys = [dict(zip(KEYS[kind], key[1:], strict=True), kind=kind) for key in rows.keys]
            for name, dtype in _RECORD_FIELDS.items():
                if name in VALUES[kind]:
                    values = rows.values[:, VALUES[kind].index(name)]
                    columns[name] = pa.array(values, mask=np.isnan(values)).cast(dtype)
                else:
                    columns[name] = pa.array([key.get(name) for key in keys], dtype).take(rows.key)
            yield pa.RecordBatch.from_pydict(columns)


def _covered(truth: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """One end alone is a one-sided interval. With no end or no truth there is no answer."""
    unknown = np.isnan(truth) | (np.isnan(lower) & np.isnan(upper))
    return np.where(unknown, np.nan, ~((truth < lower) | (truth > upper)))


def _pointwise_measures(rows: Records) -> Records:
    truth, estimate, std_error, lower, upper, _, _ = rows.values.T
    measures = [truth, estimate, estimate - truth, std_error]
    width = upper - lower
    measures += [_covered(truth, lower, upper), np.where(np.isinf(width), np.nan, width)]
    return rows._replace(values=np.column_stack(measures))


def _band_measures(rows: Records, together: bool) -> Records:
    """Return whether each replication's band holds the whole curve, and the band's mean width.

    `together` asks whether the bands of several terms all hold; the term is then None.
    """
    truth, lower, upper = rows.values[:, [0, -2, -1]].T
    banded = ~(np.isnan(lower) & np.isnan(upper))
    curves: dict[Key, int] = {}
    index = [curves.setdefault(key[:2], len(curves)) for key in rows.keys]
    curve = np.array(index, dtype=np.int64)[rows.key]
    keys = list(curves)
    if together:
        method = np.array([key[0] for key in keys], dtype=np.int64)[curve]
        terms = np.unique(np.column_stack([rows.unit, method, curve])[banded], axis=0)
        n_methods = int(method.max(initial=0)) + 1
        places, n_terms = np.unique(terms[:, 0] * n_methods + terms[:, 1], return_counts=True)
        banded &= np.isin(rows.unit * n_methods + method, places[n_terms > 1])
        keys, curve = [(position, None) for position in range(n_methods)], method
    stride = max(len(keys), 1)
    groups, group = np.unique((rows.unit * stride + curve)[banded], return_inverse=True)
    misses = np.bincount(group, 1 - _covered(truth, lower, upper)[banded], groups.size)
    width = np.bincount(group, (upper - lower)[banded], groups.size) / np.bincount(group)
    covered = np.where(np.isnan(misses), np.nan, misses == 0)
    return Records(keys, groups // stride, groups % stride, np.column_stack([covered, width]))


def _proportion(sums: list[float]) -> tuple[float | None, float | None]:
    count, total, _ = sums
    if not count:
        return None, None
    rate = total / count
    return rate, math.sqrt(rate * (1 - rate) / count)


def _mean(sums: list[float]) -> tuple[float | None, float | None]:
    count, total, squares = sums
    if count < 2:
        return (total if count else None), None
    return total / count, math.sqrt(max(squares - total * total / count, 0) / (count - 1) / count)


def _cover(covered: list[float], width: list[float]) -> Row:
    names = ("coverage", "coverage_std_error", "width", "width_std_error")
    return dict(zip(names, _proportion(covered) + _mean(width), strict=True))


def _accuracy(*sums: list[float]) -> Row:
    truth, estimate, error, std_error, covered, width = sums
    bias, bias_std_error = _mean(error)
    return {
        "replications": int(estimate[0]),
        "truth": _mean(truth)[0],
        "mean_estimate": _mean(estimate)[0],
        "bias": bias,
        "bias_std_error": bias_std_error,
        "rmse": math.sqrt(error[2] / error[0]) if error[0] else None,
        "mean_std_error": _mean(std_error)[0],
    } | _cover(covered, width)


def _notices(
    counts: dict[str, list[Row]],
    messages: dict[tuple[str, int, str], str],
    labels: list[str],
    done: int,
) -> list[Notice]:
    """Say once, for each method and code, how often it came up and what it first said."""
    wording = {
        "failure": ("failed_replications", "failed in {}, which its figures leave out"),
        "warning": ("method_warnings", "warned in {}"),
    }
    notices = []
    for kind, (code, phrase) in wording.items():
        totals: dict[tuple[int, str], int] = {}
        for row in counts[kind]:
            key = labels.index(row["label"]), row["code"]
            totals[key] = totals.get(key, 0) + row["count"]
        for (method, cause), count in sorted(totals.items()):
            share = phrase.format(f"{count:,} of {done:,} replications")
            message = f"{labels[method]} {share} ({cause}). First: {messages[kind, method, cause]}"
            notices.append(Notice(code=code, message=message))
    return notices
