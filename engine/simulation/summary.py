"""A study's tables and records, from any of its finished parts. Imports no JAX."""

import math
from collections import Counter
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
    PValueCurve,
    Rejection,
    StudyDetails,
)
from quantinfer.engine.data.messages import listing
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.simulation.power import Row, grouped, power_curves, size_adjusted
from quantinfer.engine.simulation.recording import KEYS, VALUES, Key, Plan, read_records
from quantinfer.engine.simulation.tally import P_VALUE_LEVELS, FirstMessage, Tally, tally_parts

_TEXT_KEYS = ("test", "term", "subgroup", "alternative", "code")
_RECORD_FIELDS = (
    {"kind": pa.string(), "quantile": pa.float64(), "primary": pa.bool_()}
    | dict.fromkeys(_TEXT_KEYS, pa.string())
    | dict.fromkeys(VALUES["test"] + VALUES["estimate"], pa.float64())
    | {"reject": pa.bool_()}
)
# The warnings that are made from a tally, and so are made anew when studies are merged.
OWN_CODES = ("failed_replications", "method_warnings", "power_not_reached", "unused_truth")
# Where a p-value curve is given: some tiny levels, each thousandth to 0.01, and each hundredth.
_CURVE_LEVELS = [1e-8, 1e-6, 1e-5, 1e-4, 3e-4]
_CURVE_LEVELS += [k / 1000 for k in range(1, 10)] + [k / 100 for k in range(1, 101)]


def summarise(spec: SimulationSpec, parts: Iterable[Part]) -> DetailedFindings:
    """Return a study's findings from any mix of its chunks' parts and folded parts."""
    return findings_of(spec, tally_parts(parts, Plan.of(spec)))


def findings_of(spec: SimulationSpec, tally: Tally) -> DetailedFindings:
    """Turn a tally into rejection rates, coverage, bias and width."""
    parameters, labels = tally.plan.parameters, spec.method_labels()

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
    failed: Counter[Key] = Counter()
    for row in counts["failure"]:
        failed[row["cell"], row["label"]] += row["count"]
    rejections: list[Row] = [
        head
        | {"replications": int(sums["reject"][0]), "failed": failed[head["cell"], head["label"]]}
        | dict(zip(("rate", "std_error"), _proportion(sums["reject"]), strict=True))
        for head, sums in rows("test", KEYS["test"][:-1])
    ]
    first_tests, histograms = _first_tests(tally, rejections)
    curves: list[Row] = []
    done = int(tally.done.sum())
    warnings = _notices(counts, tally.messages, labels, done)
    if axis := spec.power_axis(parameters):
        curves, unreached = power_curves(rejections, list(parameters[0]), axis, spec.power)
        warnings += unreached
        _adjust_for_size(spec, parameters, axis, first_tests, histograms)
    accuracy = [head | _accuracy(**sums) for head, sums in rows("estimate", KEYS["estimate"])]
    details = StudyDetails(
        completed=done,
        total=tally.plan.total,
        parameters=list(parameters[0]),
        cells=[
            Cell(cell=cell, **parameters[cell], replications=int(count))
            for cell, count in enumerate(tally.done)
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
        power_parameter=axis,
        p_value_curves=[
            _p_value_curve(row, parameters[row["cell"]], histograms[_place(row)])
            for row in first_tests
        ],
    )
    return DetailedFindings(
        method="simulation",
        n_obs=None,
        n_clusters=None,
        quantiles=sorted({row["quantile"] for row in accuracy} - {None}),
        warnings=warnings + _unused_truth(spec, accuracy),
        details=details,
    )


def records(spec: SimulationSpec, parts: Iterable[Part]) -> Iterator[pa.RecordBatch]:
    """Yield every replication's tests, estimates, warnings and failures, in one schema."""
    plan, labels, cells = Plan.of(spec), spec.method_labels(), None
    for part in parts:
        found = read_records(part, plan)
        cells = cells or cell_columns(found.plan.parameters)
        for kind, rows in found.rows.items():
            if not rows.keys:
                continue
            replication, cell = found.places[rows.unit].T
            columns = {name: values.take(cell) for name, values in cells.items()}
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


def cell_columns(parameters: list[Row]) -> dict[str, pa.Array]:
    """Return `cell` and each parameter. One that is a list, or of mixed types, becomes text."""
    columns = {"cell": pa.array(range(len(parameters)))}
    for name in parameters[0]:
        values = [cell[name] for cell in parameters]
        kinds = {float if type(v) is int else type(v) for v in values if v is not None}
        plain = len(kinds) <= 1 and list not in kinds
        columns[name] = pa.array(values if plain else [str(value) for value in values])
    return columns


def _place(row: Row) -> Key:
    """Return the cell and the method that a row is of."""
    return row["cell"], row["label"]


def _first_tests(tally: Tally, rejections: list[Row]) -> tuple[list[Row], dict[Key, np.ndarray]]:
    """Return a row for each method in each cell, and the counts of its first p-values by place.

    A method may fall back on another test in some samples, which then has a row of its own. The
    counts are of both together, and the row is that of the commoner.
    """
    commonest: dict[Key, Row] = {}
    histograms: dict[Key, np.ndarray] = {}
    for row, (entry, _, _) in zip(rejections, tally.in_order("test"), strict=True):
        if row["primary"]:
            place = _place(row)
            histograms[place] = tally.histogram(entry) + histograms.get(place, 0)
            if place not in commonest or row["replications"] > commonest[place]["replications"]:
                commonest[place] = row
    return list(commonest.values()), histograms


def _adjust_for_size(
    spec: SimulationSpec,
    parameters: list[Row],
    axis: str,
    first_tests: list[Row],
    histograms: dict[Key, np.ndarray],
) -> None:
    """Add size-adjusted rates to the rows that have a like row in which `axis` is 0."""
    alphas, labels = spec.alphas(parameters), spec.method_labels()
    fixed = [*(name for name in parameters[0] if name != axis), "label"]
    for _, group in grouped(first_tests, fixed):
        null = next((row for row in group if row[axis] == 0), None)
        if null is None or len(group) == 1:
            continue
        alpha = alphas[null["cell"]][labels.index(null["label"])]
        null.update(size_adjusted_rate=alpha, size_adjusted_std_error=0.0)
        for row in group:
            if row is not null:
                rate, error = size_adjusted(
                    histograms[_place(null)], histograms[_place(row)], alpha
                )
                row.update(size_adjusted_rate=rate, size_adjusted_std_error=error)


def _p_value_curve(row: Row, parameters: Row, histogram: np.ndarray) -> PValueCurve:
    """Turn a histogram of p-values into the rejection rate at each of a set of levels."""
    below = histogram.cumsum()[P_VALUE_LEVELS.searchsorted(_CURVE_LEVELS)]
    return PValueCurve(
        cell=row["cell"],
        **parameters,
        **{name: row[name] for name in ("label", "test", "quantile")},
        replications=int(histogram.sum()),
        levels=_CURVE_LEVELS,
        rates=(below / histogram.sum()).tolist(),
    )


def _unused_truth(spec: SimulationSpec, accuracy: list[Row]) -> list[Notice]:
    """Warn if the methods estimate no term that has a truth, as when a name is misspelt."""
    truth = list(getattr(spec.process, "truth", ()))
    terms = list(dict.fromkeys(row["term"] for row in accuracy))
    if not truth or not terms or set(truth) & set(terms):
        return []
    message = (
        f"`truth` names {listing(truth)}, but the methods estimate {listing(terms)}, so there is "
        "no bias or coverage. Spell a term as the results do."
    )
    return [Notice(code="unused_truth", message=message)]


def _proportion(sums: list[float]) -> tuple[float | None, float | None]:
    """Return a rate and its binomial standard error, from a count and a total."""
    count, total = sums
    if not count:
        return None, None
    rate = total / count
    return rate, math.sqrt(rate * (1 - rate) / count)


def _mean(sums: list[float]) -> float | None:
    """Return a mean, from a count and a total."""
    return sums[1] / sums[0] if sums[0] else None


def _mean_and_error(sums: list[float]) -> tuple[float | None, float | None]:
    """Return a mean and its standard error, from a count, a total and a sum of squares."""
    count, total, squares = sums
    if count < 2:
        return (total if count else None), None
    return total / count, math.sqrt(max(squares - total * total / count, 0) / (count - 1) / count)


def _cover(covered: list[float], width: list[float]) -> Row:
    """Return the coverage and the mean width of intervals, with their standard errors."""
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
    """Return an estimate's bias, RMSE, mean standard error and coverage, from sums over
    replications.
    """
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
