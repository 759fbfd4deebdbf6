"""The figure of the reliability page: each design's rejection rate, by its kind and by method."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.level.outcomes import Measured
from quantinfer.reports.canvas import BLUE, GREY, ORANGE

# Higher rates are drawn at this one.
_EDGE = 20


def draw(designs: Sequence[Measured], labels: Sequence[str], path: Path) -> None:
    families = list(dict.fromkeys(design.scenario.family for design in designs))
    figure = Figure((3 + 1.3 * len(labels), 1.3 + 0.22 * len(families)), layout="constrained")
    panels = figure.subplots(1, len(labels), sharey=True, squeeze=False)[0]
    looks = {False: (BLUE, "o", "No doubt raised"), True: (ORANGE, "x", "Warns in most runs")}
    for axes, label in zip(panels, labels, strict=True):
        for warned, (colour, marker, name) in looks.items():
            points = [
                (min(100 * found.worst, _EDGE), families.index(design.scenario.family))
                for design in designs
                if (found := design.size.get(label)) and (found.warned > 0.5) == warned
            ]
            rates, rows = [rate for rate, _ in points], [row for _, row in points]
            axes.plot(rates, rows, marker, color=colour, ms=4, alpha=0.8, clip_on=False, label=name)
        axes.axvline(5, color=GREY, linewidth=1)
        axes.set_title(label, fontsize=10)
        axes.set_xticks([0, 5, 10, _EDGE], ["0", "5", "10", f"{_EDGE}+"], fontsize=8)
        axes.set(xlim=(-1, _EDGE + 2), ylim=(len(families) - 0.5, -0.5))
        axes.grid(axis="y", color="#e5e7eb")
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
    panels[0].set_yticks(range(len(families)), [f.replace("_", " ") for f in families], fontsize=9)
    figure.supxlabel("True hypotheses rejected at the 5% level (%)", fontsize=10)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    figure.savefig(path, dpi=110)
