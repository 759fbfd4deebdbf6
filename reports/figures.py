"""The figures of a result. An artist's `gid` is its entry in the legend."""

import io
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import (
    canvas,
    coefficient_figures,
    decompositions,
    distribution_functions,
    estimators,
    event_studies,
    family_figures,
    numbers,
    predictions,
    reading,
    study_figures,
)
from quantinfer.reports.canvas import BLUE, GREY, MOST_MARKED, ORANGE, Sheet
from quantinfer.reports.coefficient_figures import column, quantile_axis, zero_line
from quantinfer.reports.presentation import Presentation

_DOTS_PER_INCH = 200
# Matplotlib's text layout is not safe across threads.
_DRAWING = threading.Lock()


def kinds(result: Result) -> list[str]:
    """Name the figures that a result has, the main one first."""
    details = result.details
    present: dict[str, object]
    if isinstance(details, StudyDetails):
        present = study_figures.contents(details)
    else:
        present = decompositions.contents(result) | event_studies.contents(result)
        present |= {
            "predictions": result.predictions,
            "coefficients": result.estimates,
            "distribution_functions": details.get("distribution_functions"),
            "clusters": details.clusters,
            "distribution": result.tests and details.distribution,
        }
    return [kind for kind, content in present.items() if content]


def draw(
    results: Result | Sequence[Result],
    kind: str | None = None,
    options: Presentation | None = None,
    new_sheet: Callable[[], Sheet] = lambda: Sheet(Figure()),
) -> Figure:
    """Draw a figure of some `kind`, by default the main one. Several results share coefficients
    only.
    """
    listed = [results] if isinstance(results, Result) else results
    known = ["coefficients"] if listed[1:] else kinds(listed[0])
    if options and options.terms and "coefficients" in known:
        kind = kind or "coefficients"
    kind = kind or next(iter(known), "to draw")
    if kind not in known:
        raise reading.unknown("figure", kind, known)
    sheet = new_sheet()
    if listed[0].family is not None and len(listed) == 1:
        family_figures.paint(sheet, listed[0], options or Presentation())
    elif kind == "coefficients":
        coefficient_figures.paint(sheet, listed, options or Presentation())
    elif kind == event_studies.FIGURE:
        event_studies.paint(sheet, listed[0], options or Presentation())
    elif kind == "predictions":
        predictions.paint(sheet, listed[0], options or Presentation())
    else:
        _PAINTERS[kind](sheet, listed[0])
    sheet.finish()
    return sheet.figure


def render(
    results: Sequence[Result], image_format: str, kind: str | None, options: Presentation
) -> bytes:
    """Return a figure as a PNG, SVG or PDF file."""
    file = io.BytesIO()
    with _DRAWING:
        draw(results, kind, options).savefig(file, format=image_format, dpi=_DOTS_PER_INCH)
    return file.getvalue()


def _clusters(sheet: Sheet, result: Result) -> None:
    """Draw the estimates of each cluster, or pair of clusters."""
    curves = reading.cluster_curves(result)
    paired = any(row.control is not None for row in result.details.clusters or ())
    unit = "pair of clusters" if paired else "cluster"
    (axes,) = sheet.panels([f"The estimate in each {unit}"])
    sheet.legend_title = estimators.phrase(result).capitalize() or None
    looks: dict[bool | None, dict[str, Any]] = {
        None: {"color": GREY, "gid": f"One {unit}"},
        True: {"color": ORANGE, "gid": "Treated cluster"},
        False: {"color": BLUE, "gid": "Control cluster"},
    }
    if len(curves[0].estimates) == 1:
        curves.sort(key=lambda curve: next(iter(curve.estimates.values())) or 0)
        for place, curve in enumerate(curves):
            marker = "D" if curve.treated else "o"
            values = np.array([*curve.estimates.values()], dtype=float)
            axes.plot(values, [place], marker, **looks[curve.treated])
        named = len(curves) <= MOST_MARKED
        canvas.name_ticks(axes, ([curve.name for curve in curves] if named else []), axis="y")
        sheet.resize(height=max(4.0, 0.17 * len(curves) * named + 1.4))
        axes.set(xlabel="Estimate", ylabel=unit.capitalize())
        return
    opacity = float(np.clip(3 / np.sqrt(len(curves)), 0.08, 0.7))
    for curve in curves:
        taus, values = np.array(list(curve.estimates.items()), dtype=float).T
        axes.plot(taus, values, linewidth=1, alpha=opacity, **looks[curve.treated])
    if reading.about(result).averages_clusters:
        mean = reading.curve(result, reading.chosen_terms(result, None)[0])
        zero_line(axes)
        taus, values = column(mean, "quantile"), column(mean, "estimate")
        axes.plot(taus, values, "o-", color=BLUE, linewidth=2.2, markersize=4, gid="Mean")
    quantile_axis(axes, taus)
    axes.set_ylabel("Estimate")


def _distribution(sheet: Sheet, result: Result) -> None:
    """Draw the histogram of the resampled statistic, with the observed and critical values."""
    test, histogram = result.tests[0], result.details.distribution
    assert histogram is not None
    alpha = reading.alpha(result)
    (axes,) = sheet.panels([f"Null: {test.hypothesis}"])
    shares = np.array(histogram.counts) / sum(histogram.counts)
    axes.stairs(shares, histogram.edges, fill=True, color="#9fc0e2", gid="Draws")
    if test.critical_value is not None:
        name = f"{numbers.percent(alpha)} critical value: {numbers.single(test.critical_value)}"
        axes.axvline(test.critical_value, color=GREY, linestyle="--", gid=name)
    if test.statistic is not None:
        doubt = ", may be unreliable" if doubts(result.warnings) else ""
        p = ("approximate " if estimators.is_approximate(result) else "") + numbers.p_is(
            test.p_value, alpha
        )
        name = f"Observed: {numbers.single(test.statistic)} ({p}{doubt})"
        axes.axvline(test.statistic, color=ORANGE, linewidth=2, gid=name)
    axes.set(xlabel="Test statistic", ylabel="Share of draws")


_PAINTERS = {
    "clusters": _clusters,
    decompositions.EFFECTS_FIGURE: decompositions.paint_effects,
    decompositions.PARTS_FIGURE: decompositions.paint_parts,
    "distribution": _distribution,
    "distribution_functions": distribution_functions.paint,
    **study_figures.PAINTERS,
}
