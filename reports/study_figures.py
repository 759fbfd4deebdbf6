"""Size and power curves of a simulation."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.study import PowerCurve, Rejection, StudyDetails
from quantinfer.reports import canvas, reading
from quantinfer.reports.canvas import Sheet

_Row = TypeVar("_Row", Rejection, PowerCurve)
_NORMAL_95 = 1.96
_RATE = "Rejection rate"


def power(sheet: Sheet, result: Result) -> None:
    study = result.details
    assert isinstance(study, StudyDetails)
    curves = study.power_curves
    axis = curves[0].parameter
    groups = _grouped(curves, [name for name in study.parameters if name != axis])
    looks = canvas.styles(list(dict.fromkeys(curve.label for curve in curves)))
    made = sheet.panels([title or "Power" for title in groups], share_y=True)
    for axes, group in zip(made, groups.values(), strict=False):
        for curve in group:
            look = looks[curve.label]
            values, rates = curve.points, np.array(curve.rates)
            margin = _NORMAL_95 * np.array(curve.std_errors)
            lower, upper = rates - margin, rates + margin
            axes.fill_between(values, lower, upper, color=look["color"], alpha=0.15, linewidth=0)
            axes.plot(values, rates, markersize=4, clip_on=False, gid=curve.label, **look)
        _nominal(axes, result)
        axes.set(xlabel=axis, ylim=(0, 1.02))
    made[0].set_ylabel(_RATE)


def size_rows(study: StudyDetails) -> list[Rejection]:
    """Return the rates where the power curves' parameter is zero; with no curves, all rates."""
    axis = _power_axis(study)
    return [row for row in reading.primary_rejections(study) if axis is None or row[axis] == 0]


def _power_axis(study: StudyDetails) -> str | None:
    return next((curve.parameter for curve in study.power_curves), None)


def size(sheet: Sheet, result: Result) -> None:
    study = result.details
    assert isinstance(study, StudyDetails)
    rows, axis = size_rows(study), _power_axis(study)
    varied = [name for name in study.parameters if name != axis]
    across = varied[0] if varied else "label"
    groups = _grouped(rows, varied[1:])
    labels = list(dict.fromkeys(row.label for row in rows))
    looks = canvas.styles(labels)
    levels = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(isinstance(level, int | float) for level in levels)
    if numeric:
        levels.sort()
    # The study cannot know whether a method's null holds, so the title does not say "size".
    at_zero = [f"{axis} = 0"] * (axis is not None)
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
        _nominal(axes, result)
        canvas.name_ticks(axes, [reading.parameter(level) for level in levels])
        axes.set(xlabel=across if varied else "", xlim=(-0.5, len(levels) - 0.5))
    made[0].set_ylim(bottom=0)
    made[0].set_ylabel(_RATE)


def _grouped(rows: list[_Row], names: Sequence[str]) -> dict[str, list[_Row]]:
    groups: dict[str, list[_Row]] = {}
    for row in rows:
        groups.setdefault(reading.setting(row, names), []).append(row)
    return groups


def _nominal(axes: Axes, result: Result) -> None:
    for alpha in {method["alpha"] for method in result.provenance.spec["methods"]}:
        axes.axhline(alpha, color=canvas.GREY, linestyle="--", linewidth=1, gid="Nominal level")
