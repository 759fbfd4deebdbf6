"""The printed tables of a simulation."""

from collections.abc import Sequence

from quantinfer.api_schemas.study import StudyDetails
from quantinfer.reports import numbers, reading
from quantinfer.reports.grid import Grid
from quantinfer.reports.reading import Row

_HEADINGS = {
    "label": "Method",
    "std_error": "Std. error",
    "mean_estimate": "Mean",
    "size_adjusted_rate": "Size-adjusted",
    "size_adjusted_std_error": "Its s.e.",
    "rmse": "RMSE",
    "mean_std_error": "Mean s.e.",
    "coverage_std_error": "Its s.e.",
}
_COUNTS = ("replications", "failed")
_SHARES = ("rate", "coverage", "coverage_std_error")
_MONTE_CARLO = "Standard errors are those of the simulation itself."


def main_grids(study: StudyDetails) -> list[Grid]:
    primary = _rejections(study, "rejections", reading.primary_rejections(study))
    grids = [grid for grid in (primary, _power(study)) if grid.rows]
    return grids or further_grids(study)


def further_grids(study: StudyDetails) -> list[Grid]:
    others = [row for row in study.rejections if not row.primary]
    covering = ["coverage", "coverage_std_error", "width"]
    measures = ["truth", "mean_estimate", "bias", "rmse", "mean_std_error", *covering]
    bands = [row | {"term": row.term or "all together"} for row in study.bands]
    cell = [*study.parameters, "label", "term"]
    grids = [
        _rejections(study, "other_rejections", others),
        _grid(
            "accuracy",
            "Estimates and intervals",
            study.accuracy,
            [*cell, "quantile"],
            measures,
        ),
        _grid("bands", "Uniform bands", bands, cell, covering),
    ]
    return [grid for grid in grids if grid.rows]


def _rejections(study: StudyDetails, name: str, rows: Sequence[Row]) -> Grid:
    labels = [*study.parameters, "label", "test", "quantile", "subgroup"]
    if name != "rejections" and len({row.get("term") for row in rows} - {None}) > 1:
        labels.insert(-2, "term")
    title = "Rejection rates" if name == "rejections" else "Rejection rates of the further tests"
    measures = ["rate", "std_error", "size_adjusted_rate", "size_adjusted_std_error", *_COUNTS]
    return _grid(name, title, rows, labels, measures, _MONTE_CARLO)


def _power(study: StudyDetails) -> Grid:
    curves = study.power_curves
    axis, power = (curves[0].parameter, curves[0].power) if curves else (None, 0.0)
    labels = [*(name for name in study.parameters if name != axis), "label"]
    reached = [curve for curve in curves if curve.minimum_detectable_effect is not None]
    title = f"Smallest {axis} with {numbers.percent(power)} power"
    measures = ["minimum_detectable_effect", "std_error"]
    return _grid("power_curves", title, reached, labels, measures, _MONTE_CARLO)


def _heading(key: str) -> str:
    """Keep the case of a parameter such as G or T, which may differ from g or t."""
    words = key.replace("_", " ")
    return _HEADINGS.get(key, words if len(key) == 1 else words[0].upper() + words[1:])


def _grid(
    name: str,
    title: str,
    rows: Sequence[Row],
    labels: list[str],
    measures: list[str],
    note: str = "",
) -> Grid:
    # The estimates, their errors and their widths are in one unit, so they share their decimals.
    scaled = [key for key in measures if key not in _COUNTS + _SHARES]
    show = numbers.aligned(row.get(key) for row in rows for key in scaled)
    failures = any(row.get("failed") for row in rows)

    def cell(row: Row, key: str) -> str:
        value = row.get(key)
        if value is None or (key == "failed" and not failures):
            return ""
        if key in labels:
            return reading.parameter(value)
        if key in _COUNTS:
            return f"{value:,}"
        return f"{value:.3f}" if key in _SHARES or "rate" in measures else show(value)

    keys = labels + measures
    header = [_heading(key) for key in keys]
    cells = [[cell(row, key) for key in keys] for row in rows]
    return Grid(name, title, header, cells, len(labels), note).without_empty_columns()
