"""A study's tables and records, from any of its finished parts. Imports no JAX."""

import math
from collections.abc import Iterable, Iterator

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
from quantinfer.engine.simulation.recording import KEYS, VALUES, Key, read_records
from quantinfer.engine.simulation.tally import FirstMessage, Tally, tally_parts

_TEXT_KEYS = ("test", "term", "subgroup", "alternative", "code")
_RECORD_FIELDS = (
    {"kind": pa.string(), "quantile": pa.float64(), "primary": pa.bool_()}
    | dict.fromkeys(_TEXT_KEYS, pa.string())
    | dict.fromkeys(VALUES["test"] + VALUES["estimate"], pa.float64())
    | {"reject": pa.bool_()}
)


def summarise(spec: SimulationSpec, parts: Iterable[Part]) -> DetailedFindings:
    """Return a study's findings from any mix of its chunks' parts and folded parts."""
    return findings_of(spec, tally_parts(parts, len(spec.cells()), spec.first_replication))


def findings_of(spec: SimulationSpec, tally: Tally) -> DetailedFindings:
    """Turn a tally into rejection rates, coverage, bias and width."""
    parameters, labels = spec.parameters(), spec.method_labels()
    n_cells, done = len(parameters), tally.done

    def rows(kind: str, names: tuple[str, ...]) -> Iterator[tuple[Row, dict[str, list[float]]]]:
        """Yield the columns that name each row of a table, and its moments."""
        for entry, cell, key in tally.in_order(kind):
            fields = dict(zip(names, key[1:], strict=False))
            head = {"cell": cell, **parameters[cell], "label": labels[key[0]], **fields}
            yield head, tally.moments(entry)

    counts: dict[str, list[Row]] = {
        kind: [head | {"count": int(sums["occurred"][0])} for head, sums in rows(kind, KEYS[kind])]
        for kind in ("warning", "failure")
    }
    failed: dict[Key, int] = {}
    for row in counts["failure"]:
        place = row["cell"], row["label"]
        failed[place] = failed.get(place, 0) + row["count"]
    rejections: list[Row] = [
        head
        | {"replications": int(sums["reject"][0])}
        | {"failed": failed.get((head["cell"], head["label"]), 0)}
        | dict(zip(("rate", "std_error"), _proportion(sums["reject"]), strict=True))
        for head, sums in rows("test", KEYS["test"][:-1])
    ]
    curves, warnings = power_curves(spec, rejections)
    accuracy = [head | _accuracy(**sums) for head, sums in rows("estimate", KEYS["estimate"])]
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
            Coverage(**head, replications=int(sums["width"][0]), **_cover(**sums))
            for head, sums in rows("band", ("term",))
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
        warnings=_notices(counts, tally.messages, labels, int(done.sum())) + warnings,
        details=details,
    )


def records(spec: SimulationSpec, parts: Iterable[Part]) -> Iterator[pa.RecordBatch]:
    """Yield every replication's tests, estimates, warnings and failures, in one schema."""
    cells = pa.RecordBatch.from_pylist(
        [{"cell": cell, **values} for cell, values in enumerate(spec.parameters())]
    )
    labels = spec.method_labels()
    for part in parts:
        for kind, rows in read_records(part).rows.items():
            if not rows.keys:
                continue
            replication, cell = np.divmod(rows.unit, cells.num_rows)
            columns = dict(zip(cells.schema.names, cells.take(cell).columns, strict=True))
            columns["replication"] = pa.array(spec.first_replication + replication)
            columns["label"] = pa.array([labels[key[0]] for key in rows.keys]).take(rows.key)
            keys = [dict(zip(KEYS[kind], key[1:], strict=True), kind=kind) for key in rows.keys]
            for name, dtype in _RECORD_FIELDS.items():
                if name in VALUES[kind]:
                    values = rows.values[:, VALUES[kind].index(name)]
                    columns[name] = pa.array(values, mask=np.isnan(values)).cast(dtype)
                else:
                    columns[name] = pa.array([key.get(name) for key in keys], dtype).take(rows.key)
            yield pa.RecordBatch.from_pydict(columns)


def _proportion(sums: list[float]) -> tuple[float | None, float | None]:
    count, total = sums
    if not count:
        return None, None
    rate = total / count
    return rate, math.sqrt(rate * (1 - rate) / count)


def _mean(sums: list[float]) -> float | None:
    return sums[1] / sums[0] if sums[0] else None


def _mean_and_error(sums: list[float]) -> tuple[float | None, float | None]:
    count, total, squares = sums
    if count < 2:
        return (total if count else None), None
    return total / count, math.sqrt(max(squares - total * total / count, 0) / (count - 1) / count)


def _cover(covered: list[float], width: list[float]) -> Row:
    names = ("coverage", "coverage_std_error", "width", "width_std_error")
    return dict(zip(names, _proportion(covered) + _mean_and_error(width), strict=True))


def _accuracy(
    truth: list[float],
    estimate: list[float],
    error: list[float],
    std_error: list[float],
    covered: list[float],
    width: list[float],
) -> Row:
    bias, bias_std_error = _mean_and_error(error)
    return {
        "replications": int(estimate[0]),
        "truth": _mean(truth),
        "mean_estimate": _mean(estimate),
        "bias": bias,
        "bias_std_error": bias_std_error,
        "rmse": math.sqrt(error[2] / error[0]) if error[0] else None,
        "mean_std_error": _mean(std_error),
    } | _cover(covered, width)


def _notices(
    counts: dict[str, list[Row]],
    messages: dict[Key, FirstMessage],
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
            first = messages[kind, method, cause].text
            message = f"{labels[method]} {share} ({cause}). First: {first}"
            notices.append(Notice(code=code, message=message))
    return notices
