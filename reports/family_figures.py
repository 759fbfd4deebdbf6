"""Small multiples: a panel for each member of a family, with its intervals and its band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from quantinfer.api_schemas.results import Result, member_name
from quantinfer.api_schemas.warnings import doubts
from quantinfer.reports import families, labels, numbers, reading
from quantinfer.reports.canvas import GREY, Sheet
from quantinfer.reports.coefficient_figures import one_curve, quantile_axis, zero_line
from quantinfer.reports.presentation import Presentation

MOST_PANELS = 60
# Up to this many subgroups make a row for each outcome. More are wrapped round.
_MOST_ACROSS, _WRAPPED = 10, 5


def paint(sheet: Sheet, result: Result, options: Presentation) -> None:
    """Draw outcomes down the page and subgroups across it. An outcome's panels share a scale."""
    members = families.chosen_members(result, options.outcomes, options.subgroups)
    terms = reading.chosen_terms(result, options.terms)
    outcomes = list(dict.fromkeys(each.outcome for each in members))
    words = labels.in_words([*outcomes, *terms], [result], options.labels)
    panels = [
        (member, term)
        for outcome in outcomes
        for term in terms
        for member in members
        if member.outcome == outcome
    ]
    titles = [
        member_name(words[member.outcome], member.subgroup)
        + (f": {words[term]}" if terms[1:] else "")
        for member, term in panels
    ]
    across = len(members) // len(outcomes)
    if not 1 < across <= _MOST_ACROSS:
        across = 3 if len(panels) <= 9 else _WRAPPED
    made = sheet.panels(titles, across=across, most=MOST_PANELS // across * across)

    drawn = list({member.name: member for member, _ in panels[: len(made)]}.values())
    results = {families.key_of(own): own for own in families.member_results(result, drawn)}
    by_scale: dict[tuple[str, str], list[Axes]] = {}
    for axes, (member, term) in zip(made, panels, strict=False):
        own = results.get((member.outcome, member.subgroup))
        if own is None or term not in reading.all_terms(own):
            axes.text(0.5, 0.5, "Not estimated", **_note(axes), ha="center")
            axes.set(xticks=[], yticks=[])
            continue
        (curve,) = reading.compared_rows([own], [term], options.quantiles)
        one_curve(axes, own, term, curve, options)
        quantile_axis(axes, np.unique([row.quantile or 0 for row in curve]))
        by_scale.setdefault((member.outcome, term), []).append(axes)
        if own.tests and term in reading.chosen_terms(own, None):
            p = numbers.p_is(own.tests[0].p_value, reading.alpha(result))
            mark = ", in doubt" if doubts(member.warnings) else ""
            axes.text(0.02, 0.98, f"Adjusted {p}{mark}", **_note(axes), va="top")
    for alike in by_scale.values():
        _share_scale(alike)
    for axes in made[: len(made) - across]:
        axes.set_xlabel("")
    if len(terms) == 1:
        sheet.legend_title = f"Estimates for {words[terms[0]]}. Each band holds for its own panel"


def _note(axes: Axes) -> dict[str, Any]:
    return {"transform": axes.transAxes, "fontsize": 8, "color": GREY}


def _share_scale(panels: list[Axes]) -> None:
    """Give panels one vertical scale, with room at the top for their p-values."""
    ends = np.array([axes.dataLim.intervaly for axes in panels])
    ends = ends[np.isfinite(ends)]
    for axes in panels:
        if ends.size:
            axes.update_datalim([(0, ends.min()), (0, ends.max())], updatex=False)
        zero_line(axes)
        axes.margins(y=0.12)
