"""The look that all figures share.

It is set on each artist and never in matplotlib's settings, which belong to the user.
"""

import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from quantinfer.reports.grid import printable

BLUE, ORANGE, GREY = "#1f5f9e", "#c8500f", "#6b7480"
# Distinct to colour-blind readers; the markers keep them apart in black and white.
_COLOURS = (BLUE, ORANGE, "#00876c", "#a4508b", "#333333", "#b38f00", "#56b4e9")
_MARKERS = "osD^vPX<>"
MOST_PANELS = 12
_LABEL_WIDTH = 60
_ENTRY_INCHES = 1.8


def styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    return {
        name: {"color": colour, "marker": marker}
        for name, colour, marker in zip(names, cycle(_COLOURS), cycle(_MARKERS))
    }


def label(text: str, width: int = _LABEL_WIDTH) -> str:
    return textwrap.fill(printable(text), width, max_lines=3, placeholder="…")


def panels(figure: Figure, titles: Sequence[str], *, share_y: bool = False) -> list[Axes]:
    """Lay out a panel for each of the first `MOST_PANELS` titles."""
    count = min(len(titles), MOST_PANELS)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure.set_size_inches((6.4, 4.0) if count == 1 else (3.2 * across, 2.5 * down + 0.7))
    figure.set_layout_engine("constrained")
    made: list[Axes] = []
    for place, title in enumerate(titles[:count], 1):
        axes = figure.add_subplot(down, across, place, sharey=made[0] if share_y and made else None)
        axes.set_title(label(title, _LABEL_WIDTH if count == 1 else 32), loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(color=GREY, labelsize=9)
        axes.grid(axis="y", color="#e6e9ed", linewidth=0.7)
        axes.set_axisbelow(True)
        made.append(axes)
    if len(titles) > count:
        figure.suptitle(f"The first {count} of {len(titles):,} panels", fontsize=10, color=GREY)
    return made


def name_ticks(axes: Axes, names: Sequence[str], axis: str = "x") -> None:
    ticks = axes.xaxis if axis == "x" else axes.yaxis
    texts = [label(name, 28) for name in names]
    ticks.set_ticks(range(len(names)), texts, parse_math=False, usetex=False)


def finish(figure: Figure) -> None:
    """Add one legend for all panels, and keep every word from being read as mathematics or TeX."""
    entries = {}
    for axes in figure.axes:
        for artist in [*axes.collections, *axes.patches, *axes.lines]:
            if name := artist.get_gid():
                entries[name] = artist
                artist.set_gid(None)
    if entries:
        figure.legend(
            entries.values(),
            [label(name, 40) for name in entries],
            loc="outside lower center",
            ncols=2 if len(entries) == 4 else max(1, int(figure.get_figwidth() / _ENTRY_INCHES)),
            frameon=False,
            fontsize=9,
        )
    ticks = {text for axes in figure.axes for text in _tick_texts(axes)}
    for text in figure.findobj(Text):
        # Tick labels are numbers, which the user's settings may typeset as mathematics.
        if text not in ticks:
            text.set(parse_math=False, usetex=False)


def _tick_texts(axes: Axes) -> list[Text]:
    both = (axes.xaxis, axes.yaxis)
    return [text for axis in both for text in (*axis.get_ticklabels(), axis.get_offset_text())]
