"""The figures of a result. An artist's `gid` is its entry in the legend."""

import io
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quantinfer.api_schemas.doubts import doubts
from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.reports import canvas, distribution_functions, numbers, reading, study_figures
from quantinfer.reports.canvas import BLUE, GREY, ORANGE
from quantinfer.reports.tables import Terms

# More names or markers than this run into each other.
_MOST_MARKED = 40
_MOST_TICKS = 5
_DOTS_PER_INCH = 200
# Matplotlib's text layout is not safe across threads.
_DRAWING = threading.Lock()


def kinds(result: Result) -> list[str]:
    """Name the figures that a result has, the main one first."""
    details = result.details
    present: dict[str, object]
    if isinstance(details, StudyDetails):
        present = {"power": details.power_curves, "size": study_figures.size_rows(details)}
    else:
        present = {
            "coefficients": result.estimates,
            "distribution_functions": details.get("distribution_functions"),
            "clusters": details.clusters,
            "distribution": result.tests and details.distribution,
        }
    return [kind for kind, content in present.items() if content]


def draw(
    result: Result,
    kind: str | None = None,
    terms: Terms = None,
    new_figure: Callable[[], Figure] = Figure,
) -> Figure:
    known = kinds(result)
    kind = kind or next(iter(known), "to draw")
    if kind not in known:
        raise reading.unknown("figure", kind, known)
    chosen = reading.chosen_terms(result, terms)
    figure = new_figure()
    if kind == "coefficients":
        _coefficients(figure, result, chosen)
    else:
        _PAINTERS[kind](figure, result)
    canvas.finish(figure)
    return figure


def render(result: Result, image_format: str, kind: str | None, terms: Terms = None) -> bytes:
    """Return a figure as a PNG, SVG or PDF file."""
    file = io.BytesIO()
    with _DRAWING:
        draw(result, kind, terms).savefig(file, format=image_format, dpi=_DOTS_PER_INCH)
    return file.getvalue()


def _coefficients(figure: Figure, result: Result, terms: list[str]) -> None:
    level = numbers.percent(1 - reading.alpha(result))
    for axes, term in zip(canvas.panels(figure, terms), terms, strict=False):
        curve = reading.curve(result, term)
        taus = np.nan_to_num(_column(curve, "quantile"))
        if term != "Intercept":
            axes.axhline(0, color=GREY, linewidth=0.9)
        if len(curve) > 1:
            _range(axes, taus, curve, "band", f"{level} uniform band", "#d9e6f4")
        interval = f"{level} {'pointwise ' * (len(curve) > 1)}interval"
        _range(axes, taus, curve, "ci", interval, "#9fc0e2")
        marker = "o" if len(curve) <= _MOST_MARKED else None
        estimates = _column(curve, "estimate")
        axes.plot(taus, estimates, color=BLUE, marker=marker, markersize=4, gid="Estimate")
        _quantile_axis(axes, taus)
    if len(terms) == 1:
        figure.axes[0].set_ylabel(canvas.label(_effect_name(result), 45))
        if len(result.quantiles) < 2:
            figure.set_figwidth(3.6)


def _quantile_axis(axes: Axes, taus: np.ndarray) -> None:
    """A zero stands for an estimate, such as a mean, that belongs to no quantile."""
    if len(taus) <= _MOST_TICKS:
        axes.set_xticks(taus[taus > 0])
    axes.set_xlabel("Quantile" if taus.any() else "")


def _effect_name(result: Result) -> str:
    outcome, tilde, _ = result.provenance.spec.get("formula", "").partition("~")
    return f"Coefficient (outcome: {outcome.strip().strip('`')})" if tilde else "Estimate"


def _column(curve: Sequence[Estimate], field: str) -> np.ndarray:
    return np.array([getattr(row, field) for row in curve], dtype=float)


def _range(
    axes: Axes, taus: np.ndarray, curve: Sequence[Estimate], prefix: str, name: str, colour: str
) -> None:
    """Shade between the two ends. An end that is alone is a one-sided bound, drawn as a line."""
    lower, upper = _column(curve, f"{prefix}_lower"), _column(curve, f"{prefix}_upper")
    closed = np.isfinite(lower + upper)
    # A quantile with no neighbour has no width to shade.
    alone = closed & ~np.append(closed[1:], False) & ~np.append(False, closed[:-1])
    if alone.any():
        axes.vlines(taus[alone], lower[alone], upper[alone], color=colour, linewidth=6, gid=name)
    if (closed & ~alone).any():
        axes.fill_between(taus, lower, upper, color=colour, linewidth=0, gid=name)
    for side, ends, marker in (("lower", lower, "^"), ("upper", upper, "v")):
        bound = np.where(closed, np.nan, ends)
        if np.isfinite(bound).any():
            entry = f"{name}: {side} end"
            axes.plot(taus, bound, "--", color=GREY, marker=marker, markersize=4, gid=entry)


def _clusters(figure: Figure, result: Result) -> None:
    curves = reading.cluster_curves(result)
    paired = any(row.control is not None for row in result.details.clusters or ())
    unit = "pair of clusters" if paired else "cluster"
    (axes,) = canvas.panels(figure, [f"The estimate in each {unit}"])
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
        named = len(curves) <= _MOST_MARKED
        canvas.name_ticks(axes, [curve.name for curve in curves] * named, axis="y")
        figure.set_figheight(max(4.0, 0.17 * len(curves) * named + 1.4))
        axes.set(xlabel="Estimate", ylabel=unit.capitalize())
        return
    opacity = float(np.clip(3 / np.sqrt(len(curves)), 0.08, 0.7))
    for curve in curves:
        taus, values = np.array(list(curve.estimates.items()), dtype=float).T
        axes.plot(taus, values, linewidth=1, alpha=opacity, **looks[curve.treated])
    if reading.about(result).averages_clusters:
        mean = reading.curve(result, reading.chosen_terms(result, None)[0])
        axes.axhline(0, color="black", linewidth=0.9)
        taus, values = _column(mean, "quantile"), _column(mean, "estimate")
        axes.plot(taus, values, "o-", color=BLUE, linewidth=2.2, markersize=4, gid="Mean")
    _quantile_axis(axes, taus)
    axes.set_ylabel("Estimate")


def _distribution(figure: Figure, result: Result) -> None:
    test, histogram = result.tests[0], result.details.distribution
    assert histogram is not None
    alpha = reading.alpha(result)
    (axes,) = canvas.panels(figure, [f"Null: {test.hypothesis}"])
    shares = np.array(histogram.counts) / sum(histogram.counts)
    axes.stairs(shares, histogram.edges, fill=True, color="#9fc0e2", gid="Draws")
    if test.critical_value is not None:
        name = f"{numbers.percent(alpha)} critical value: {numbers.single(test.critical_value)}"
        axes.axvline(test.critical_value, color=GREY, linestyle="--", gid=name)
    if test.statistic is not None:
        doubt = ", may be unreliable" if doubts(result.warnings) else ""
        p = numbers.p_is(test.p_value, alpha)
        name = f"Observed: {numbers.single(test.statistic)} ({p}{doubt})"
        axes.axvline(test.statistic, color=ORANGE, linewidth=2, gid=name)
    axes.set(xlabel="Test statistic", ylabel="Share of draws")


_PAINTERS = {
    "clusters": _clusters,
    "distribution": _distribution,
    "distribution_functions": distribution_functions.paint,
    "power": study_figures.power,
    "size": study_figures.size,
}
