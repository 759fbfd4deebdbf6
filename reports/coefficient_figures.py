"""Estimates against their quantile, for one result or several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.reports import canvas, decompositions, estimators, labels, numbers, reading
from quantinfer.reports.alignment import aligned
from quantinfer.reports.canvas import BLUE, GREY, MOST_MARKED, ORANGE, Sheet
from quantinfer.reports.presentation import Presentation

_MOST_TICKS = 5
# Zero is brought into view when that costs no more than this share of the height of the rest.
_ROOM_FOR_ZERO = 0.3
# A bar without an end goes this share of the height beyond all else.
_BEYOND = 0.1


def paint(sheet: Sheet, results: Sequence[Result], options: Presentation) -> None:
    """Draw a panel for each term, with its estimates against the quantile."""
    results, options = aligned(results, options)
    terms = reading.compared_terms(results, options.terms)
    if not options.terms:
        terms = list(dict.fromkeys(t for r in results for t in reading.chosen_terms(r, None)))
    shown = reading.compared_rows(results, terms, options.quantiles)
    shown = [[row for row in rows if row.measure is None] for rows in shown]
    words = labels.in_words(terms, results, options.labels)
    names = _names(results, options)
    taus = np.unique([row.quantile or 0 for rows in shown for row in rows])
    made = sheet.panels(list(words.values()))
    for axes, term in zip(made, terms, strict=False):
        curves = [[row for row in rows if row.term == term] for rows in shown]
        if len(results) == 1:
            one_curve(axes, results[0], term, curves[0], options)
        else:
            several(axes, curves, names)
        zero_line(axes)
        quantile_axis(axes, taus)
        if len(taus) == 1:
            axes.margins(x=0.5)
    if len(results) > 1:
        levels = dict.fromkeys(numbers.percent(1 - reading.alpha(result)) for result in results)
        sheet.legend_title = f"Estimates with {' or '.join(levels)} pointwise intervals"
        if any(map(estimators.is_approximate, results)):
            sheet.legend_title += ", some approximate"
    else:
        rough = ["approximate intervals and band"] if estimators.is_approximate(results[0]) else []
        said = "; ".join(filter(None, [estimators.phrase(results[0]), *rough]))
        sheet.legend_title = canvas.label(said.capitalize(), 70 if len(taus) > 1 else 45) or None
    if len(terms) == 1:
        meaning = "Ratio" if reading.is_relative(terms[0]) else _effect_name(results, options)
        made[0].set_ylabel(canvas.label(meaning, 45))
        if len(taus) < 2 and len(results) == 1:
            sheet.resize(width=3.6)


def one_curve(
    axes: Axes, result: Result, term: str, curve: list[Estimate], options: Presentation
) -> None:
    """Draw one result's curve for a term, with its intervals, band and reference lines."""
    level, taus = numbers.percent(1 - reading.alpha(result)), _taus(curve)
    if len(curve) > 1:
        draw_range(axes, taus, curve, "band", f"{level} uniform band", "#d9e6f4")
    draw_range(
        axes,
        taus,
        curve,
        "ci",
        f"{level} {'pointwise ' if len(curve) > 1 else ''}interval",
        "#9fc0e2",
    )
    mean = (result.details.least_squares or {}).get(term)
    if mean is not None and options.least_squares:
        axes.axhline(mean, color=ORANGE, linestyle="--", linewidth=1.2, gid="Least squares")
    if (constant := tested_constant(result, term)) is not None:
        axes.axhline(constant, color="black", linestyle=":", linewidth=1.4, gid="Constant effect")
    draw_line(axes, taus, curve, "Estimate", {"color": BLUE, "marker": "o"})
    blank = taus[np.isnan(column(curve, "estimate"))]
    if blank.size and estimators.phrase(result):
        look: dict[str, Any] = {"color": GREY, "clip_on": False, "gid": "No estimate"}
        axes.plot(blank, 0 * blank, "x", transform=axes.get_xaxis_transform(), **look)
    if estimators.is_undetermined(result):
        _weak_instrument_set(axes, result, term, taus)


def _weak_instrument_set(axes: Axes, result: Result, term: str, taus: np.ndarray) -> None:
    """Draw each stretch as a bar, with an arrowhead where it has no end."""
    details = estimators.details(result)
    if details.first_stage is None or term != details.first_stage.term:
        return
    shown = [each for each in details.weak_instrument_set or () if round(each.quantile, 12) in taus]
    ends = np.array([[each.lower, each.upper] for each in shown], float).reshape(-1, 2)
    known = np.append(axes.dataLim.intervaly, ends)
    known = known[np.isfinite(known)]
    lowest, highest = (known.min(), known.max()) if np.unique(known).size > 1 else (-1.0, 1.0)
    edges = np.array([lowest, highest]) + _BEYOND * (highest - lowest) * np.array([-1, 1])
    at = np.array([each.quantile for each in shown])
    name = f"{numbers.percent(1 - reading.alpha(result))} set, allowing for weak instruments"
    if shown:
        bars = np.where(np.isnan(ends), edges, ends)
        axes.vlines(at, *bars.T, color=ORANGE, linewidth=1.4, zorder=1.8, gid=name)
    for side, marker in enumerate("v^"):
        endless = at[np.isnan(ends[:, side])]
        axes.plot(endless, np.full(endless.size, edges[side]), marker, color=ORANGE, markersize=5)


def several(axes: Axes, curves: list[list[Estimate]], names: list[str]) -> None:
    """Draw several curves in one panel, each with its pointwise intervals."""
    looks = canvas.styles(names)
    for rank, (name, curve) in enumerate(zip(names, curves, strict=True)):
        taus, colour = _taus(curve), looks[name]["color"]
        if len(curve) == 1:
            # Side by side, so that the results' bars do not hide each other.
            taus += 0.015 * (rank - (len(names) - 1) / 2)
        draw_range(
            axes, taus, curve, "ci", None, to_rgba(colour, 0.15 if curve[1:] else 0.4), colour
        )
        draw_line(axes, taus, curve, name, looks[name])


def tested_constant(result: Result, term: str) -> float | None:
    """Return the constant from which a test of a constant effect measured the term's curve."""
    spec, details = result.provenance.spec, result.details
    if term not in (details.target, *details.get("restrictions", [])):
        return None
    if details.get("shift") is not None:
        return float(details["shift"])
    given = [spec, *(each for each in spec.get("restrictions", []) if isinstance(each, dict))]
    if spec.get("hypothesis") != "constant_effect" or any(np.ndim(each["null"]) for each in given):
        return None
    if spec.get("shift_estimator") == "least_squares":
        return (details.least_squares or {}).get(term)
    mean = float(np.mean(column(reading.curve(result, term), "estimate")))
    return None if np.isnan(mean) else mean


def _names(results: Sequence[Result], options: Presentation) -> list[str]:
    """Number the results as a table does, and name each by the first thing in which they differ."""
    texts = options.titles_for(len(results))
    if len(set(texts)) == len(results):
        return texts
    decomposed = all(map(decompositions.contents, results))
    if not texts and (decomposed or any(map(estimators.phrase, results))):
        headings = list(map(estimators.heading, results))
        texts = headings if len(set(headings)) > 1 else texts
    for field in ("method", "where", "formula"):
        values = [result.provenance.spec.get(field, "all rows") for result in results]
        if not texts and len(set(values)) == len(results):
            texts = values
    return [f"({k}) {text}".strip() for k, text in enumerate(texts or [""] * len(results), 1)]


def _effect_name(results: Sequence[Result], options: Presentation) -> str:
    """Label the vertical axis with what the coefficients mean."""
    outcome, *others = {reading.outcome(result) for result in results}
    if others or not outcome:
        return "Estimate"
    axis, *unlike = {estimators.axis(result) for result in results}
    words = labels.in_words([outcome], results, options.labels)[outcome]
    return f"Estimate (outcome: {words})" if unlike else axis.format(words)


def zero_line(axes: Axes) -> None:
    """Draw a line at zero, unless that would squeeze the curves."""
    lowest, highest = axes.dataLim.intervaly
    if max(lowest, -highest) <= _ROOM_FOR_ZERO * (highest - lowest):
        axes.axhline(0, color=GREY, linewidth=0.9, zorder=1.5)


def quantile_axis(axes: Axes, taus: np.ndarray) -> None:
    """Label the axis of quantiles. A zero in `taus` stands for an estimate, such as a mean, at
    none.
    """
    if len(taus) <= _MOST_TICKS:
        axes.set_xticks(taus[taus > 0])
    axes.set_xlabel("Quantile" if taus.any() else "")


def column(curve: Sequence[Estimate], field: str) -> np.ndarray:
    """Return one field of a curve's estimates as an array, with NaN for None."""
    return np.array([getattr(row, field) for row in curve], dtype=float)


def _taus(curve: Sequence[Estimate]) -> np.ndarray:
    return np.nan_to_num(column(curve, "quantile"))


def draw_line(
    axes: Axes, taus: np.ndarray, curve: list[Estimate], name: str, look: dict[str, Any]
) -> None:
    size = 4 * (len(curve) <= MOST_MARKED)
    axes.plot(taus, column(curve, "estimate"), markersize=size, gid=name, **look)


def draw_range(
    axes: Axes,
    taus: np.ndarray,
    curve: Sequence[Estimate],
    prefix: str,
    name: str | None,
    shade: Any,
    line: str = GREY,
) -> None:
    """Shade between the two ends. An end that is alone is a one-sided bound, drawn as a line."""
    lower, upper = column(curve, f"{prefix}_lower"), column(curve, f"{prefix}_upper")
    closed = np.isfinite(lower + upper)
    # A quantile with no neighbour has no width to shade.
    alone = closed & ~np.append(closed[1:], False) & ~np.append(False, closed[:-1])
    if alone.any():
        axes.vlines(taus[alone], lower[alone], upper[alone], color=shade, linewidth=6, gid=name)
    if (closed & ~alone).any():
        axes.fill_between(taus, lower, upper, color=shade, linewidth=0, gid=name)
    both = np.array([row.unbounded and prefix == "ci" for row in curve], dtype=bool)
    for side, ends, marker, edge in (("lower", lower, "^", 1), ("upper", upper, "v", 0)):
        # An arrow to the edge of the plot, unless the whole curve is one-sided.
        open_ended = both | (np.isfinite(ends) & ~closed)
        if both.any() or closed.any() or len(curve) == 1:
            starts = np.where(both, column(curve, "estimate"), ends)
            _arrows(axes, taus[open_ended], starts[open_ended], edge, line)
        bound = np.where(closed, np.nan, ends)
        if np.isfinite(bound).any():
            entry = name and f"{name}: {side} end"
            axes.plot(taus, bound, "--", color=line, marker=marker, markersize=4, gid=entry)


def _arrows(axes: Axes, taus: np.ndarray, starts: np.ndarray, edge: int, colour: str) -> None:
    """Draw arrows from `starts` to the top or bottom `edge`, for intervals that have no end."""
    look = {"arrowstyle": "->", "color": colour, "shrinkA": 0}
    for tau, start in zip(taus.tolist(), starts.tolist(), strict=True):
        axes.annotate("", (tau, edge), (tau, start), ("data", "axes fraction"), "data", look)
    if taus.size:
        axes.plot([], [], color=colour, marker=">", markersize=4, linewidth=1, gid="Unbounded")
