"""A study as a journal prints it: cells down, methods across, and Monte Carlo errors beneath."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.study import Rejection, StudyDetails
from quantinfer.reports import numbers, reading
from quantinfer.reports.grid import JOINED, Grid
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.reading import Row

_DIGITS = 3


class Panel(NamedTuple):
    """A measure: its title, the table of the details that has it, and its columns there."""

    title: str
    table: str
    value: str
    error: str | None
    is_share: bool = True


PANELS = {
    "rate": Panel("Rejection rate", "rejections", "rate", "std_error"),
    "size_adjusted_rate": Panel(
        "Size-adjusted power", "rejections", "size_adjusted_rate", "size_adjusted_std_error"
    ),
    "bias": Panel("Bias", "accuracy", "bias", "bias_std_error", False),
    "rmse": Panel("Root mean squared error", "accuracy", "rmse", None, False),
    "coverage": Panel("Coverage", "accuracy", "coverage", "coverage_std_error"),
    "width": Panel("Mean width of the interval", "accuracy", "width", "width_std_error", False),
    "band_coverage": Panel("Coverage of the band", "bands", "coverage", "coverage_std_error"),
}
_OF_TESTS, _OF_ESTIMATES = ["rate", "size_adjusted_rate"], ["bias", "rmse", "coverage"]


def study_table(results: Sequence[Result], name: str, options: Presentation) -> Grid:
    """Return a panel for each measure: by default the rates, or else the estimates' accuracy."""
    result = _only(results)
    study = result.details
    assert isinstance(study, StudyDetails)
    panels = _chosen(study, options)
    shown = [row for rows in panels.values() for row in rows]
    labels = [label for label in _labels(result) if any(row["label"] == label for row in shown)]
    # The term and the quantile get a column only where they tell rows apart.
    estimated = [row for row in shown if "primary" not in row]
    further = [key for key in ("term", "quantile") if len({r.get(key) for r in estimated}) > 1]
    stubs = [*study.parameters, *further]
    words = options.labels or {}
    header = [words.get(key, key.capitalize() if key in further else key) for key in stubs] or [""]
    body: list[list[str]] = []
    for measure, rows in panels.items():
        if len(panels) > 1:
            body.append([PANELS[measure].title, *[JOINED] * (len(header) + len(labels) - 1)])
        body += _panel(PANELS[measure], rows, stubs, labels, options)
    titles = options.titles_for(len(labels)) or [words.get(label, label) for label in labels]
    counts = [_counts([row for row in shown if row["label"] == label]) for label in labels]
    return Grid(
        name,
        options.caption,
        [*header, *titles],
        body,
        len(header),
        footer=[["Replications", *[JOINED] * (len(header) - 1), *counts]],
        notes=[" ".join(_notes(result, study, panels, further, options))],
    )


def study_rows(results: Sequence[Result], options: Presentation) -> list[Row]:
    """Return the table's figures, tidy and with every digit."""
    study = _only(results).details
    assert isinstance(study, StudyDetails)
    return [
        {key: row.get(key) for key in ("cell", *study.parameters, "label", "term", "quantile")}
        | {"measure": measure, "value": row[PANELS[measure].value]}
        | {"std_error": row.get(PANELS[measure].error or ""), "replications": row["replications"]}
        for measure, rows in _chosen(study, options).items()
        for row in rows
    ]


def _only(results: Sequence[Result]) -> Result:
    if len(results) > 1:
        message = "A study makes a table by itself. Join the parts of one with `merge` first."
        raise InputError("invalid_result", message, "results")
    return results[0]


def _labels(result: Result) -> list[str]:
    study = result.details
    listed = [row["label"] for row in (*study["rejections"], *study["accuracy"])]
    return list(dict.fromkeys(result.provenance.spec.get("labels") or listed))


def _chosen(study: StudyDetails, options: Presentation) -> dict[str, list[Row]]:
    usual = _OF_TESTS if study.rejections else _OF_ESTIMATES
    panels = {name: _rows(study, PANELS[name], options) for name in options.measures or usual}
    if not options.measures and any(panels.values()):
        return {name: rows for name, rows in panels.items() if rows}
    for name, rows in panels.items():
        if not rows:
            needs = "a `truth`, and a method that gives it"
            if name in _OF_TESTS:
                needs = "a test and, to adjust its size, a cell in which power_parameter is 0"
            message = f"The study has no {name} to show. That needs {needs}."
            raise InputError("invalid_option", message, "measures")
    return panels


def _rows(study: StudyDetails, panel: Panel, options: Presentation) -> list[Row]:
    source = _first_tests(study) if panel.table == "rejections" else study[panel.table]
    rows: list[Row] = [row for row in source if row.get(panel.value) is not None]
    if panel.value == "size_adjusted_rate":
        return [row for row in rows if row[str(study.power_parameter)] != 0]
    if panel.table == "rejections":
        return rows
    known = list(dict.fromkeys(row["term"] for row in rows if row["term"]))
    terms = [term for term in known if term != "Intercept"] or known
    if options.terms and rows:
        terms = reading.named_terms(options.terms, known)
    rows = [row for row in rows if row["term"] in terms]
    if options.quantiles and panel.table == "accuracy":
        wanted = {None, *(round(tau, 12) for tau in options.quantiles)}
        rows = [row for row in rows if (row["quantile"] and round(row["quantile"], 12)) in wanted]
    return rows


def _first_tests(study: StudyDetails) -> list[Row]:
    """Return each method's rate in each cell, over all the tests that it may fall back on."""
    alike: dict[tuple[int, str], list[Rejection]] = {}
    for row in reading.primary_rejections(study):
        alike.setdefault((row.cell, row.label), []).append(row)
    pooled = []
    for rows in alike.values():
        count = sum(row.replications for row in rows)
        rate = sum(round(row.rate * row.replications) for row in rows) / count
        figures = {"rate": rate, "std_error": math.sqrt(rate * (1 - rate) / count)}
        commonest = max(rows, key=lambda row: row.replications)
        pooled.append(commonest | figures | {"replications": count})
    return pooled


def _panel(
    panel: Panel, rows: list[Row], stubs: list[str], labels: list[str], options: Presentation
) -> list[list[str]]:
    show = numbers.fixed(_DIGITS if options.digits is None else options.digits)
    if options.digits is None and not panel.is_share:
        # Two digits of the typical Monte Carlo error, or three of a figure that has none.
        sizes = sorted(abs(size) for row in rows if (size := row[panel.error or panel.value]))
        if sizes:
            leading = math.floor(math.log10(sizes[len(sizes) // 2]))
            show = numbers.fixed(min(max((1 if panel.error else 2) - leading, 0), 12))
    lines: dict[tuple[Any, ...], dict[str, Row]] = {}
    for row in rows:
        # Each method's first test has its own term and quantile, and they share one line.
        place = () if panel.table == "rejections" else (row["term"], row.get("quantile"))
        lines.setdefault((row["cell"], *place), {})[row["label"]] = row
    body: list[list[str]] = []
    before: list[str] = []
    for line in lines.values():
        first = next(iter(line.values()))
        hidden = ("term", "quantile") if panel.table == "rejections" else ()
        names = [
            "" if key in hidden or first.get(key) is None else reading.parameter(first[key])
            for key in stubs
        ]
        # A value that repeats the line above is left out, while all to its left are too.
        same = next((k for k, (a, b) in enumerate(zip(names, before, strict=False)) if a != b), 0)
        stub, before = [*[""] * same, *names[same:]] or [""], names
        cells = [line.get(label, {}) for label in labels]
        body.append([*stub, *(show(row[panel.value]) if row else "" for row in cells)])
        if panel.error and options.uncertainty != "none":
            errors = [row.get(panel.error) for row in cells]
            beneath = ["" if error is None else f"({show(error)})" for error in errors]
            body.append([*[""] * len(stub), *beneath])
    return body


def _counts(rows: list[Row]) -> str:
    least, most = (pick(row["replications"] for row in rows) for pick in (min, max))
    return f"{least:,}" if least == most else f"{least:,}–{most:,}"


def _notes(
    result: Result,
    study: StudyDetails,
    panels: dict[str, list[Row]],
    further: list[str],
    options: Presentation,
) -> list[str]:
    """State what the figures are, and nothing about what to do."""
    notes = []
    if len(panels) == 1:
        notes.append(f"{PANELS[next(iter(panels))].title}.")
    estimated = [row for rows in panels.values() for row in rows if "primary" not in row]
    if estimated and "term" not in further:
        notes.append(f"The term is {estimated[0]['term']}.")
    if estimated and "quantile" not in further and estimated[0].get("quantile"):
        notes.append(f"The quantile is {numbers.quantile(estimated[0]['quantile'])}.")
    levels = {method["alpha"] for method in result.provenance.spec["methods"]}
    varied = any(name.rpartition(".")[2] == "alpha" for name in study.parameters)
    if len(levels) == 1 and not varied and panels.keys() - {"bias", "rmse"}:
        alpha = levels.pop()
        level = alpha if panels.keys() & set(_OF_TESTS) else 1 - alpha
        notes.append(f"The nominal level is {numbers.percent(level)}.")
    if "size_adjusted_rate" in panels:
        notes.append(
            "Size-adjusted power uses the critical p-value that gives each test its nominal size "
            f"where {study.power_parameter} is 0."
        )
    if options.uncertainty != "none" and any(PANELS[name].error for name in panels):
        notes.append("Monte Carlo standard errors are in parentheses.")
    if study.failures:
        failed = ", ".join(dict.fromkeys(row.label for row in study.failures))
        notes.append(f"Replications in which {failed} gave no answer are left out.")
    return notes
