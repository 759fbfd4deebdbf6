"""The look that all figures share.

It is set on each artist and never in matplotlib's settings, which belong to the user.
"""

import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from quantinfer.api_schemas.errors import InputError
from quantinfer.reports.grid import printable

BLUE, ORANGE, GREY = "#1f5f9e", "#c8500f", "#6b7480"
# Distinct to colour-blind readers; the markers keep them apart in black and white.
_COLOURS = (BLUE, ORANGE, "#00876c", "#a4508b", "#333333", "#b38f00", "#56b4e9")
_MARKERS = "osD^vPX<>"
MOST_PANELS = 12
# More names or markers than this run into each other.
MOST_MARKED = 40
_LABEL_WIDTH = 60


def styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Give each name a colour and a marker."""
    return {
        name: {"color": colour, "marker": marker}
        for name, colour, marker in zip(names, cycle(_COLOURS), cycle(_MARKERS))
    }


def label(text: str, width: int = _LABEL_WIDTH) -> str:
    """Wrap a user's text into at most three lines."""
    return textwrap.fill(printable(text), width, max_lines=3, placeholder="…")


class Sheet:
    """Where a figure is drawn: on a new figure, or on axes that the user has made."""

    def __init__(self, figure: Figure, given: Sequence[Axes] = ()) -> None:
        self.figure, self._given = figure, list(given)
        self.legend_title: str | None = None
        self._axes: list[Axes] = []
        self._theirs = {artist for axes in given for artist in _marks(axes)}

    def panels(
        self,
        titles: Sequence[str],
        *,
        share_y: bool = False,
        across: int | None = None,
        most: int = MOST_PANELS,
    ) -> list[Axes]:
        """Return a panel for each title. A new figure has up to `most`, and `across` in a row."""
        if self._given and len(self._given) < len(titles):
            message = f"This figure has {len(titles)} panels. Give as many axes, or fewer terms."
            raise InputError("invalid_option", message, "ax")
        self._axes = self._given[: len(titles)] or self._new_panels(
            len(titles), share_y, across, most
        )
        width = _LABEL_WIDTH if len(titles) == 1 and not self._given else 32
        for axes, title in zip(self._axes, titles, strict=False):
            axes.set_title(label(title, width), loc="left", fontsize=11)
        return self._axes

    def _new_panels(self, wanted: int, share_y: bool, across: int | None, most: int) -> list[Axes]:
        figure, count = self.figure, min(wanted, most)
        across = min(count, across or (2 if count == 4 else 3))
        down = math.ceil(count / across)
        figure.set_size_inches((6.4, 4.0) if count == 1 else (3.2 * across, 2.5 * down + 0.7))
        figure.set_layout_engine("constrained")
        made: list[Axes] = []
        for place in range(1, count + 1):
            shared = made[0] if share_y and made else None
            axes = figure.add_subplot(down, across, place, sharey=shared)
            axes.spines[["top", "right"]].set_visible(False)
            axes.spines[["left", "bottom"]].set_color(GREY)
            axes.tick_params(color=GREY, labelsize=9)
            axes.grid(axis="y", color="#e6e9ed", linewidth=0.7)
            axes.set_axisbelow(True)
            made.append(axes)
        if wanted > count:
            figure.suptitle(f"The first {count} of {wanted:,} panels", fontsize=10, color=GREY)
        return made

    def resize(self, width: float | None = None, height: float | None = None) -> None:
        if not self._given:
            figure = self.figure
            figure.set_size_inches(width or figure.get_figwidth(), height or figure.get_figheight())

    def finish(self) -> None:
        """Add one legend for all panels, and keep words from being read as mathematics or TeX."""
        entries = {}
        for artist in (artist for axes in self._axes for artist in _marks(axes)):
            if artist not in self._theirs and (name := artist.get_gid()):
                entries[name] = artist
                artist.set_gid(None)
        texts = [text for axes in self._axes for text in _words(axes)]
        if entries:
            names = [label(name, 40) for name in entries]
            look: dict[str, Any] = {"frameon": False, "fontsize": 9, "title_fontsize": 9}
            if not self._given:
                widest = max(len(line) for name in names for line in name.splitlines() or [""])
                fitting = max(1, int(self.figure.get_figwidth() / (0.6 + widest / 15)))
                look["ncols"] = math.ceil(len(names) / math.ceil(len(names) / fitting))
                look["loc"] = "outside lower center"
            home = self._axes[0] if self._given else self.figure
            legend = home.legend(list(entries.values()), names, title=self.legend_title, **look)
            texts += legend.findobj(Text)
        for text in texts:
            text.set(parse_math=False, usetex=False)


def name_ticks(axes: Axes, names: Sequence[str], axis: str = "x") -> None:
    ticks = axes.xaxis if axis == "x" else axes.yaxis
    texts = [label(name, 28) for name in names]
    ticks.set_ticks(range(len(names)), texts, parse_math=False, usetex=False)


def _marks(axes: Axes) -> list[Artist]:
    return [*axes.collections, *axes.patches, *axes.lines]


def _words(axes: Axes) -> list[Text]:
    """Tick labels are left out: they are numbers, which the user's settings may typeset."""
    titles = [child for child in axes.get_children() if isinstance(child, Text)]
    own = [text for text in titles if text not in axes.texts]
    return [*own, axes.xaxis.label, axes.yaxis.label]
