"""The tables and figures of an event study: its effects by event time and by cohort."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.api_schemas.specs.event_study import EventStudyDetails
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import labels, numbers, reading
from quantinfer.reports.grid import Grid
from quantinfer.reports.presentation import Presentation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from quantinfer.reports.canvas import Sheet

FIGURE, BY_EVENT_TIME, BY_COHORT = "event_study", "event_times", "cohorts"
# Unasked, a figure has no more quantiles than this.
_QUANTILES_DRAWN = 3
# A band that is this many times as wide as the typical one runs off the figure.
_WIDEST_BAND = 3.0


def contents(result: Result) -> dict[str, object]:
    """Name the figure over event times, if there are two or more."""
    several = len({row.event_time for row in result.estimates} - {None}) > 1
    return {FIGURE: True} if several and result.family is None else {}


def with_event_times_as_terms(result: Result) -> Result:
    """Make each event time a term of its own, so that a paper's table gives it a row."""
    if not contents(result):
        return result
    rows = [
        row
        if row.event_time is None
        else row.model_copy(update={"term": _event_name(row), "event_time": None})
        for row in result.estimates
    ]
    return result.model_copy(update={"estimates": rows})


def event_time_grids(result: Result, across: Callable[..., list[Grid]]) -> list[Grid]:
    """Return the effects by event time, if there are two or more. `across` lays quantiles out."""
    if not contents(result):
        return []
    named = [(_event_name(row), row) for row in result.estimates if row.event_time is not None]
    note = "Event time 0 is the first period with the policy, and -1 is the base period."
    return _grids(result, across, BY_EVENT_TIME, "Effects by event time", named, note)


def cohort_grids(result: Result, across: Callable[..., list[Grid]]) -> list[Grid]:
    """Return the effects by cohort, if there are two or more."""
    if not isinstance(details := result.details, EventStudyDetails) or details.n_cohorts < 2:
        return []
    named = [
        (f"Cohort of {row.cohort}{_relative(row.term)}", Estimate(**row)) for row in details.cohorts
    ]
    note = "Each is the effect over all the cohort's periods with the policy."
    return _grids(result, across, BY_COHORT, "Effects by cohort", named, note)


def _grids(
    result: Result,
    across: Callable[..., list[Grid]],
    name: str,
    title: str,
    named: list[tuple[str, Estimate]],
    note: str,
) -> list[Grid]:
    """Give each name a row of estimates, with standard errors beneath."""
    cells = {(label, reading.place(row)): row for label, row in named}
    show = reading.printers(result)

    def rows(block: Sequence[reading.Place]) -> list[list[str]]:
        lines = []
        for label in dict.fromkeys(label for label, _ in named):
            own = [cells[label, place] for place in block]
            marks = (
                "*" if (row.band_lower or 0) > 0 or (row.band_upper or 0) < 0 else "" for row in own
            )
            pairs = zip(own, marks, strict=True)
            lines.append([label, *(show(row)(row.estimate) + mark for row, mark in pairs)])
            errors = (show(row)(row.std_error) for row in own)
            lines.append(["", *(error and f"({error})" for error in errors)])
        return list(filter(any, lines))

    level = numbers.percent(1 - reading.alpha(result))
    note += (
        f" Standard errors are in parentheses. * The {level} band excludes zero. It holds over all "
        "the rows and quantiles at once, and each measure has its own."
    )
    return across(name, f"{title} and", [""], reading.places(cells.values()), rows, note)


def pre_trends(result: Result) -> str:
    """Print the p-value of the test of pre-trends at the quantiles, if there is one."""
    tests = (test for test in result.tests if test.name == "pre_trends" and not test.measure)
    return next((numbers.p_value(test.p_value, reading.alpha(result)) for test in tests), "")


def _event_name(row: Estimate) -> str:
    return f"Event time {row.event_time}{_relative(row.term)}"


def _relative(term: str) -> str:
    return " / control" if reading.is_relative(term) else ""


def paint(sheet: "Sheet", result: Result, options: Presentation) -> None:
    """Draw the effects against event time, in a panel for each of a few quantiles and measures."""
    # Tables are printed without these, which take half a second to import.
    from matplotlib.ticker import MaxNLocator

    from quantinfer.reports import canvas

    term = reading.chosen_terms(result, options.terms)[0]
    (overall,) = reading.compared_rows([result], [term], options.quantiles)
    places = reading.places(overall)
    taus = [place for place in places if isinstance(place, float)]
    if options.quantiles is None and len(taus) > _QUANTILES_DRAWN:
        taus = [taus[0], taus[len(taus) // 2], taus[-1]]
    places = [*taus, *(place for place in places if isinstance(place, str))]
    titles = [reading.place_name(place) for place in places]
    made = sheet.panels([f"Quantile {t}" for t in titles[: len(taus)]] + titles[len(taus) :])

    level = numbers.percent(1 - reading.alpha(result))
    by_time = [row for row in result.estimates if row.term == term and row.event_time is not None]
    curves = [
        [row for row in by_time if (row.measure or round(row.quantile or 0, 12)) == place]
        for place in places
    ]
    outcome = labels.in_words([name := reading.outcome(result)], [result], options.labels)[name]
    effect = "Relative effect" if reading.is_relative(term) else "Effect"
    for axes, curve, place in zip(made, curves, places, strict=False):
        _draw_curve(axes, curve, level)
        alike = curves[: len(taus)] if isinstance(place, float) else [curve]
        _limit(axes, [row for each in alike for row in each])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=8, steps=[1, 2, 5, 10]))
        axes.set_xlabel("Periods since adoption")
    made[0].set_ylabel(canvas.label(f"{effect} on {outcome}", 32))
    trends = next((t for t in result.tests if t.name == "pre_trends" and not t.measure), None)
    said = ["Bands hold over all event times and quantiles"]
    if trends is not None:
        said.append(f"no pre-trend: {numbers.p_is(trends.p_value, reading.alpha(result))}")
    if doubts(result.warnings):
        said.append("may be unreliable")
    sheet.legend_title = "; ".join(said)


def _draw_curve(axes: "Axes", curve: list[Estimate], level: str) -> None:
    """Draw one quantile's effects, with the base period at zero."""
    import numpy as np

    from quantinfer.reports.canvas import BLUE, GREY
    from quantinfer.reports.coefficient_figures import column

    times, estimates = column(curve, "event_time"), column(curve, "estimate")
    axes.axhline(0, color=GREY, linewidth=0.9)
    axes.axvline(-0.5, color=GREY, linewidth=0.9, linestyle=":")
    low, high = column(curve, "band_lower"), column(curve, "band_upper")
    axes.bar(times, high - low, 0.7, low, color="#d3e3f3", linewidth=0, gid=f"{level} band")
    axes.use_sticky_edges = False
    ends = column(curve, "ci_lower"), column(curve, "ci_upper")
    axes.vlines(times, *ends, color=BLUE, linewidth=1.3, gid=f"{level} pointwise interval")
    bare = ~np.isfinite(ends[0])
    axes.plot(times[~bare], estimates[~bare], "o", color=BLUE, markersize=4, gid="Estimate")
    if bare.any():
        axes.plot(times[bare], estimates[bare], "x", color=GREY, gid="Estimate with no interval")
    axes.plot([-1], [0], "o", color=BLUE, markersize=4, markerfacecolor="white", gid="Base period")


def _limit(axes: "Axes", rows: list[Estimate]) -> None:
    """Fit the vertical axis to some rows. An event time with few clusters does not set it."""
    import numpy as np

    from quantinfer.reports.coefficient_figures import column

    estimates, ends = (
        column(rows, "estimate"),
        [column(rows, f"band_{e}") for e in ("lower", "upper")],
    )
    widths = ends[1] - ends[0]
    shown = np.append(estimates, 0.0)
    if (known := np.isfinite(widths)).any():
        usual = widths <= _WIDEST_BAND * np.median(widths[known])
        shown = np.concatenate([shown, ends[0][usual], ends[1][usual]])
    low, high = np.nanmin(shown), np.nanmax(shown)
    if high > low:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
