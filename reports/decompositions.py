"""The names, tables and figures of a decomposition."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.specs.decomposition import EFFECTS, DecompositionDetails
from quantinfer.reports import numbers, reading
from quantinfer.reports.grid import Grid

if TYPE_CHECKING:
    from quantinfer.reports.canvas import Sheet

EFFECTS_FIGURE, PARTS_FIGURE, LEVELS = "decomposition", "covariates", "levels"
# More lines than this cannot be told apart, so the smallest parts are added up.
_MOST_PARTS = 7


def term_words(result: Result, covariate: Callable[[str], str]) -> dict[str, str]:
    """Put a decomposition's terms into words, given those of a covariate: "Composition: Union"."""
    if not isinstance(result.details, DecompositionDetails):
        return {}
    words = {}
    for term in reading.all_terms(result):
        effect, colon, name = term.partition(": ")
        words[term] = effect.capitalize() + colon + (name and covariate(name))
    return words


def grids(result: Result) -> list[Grid]:
    """Return the table of the three distributions that a decomposition compares."""
    if not isinstance(details := result.details, DecompositionDetails):
        return []
    rows = []
    for row in details.levels:
        values = [row.lower, row.counterfactual, row.higher]
        place = reading.place_name(row.measure or row.quantile)
        rows.append([place, *map(numbers.aligned(values), values)])
    other = details.higher if details.reference == details.lower else details.lower
    note = (
        f"The counterfactual has the outcomes of {details.reference}, given the covariates, and "
        f"the covariates of {other}."
    )
    header = ["Quantile", details.lower, "Counterfactual", details.higher]
    return [Grid(LEVELS, "The distributions compared", header, rows, 1, note)]


def contents(result: Result) -> dict[str, object]:
    """Map the figures of a decomposition to whether the result has them."""
    if not isinstance(details := result.details, DecompositionDetails):
        return {}
    return {EFFECTS_FIGURE: True, PARTS_FIGURE: (details.covariates or [])[1:]}


def paint_effects(sheet: "Sheet", result: Result) -> None:
    """Draw the total, composition and structure effects against the quantile, with their bands."""
    # Tables are printed without these, which take half a second to import.
    from matplotlib.colors import to_rgba

    from quantinfer.reports import canvas, coefficient_figures, labels

    details = result.details
    assert isinstance(details, DecompositionDetails)
    (axes,) = sheet.panels([f"{details.group} {details.higher} less {details.lower}"])
    looks = [("#333333", "o", "-"), (canvas.BLUE, "s", "--"), (canvas.ORANGE, "D", "-.")]
    for k, (term, (colour, marker, dashes)) in enumerate(zip(EFFECTS, looks, strict=True)):
        curve = reading.curve(result, term)
        taus = coefficient_figures.column(curve, "quantile")
        if len(curve) == 1:
            taus += 0.015 * (k - 1)
        shade = to_rgba(colour, 0.15 if curve[1:] else 0.4)
        coefficient_figures.draw_range(axes, taus, curve, "band", None, shade, colour)
        look = {"color": colour, "marker": marker, "linestyle": dashes}
        coefficient_figures.draw_line(axes, taus, curve, term.capitalize(), look)
    axes.axhline(0, color=canvas.GREY, linewidth=0.9, zorder=1.5)
    coefficient_figures.quantile_axis(axes, coefficient_figures.column(curve, "quantile"))
    outcome = reading.outcome(result)
    axes.set_ylabel(canvas.label(f"Gap in {labels.in_words([outcome], [result])[outcome]}", 45))
    level = numbers.percent(1 - reading.alpha(result))
    sheet.legend_title = canvas.label(f"{level} uniform bands; reference: {details.reference}", 70)


def paint_parts(sheet: "Sheet", result: Result) -> None:
    """Draw each covariate's part of the composition effect, and of the structure effect."""
    import numpy as np

    from quantinfer.reports import canvas, coefficient_figures, labels

    details = result.details
    assert isinstance(details, DecompositionDetails)
    assert details.covariates is not None
    taus, words = np.sort(result.quantiles), labels.in_words(details.covariates, [result])

    def part(effect: str, name: str) -> np.ndarray:
        """Return a covariate's part by quantile. The intercept has none in the composition."""
        curve = reading.curve(result, f"{effect}: {name}")
        return coefficient_figures.column(curve, "estimate") if curve else 0 * taus

    parts = {words[name]: np.array([part(each, name) for each in EFFECTS[1:]]) for name in words}
    if len(parts) > _MOST_PARTS:
        by_size = sorted(parts, key=lambda name: -np.nansum(np.abs(parts[name])))
        rest = [parts.pop(name) for name in by_size[_MOST_PARTS - 1 :]]
        parts[f"{len(rest)} others"] = np.sum(rest, axis=0)
    looks, size = canvas.styles(list(parts)), 3 * (taus.size <= canvas.MOST_MARKED)
    for k, axes in enumerate(sheet.panels(["Composition effect", "Structure effect"])):
        for name, values in parts.items():
            if values[k].any():
                axes.plot(taus, values[k], markersize=size, gid=name, **looks[name])
        axes.axhline(0, color=canvas.GREY, linewidth=0.9, zorder=1.5)
        coefficient_figures.quantile_axis(axes, taus)
    sheet.resize(7.2, 4.0)
