"""The table and the figure of two distribution functions and their difference."""

from typing import TYPE_CHECKING

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.specs.distribution import DistributionDetails
from quantinfer.reports import numbers, reading
from quantinfer.reports.grid import Grid

if TYPE_CHECKING:
    from quantinfer.reports.canvas import Sheet

NAME = "distribution_functions"
_CURVES = ("control", "treated", "difference")
_MOST_ROWS = 15


def grids(result: Result) -> list[Grid]:
    """Return the table, if the result has one. Of many thresholds it shows an even selection."""
    if not isinstance(details := result.details, DistributionDetails):
        return []
    every = details.distribution_functions
    step = -(-len(every) // _MOST_ROWS)
    shown, show = every[step // 2 :: step], numbers.aligned([0.5])
    rows = [[f"{row.value:.7g}"] for row in shown]
    header = [f"{details.outcome} ≤"]
    for curve in _CURVES:
        header += [curve.capitalize(), f"{numbers.percent(1 - reading.alpha(result))} band"]
        for cells, row in zip(rows, shown, strict=True):
            band = numbers.interval(row[f"{curve}_lower"], row[f"{curve}_upper"], show)
            cells += [show(row[curve]), band]
    note = f"A difference below zero means that {details.target} raises {details.outcome}."
    if step > 1:
        note += f" These are {len(shown)} of {len(every):,} thresholds; the result holds all."
    return [Grid(NAME, "Shares at or below each value", header, rows, 1, note)]


def paint(sheet: "Sheet", result: Result) -> None:
    """Draw the two arms' distribution functions, and their difference, with bands."""
    # Tables are printed without these, which take half a second to import.
    import numpy as np

    from quantinfer.reports import canvas

    details = result.details
    assert isinstance(details, DistributionDetails)
    rows = details.distribution_functions
    arms, gap = sheet.panels(["Share at or below", "Treated less control"])
    sheet.resize(7.2, 3.6)
    gap.axhline(0, color=canvas.GREY, linewidth=0.9)
    values = np.array([row.value for row in rows])
    # Each step runs to the next threshold, and the last is as long as a typical one.
    edges = np.append(values, values[-1] + (np.median(np.diff(values)) if rows[1:] else 1))
    level = numbers.percent(1 - reading.alpha(result))
    colours = (canvas.BLUE, canvas.ORANGE, "#333333")
    for axes, curve, colour in zip((arms, arms, gap), _CURVES, colours, strict=True):
        at, low, high = ([row[curve + end] for row in rows] for end in ("", "_lower", "_upper"))
        axes.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.2, linewidth=0)
        name = f"{curve.capitalize()}, with {level} band"
        axes.stairs(at, edges, baseline=None, color=colour, linewidth=1.6, gid=name)
        axes.use_sticky_edges = False
        axes.set_xlabel(canvas.label(details.outcome, 32))
        if len(values) == 1:
            axes.set_xticks(values)
