"""The figures of a simulation: size, power, and the distribution of p-values."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.study import PowerCurve, PValueCurve, Rejection, StudyDetails
from quantinfer.reports import canvas, reading
from quantinfer.reports.canvas import Sheet

_Row = TypeVar("_Row", Rejection, PowerCurve, PValueCurve)
_NORMAL_95 = 1.96
_RATE = "Rejection rate"
# Plots against the level stop here, well beyond the levels that are used.
_LARGEST_LEVEL = 0.25
_SPARSE_MARKS: dict[str, Any] = {"markersize": 4, "markevery": 0.15, "linewidth": 1.4}


def contents(study: StudyDetails) -> dict[str, object]:
    """Return what each figure would draw, which is empty if the study does not have it."""
    adjusted = [row for row in study.rejections if row.size_adjusted_rate is not None]
    return {
        "power": study.power_curves,
        "size_adjusted_power": adjusted,
        "size": size_rows(study),
        "p_values": size_rows(study) and study.p_value_curves,
        "size_power": adjusted,
    }


def power(sheet: Sheet, result: Result) -> None:
    study = _study(result)
    _power_panels(sheet, result, study.power_curves, "Power", _RATE)


def size_adjusted_power(sheet: Sheet, result: Result) -> None:
    study = _study(result)
    axis = str(study.power_parameter)
    others = [name for name in study.parameters if name != axis]
    curves = []
    for rows in _grouped(reading.primary_rejections(study), [*others, "label"]).values():
        rows = sorted((r for r in rows if r.size_adjusted_rate is not None), key=itemgetter(axis))
        if rows:
            fields = {name: rows[0][name] for name in (*others, "label")}
            fields["parameter"] = axis
            fields["values"] = [row[axis] for row in rows]
            fields["rates"] = [row.size_adjusted_rate for row in rows]
            fields["std_errors"] = [row.size_adjusted_std_error for row in rows]
            curves.append(PowerCurve(**fields))
    _power_panels(sheet, result, curves, "Size-adjusted power", "Size-adjusted power")


def _power_panels(
    sheet: Sheet, result: Result, curves: list[PowerCurve], title: str, measure: str
) -> None:
    study, axis = _study(result), curves[0].parameter
    groups = _grouped(curves, [name for name in study.parameters if name != axis])
    looks = _looks(study)
    made = sheet.panels([setting or title for setting in groups], share_y=True)
    for axes, group in zip(made, groups.values(), strict=False):
        for curve in group:
            look = looks[curve.label]
            values, rates = curve.points, np.array(curve.rates)
            margin = _NORMAL_95 * np.array(curve.std_errors)
            lower, upper = rates - margin, rates + margin
            axes.fill_between(values, lower, upper, color=look["color"], alpha=0.15, linewidth=0)
            axes.plot(values, rates, markersize=4, clip_on=False, gid=curve.label, **look)
        _nominal(axes, result, group)
        axes.set(xlabel=axis, ylim=(0, 1.02))
    made[0].set_ylabel(measure)


def p_values(sheet: Sheet, result: Result) -> None:
    """Draw the distribution of the p-values in the null cells: an exact test's is the diagonal."""
    study = _study(result)
    cells = {row.cell for row in size_rows(study)}
    curves = [curve for curve in study.p_value_curves or () if curve.cell in cells]
    groups, looks = _grouped(curves, study.parameters), _looks(study)
    made = sheet.panels([title or "P-value plot" for title in groups], share_y=True)
    levels = np.array([0.0, *curves[0].levels])
    shown = levels <= _LARGEST_LEVEL
    for axes, group in zip(made, groups.values(), strict=False):
        count = min(curve.replications for curve in group)
        margin = _NORMAL_95 * np.sqrt(levels * (1 - levels) / count)
        lower, upper = (levels - margin)[shown], (levels + margin)[shown]
        name = "95% limits of an exact test"
        axes.fill_between(levels[shown], lower, upper, color="#dde1e6", linewidth=0, gid=name)
        axes.plot(levels[shown], levels[shown], color=canvas.GREY, linestyle="--", linewidth=1)
        for curve in group:
            rates = np.array([0.0, *curve.rates])[shown]
            look = looks[curve.label] | _SPARSE_MARKS
            axes.plot(levels[shown], rates, gid=curve.label, **look)
        axes.set(xlabel="Nominal level", xlim=(0, _LARGEST_LEVEL))
    made[0].set_ylim(bottom=0)
    made[0].set_ylabel(_RATE)


def size_power(sheet: Sheet, result: Result) -> None:
    """Draw each test's power against its true size, as its nominal level runs from 0 to 1."""
    study = _study(result)
    axis = str(study.power_parameter)
    others = [*(name for name in study.parameters if name != axis), "label"]
    curves = study.p_value_curves or []
    nulls = {reading.setting(curve, others): curve for curve in curves if curve[axis] == 0}
    curves = [one for one in curves if one[axis] != 0 and reading.setting(one, others) in nulls]
    groups, looks = _grouped(curves, study.parameters), _looks(study)
    made = sheet.panels(list(groups), share_y=True)
    for axes, group in zip(made, groups.values(), strict=False):
        axes.plot([0, 1], [0, 1], color=canvas.GREY, linestyle="--", linewidth=1)
        for curve in group:
            sizes = [0.0, *nulls[reading.setting(curve, others)].rates]
            look = looks[curve.label] | _SPARSE_MARKS
            axes.plot(sizes, [0.0, *curve.rates], gid=curve.label, **look)
        axes.set(xlabel="True size", xlim=(0, _LARGEST_LEVEL), ylim=(0, 1.02))
    made[0].set_ylabel("Power")


def _study(result: Result) -> StudyDetails:
    assert isinstance(result.details, StudyDetails)
    return result.details


def _looks(study: StudyDetails) -> dict[str, dict[str, Any]]:
    """Give a method the same colour and marker in every figure."""
    return canvas.styles(list(dict.fromkeys(row.label for row in study.rejections)))


def size_rows(study: StudyDetails) -> list[Rejection]:
    """Return the rates where the power curves' parameter is zero; with no curves, all rates."""
    axis = _power_axis(study)
    return [row for row in reading.primary_rejections(study) if axis is None or row[axis] == 0]


def _power_axis(study: StudyDetails) -> str | None:
    return next((curve.parameter for curve in study.power_curves), None)


def size(sheet: Sheet, result: Result) -> None:
    study = _study(result)
    rows, axis = size_rows(study), _power_axis(study)
    varied = [name for name in study.parameters if name != axis]
    across = varied[0] if varied else "label"
    groups = _grouped(rows, varied[1:])
    labels = list(dict.fromkeys(row.label for row in rows))
    looks = _looks(study)
    levels = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(isinstance(level, int | float) for level in levels)
    if numeric:
        levels.sort()
    # The study cannot know whether a method's null holds, so the title does not say "size".
    at_zero = [] if axis is None else [f"{axis} = 0"]
    titles = [", ".join(filter(None, [*at_zero, title])) or "Rejection rates" for title in groups]
    made = sheet.panels(titles, share_y=True)
    for axes, group in zip(made, groups.values(), strict=False):
        for rank, label in enumerate(labels):
            own = sorted(
                (levels.index(row[across]), row.rate, row.std_error)
                for row in group
                if row.label == label
            )
            if not own:
                continue
            places, rates, errors = np.array(own).T
            # Side by side, so that the methods' error bars do not hide each other.
            places += bool(varied) * 0.25 * (rank - (len(labels) - 1) / 2) / len(labels)
            margin, look = _NORMAL_95 * errors, looks[label]
            axes.vlines(places, rates - margin, rates + margin, color=look["color"], linewidth=1)
            axes.plot(
                places,
                rates,
                "-" if numeric else " ",
                markersize=5,
                clip_on=False,
                gid=label,
                **look,
            )
        _nominal(axes, result, group)
        canvas.name_ticks(axes, [reading.parameter(level) for level in levels])
        axes.set(xlabel=across if varied else "", xlim=(-0.5, len(levels) - 0.5))
    made[0].set_ylim(bottom=0)
    made[0].set_ylabel(_RATE)


def _grouped(rows: list[_Row], names: Sequence[str]) -> dict[str, list[_Row]]:
    groups: dict[str, list[_Row]] = {}
    for row in rows:
        groups.setdefault(reading.setting(row, names), []).append(row)
    return groups


def _nominal(axes: Axes, result: Result, rows: list[_Row]) -> None:
    """Mark the methods' levels, which the grid may set."""
    levels = {method["alpha"] for method in result.provenance.spec["methods"]}
    for name in {"alpha", "methods.alpha"} & rows[0].keys():
        if name != "alpha" or "alpha" not in result.provenance.spec["process"].get(
            "parameters", ()
        ):
            levels = {row[name] for row in rows}
    for alpha in levels:
        axes.axhline(alpha, color=canvas.GREY, linestyle="--", linewidth=1, gid="Nominal level")


PAINTERS = {
    "power": power,
    "size_adjusted_power": size_adjusted_power,
    "size": size,
    "p_values": p_values,
    "size_power": size_power,
}
