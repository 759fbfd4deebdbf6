"""The table of predicted quantiles, and their curves over the data."""

from typing import TYPE_CHECKING

from quantinfer.api_schemas.predictions import Prediction, Scatter
from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.api_schemas.specs.predicting import Value
from quantinfer.reports import estimators, labels, numbers, reading
from quantinfer.reports.grid import Grid
from quantinfer.reports.presentation import Presentation

if TYPE_CHECKING:
    from quantinfer.reports.canvas import Sheet

NAME = "predictions"
# A summary shows no more rows than this, and a figure shades no more curves' intervals.
_MOST_ROWS, _MOST_SHADED = 30, 5
_MEANINGS = {
    "instrumental": "These are the quantiles if the treatment were assigned, and not chosen.",
    "censored": "These are quantiles before censoring, and can lie beyond its point.",
}
Curves = dict[tuple[tuple[str, Value], ...], list[Prediction]]


def grids(result: Result, *, whole: bool) -> list[Grid]:
    """Return the table, if the result has one. Unless `whole`, it shows a selection of points."""
    if not result.predictions:
        return []
    every = list(_curves(result.predictions).values())
    shown = every if whole else _selection(every, max(2, _MOST_ROWS // len(result.quantiles)))
    errors = [row.std_error for row in result.predictions if row.std_error]
    show = numbers.aligned(errors or [_spread(result.predictions)])
    rows = [
        [
            *("" if place else _value(value) for value in row.at.values()),
            numbers.quantile(row.quantile),
            show(row.estimate),
            show(row.std_error),
            numbers.interval(row.ci_lower, row.ci_upper, show),
            numbers.interval(row.band_lower, row.band_upper, show),
        ]
        for curve in shown
        for place, row in enumerate(curve)
    ]
    words, level = _words(result, Presentation()), numbers.percent(1 - reading.alpha(result))
    columns = [words[name] for name in result.predictions[0].at]
    header = [*columns, "Quantile", "Estimate", "Std. error", f"{level} interval", f"{level} band"]
    notes = [setting(result)]
    if any(row[-1] for row in rows):
        notes.append("A band holds at all the quantiles of its point at once.")
    if len(shown) < len(every):
        notes.append(f"These are {len(shown)} of {len(every):,} points; the table {NAME} has all.")
    title = f"Predicted quantiles of {words[reading.outcome(result)]}"
    note = " ".join(filter(None, notes))
    return [Grid(NAME, title, header, rows, len(columns), note).without_empty_columns()]


def _selection(curves: list[list[Prediction]], most: int) -> list[list[Prediction]]:
    """Thin the column that has the most values evenly, and keep those of the others."""
    values = {n: list(dict.fromkeys(c[0].at.get(n) for c in curves)) for n in curves[0][0].at}
    name = max(values, key=lambda each: len(values[each]), default="")
    longest = values.get(name, [None])
    steps = max(1, min(most * len(longest) // len(curves), len(longest)) - 1)
    kept = {longest[k * (len(longest) - 1) // steps] for k in range(steps + 1)}
    return [curve for curve in curves if curve[0].at.get(name) in kept][:most]


def setting(result: Result) -> str:
    """Say where the rest of the model is held."""
    held = result.prediction_context.held if result.prediction_context else {}
    words = _words(result, Presentation())
    listed = ", ".join(f"{words[name]} = {_value(value, 4)}" for name, value in held.items())
    effects = "Fixed effects that are not given are at their mean."
    said = ([f"Held at {listed}."] if held else []) + (
        [effects] if reading.fixed_effects(result) else []
    )
    return " ".join(filter(None, [*said, _MEANINGS.get(estimators.name(result))]))


def paint(sheet: "Sheet", result: Result, options: Presentation) -> None:
    """Draw predicted quantiles against a regressor if one varies, or else against the quantile."""
    assert result.predictions is not None
    rows, words = result.predictions, _words(result, options)
    if options.quantiles is not None:
        kept = reading.compared_rows([result], reading.all_terms(result)[:1], options.quantiles)[0]
        wanted = {row.quantile for row in kept}
        rows = [row for row in rows if round(row.quantile, 12) in wanted]
    scatter = result.prediction_context and result.prediction_context.scatter
    if scatter and all(isinstance(row.at.get(scatter.column), int | float) for row in rows):
        shaded = _against_regressor(sheet, rows, scatter, words, words[reading.outcome(result)])
    else:
        shaded = _against_quantile(sheet, rows, words, words[reading.outcome(result)])
    if shaded and any(row.ci_lower is not None for row in rows):
        level = numbers.percent(1 - reading.alpha(result))
        sheet.legend_title = f"{sheet.legend_title}, with {level} pointwise intervals"


def _against_regressor(
    sheet: "Sheet", rows: list[Prediction], scatter: Scatter, words: dict[str, str], outcome: str
) -> bool:
    """Draw a curve for each quantile over the data's scatter. Return whether intervals
    are shaded.
    """
    # Tables are printed without matplotlib, which takes half a second to import.
    import numpy as np
    from matplotlib import colormaps

    from quantinfer.reports import canvas

    panels = _curves(rows, but=scatter.column)
    titles = [_named(point, words) or "Predicted quantiles" for point in panels]
    taus = sorted({row.quantile for row in rows}, reverse=True)
    # Lightness falls with the quantile, so the curves keep their order in black and white.
    colours = colormaps["viridis"](np.linspace(0.75, 0.05, len(taus)) if taus[1:] else [0.3])
    named = taus[:: -(-len(taus) // 9)]
    made = sheet.panels(titles, share_y=True)
    for axes, (point, own) in zip(made, panels.items(), strict=False):
        here = np.ones(len(scatter.x), bool)
        for name, value in point:
            here &= np.array([v == value for v in scatter.groups.get(name, ())] or True)
        x, y = np.array(scatter.x)[here], np.array(scatter.y)[here]
        axes.plot(x, y, ".", color=canvas.GREY, markersize=4, markeredgewidth=0, alpha=0.4)
        for tau, colour in zip(taus, colours, strict=True):
            curve = [
                (r.at[scatter.column], r.estimate, r.ci_lower, r.ci_upper)
                for r in own
                if r.quantile == tau
            ]
            at, estimate, lower, upper = np.array(sorted(curve, key=lambda c: c[0]), float).T
            if len(taus) <= _MOST_SHADED:
                axes.fill_between(at, lower, upper, color=colour, alpha=0.2, linewidth=0)
            entry = numbers.quantile(tau) if tau in named else None
            axes.plot(at, estimate, color=colour, linewidth=1.6, gid=entry)
        axes.set_xlabel(canvas.label(words[scatter.column], 45))
    made[0].set_ylabel(canvas.label(outcome, 32))
    sheet.legend_title = "Quantile"
    return len(taus) <= _MOST_SHADED


def _against_quantile(
    sheet: "Sheet", rows: list[Prediction], words: dict[str, str], outcome: str
) -> bool:
    """Draw a curve for each point. Return whether intervals are shaded."""
    import numpy as np

    from quantinfer.reports import canvas, coefficient_figures

    every = {_named(point, words): curve for point, curve in _curves(rows).items()}
    names = list(every)[: canvas.MOST_PANELS]
    part = f" at the first {len(names)} of {len(every):,} points" if len(names) < len(every) else ""
    (axes,) = sheet.panels([f"Predicted quantiles{part}"])
    curves = [
        [Estimate(term=n, **row.model_dump(exclude={"at"})) for row in every[n]] for n in names
    ]
    coefficient_figures.several(axes, curves, names)
    coefficient_figures.quantile_axis(axes, np.unique([row.quantile for row in rows]))
    axes.set_ylabel(canvas.label(outcome, 32))
    sheet.legend_title = "Predictions"
    return True


def _curves(rows: list[Prediction], but: str | None = None) -> Curves:
    """Group predictions by their point, or by all of it `but` a column, by rising quantile."""
    curves: Curves = {}
    for row in rows:
        curves.setdefault(tuple(each for each in row.at.items() if each[0] != but), []).append(row)
    return {point: sorted(own, key=lambda row: row.quantile) for point, own in curves.items()}


def _words(result: Result, options: Presentation) -> dict[str, str]:
    held = result.prediction_context.held if result.prediction_context else {}
    columns = [*held, *(name for row in result.predictions or () for name in row.at)]
    known = {} if options.labels is False else result.labels | options.labels
    outcome = labels.in_words([reading.outcome(result)], [result], options.labels)
    return {name: known.get(name, name) for name in columns} | outcome


def _named(point: tuple[tuple[str, Value], ...], words: dict[str, str]) -> str:
    return ", ".join(f"{words[name]} = {_value(value)}" for name, value in point)


def _value(value: Value, digits: int = 7) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"
    return str(value)


def _spread(rows: list[Prediction]) -> float:
    """Return the range of the predictions, which sets the decimals if there are no
    standard errors.
    """
    values = [row.estimate for row in rows if row.estimate is not None] or [0.0]
    return max(values) - min(values) or values[0]
