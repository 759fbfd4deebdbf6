"""Fills in page.md, which becomes the catalogue's part of docs/evidence/reliability.md."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median
from string import Template

from benchmarks.level import checks, estimators
from benchmarks.level.catalogue import ADVISED, EFFECT, ROOT
from benchmarks.level.outcomes import ADVISED_RATE, SILENT_RATE, Measured, beyond, losses
from quantinfer.api_schemas.specs import METHODS

_PAGE = ROOT / "docs" / "evidence" / "reliability.md"
# The page's parts begin with these, in this order. Each is written by a command of its own.
_PARTS = ("# Reliability", "## Event studies", "## Decompositions", "## The catalogue")


def rewrite_page(before_catalogue: str | None = None, catalogue: str | None = None) -> None:
    """Replace the first or the last part of the reliability page, and keep the others."""
    for text in filter(None, [before_catalogue, catalogue]):
        rewrite_section(text)


def rewrite_section(text: str) -> None:
    """Replace the part of the reliability page that has the same heading as `text`."""
    starts = "|".join(map(re.escape, _PARTS))
    old = re.split(rf"(?m)^(?=(?:{starts})$)", _PAGE.read_text(encoding="utf-8"))
    parts = {each.partition("\n")[0]: each.rstrip() for each in [*old, text]}
    ordered = (parts[heading] for heading in _PARTS if heading in parts)
    _PAGE.write_text("\n\n".join(ordered) + "\n", encoding="utf-8")


def labels(designs: Sequence[Measured]) -> list[str]:
    return [label for label in (ADVISED, *METHODS) if any(label in each.size for each in designs)]


def page(
    designs: Sequence[Measured],
    checked: Sequence[checks.Row],
    estimated: Sequence[estimators.Measured],
    replications: int,
    seconds: float,
) -> str:
    chosen = Counter(each.advised_method for each in designs if each.advised_method)
    missed = [[each.scenario.name, label, what] for each, label, what in losses(designs)]
    missed += [[row.design, row.method, "its check is off"] for row in checked if not row.agrees]
    missed += [
        [each.scenario.name, each.label, what] for each, what in estimators.losses(estimated)
    ]
    without = [f"- {each.scenario.name}" for each in designs if not each.advised_method]
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        release=version("quantinfer"),
        designs=len(designs),
        replications=f"{replications:,}",
        minutes=f"{seconds / 60:.0f}",
        effect=EFFECT,
        check_effect=checks.EFFECT,
        datasets=checks.DATASETS,
        chosen=", ".join(f"`{method}` in {count}" for method, count in chosen.most_common()),
        methods=_methods(designs),
        without="\n".join(without) or "None.",
        power=_power(designs),
        estimators=_estimators(estimated),
        checks=table(
            ["Design", "Method", "True rate", "Check", "Check, with an effect"],
            ([*row[:2], *(f"{rate:.1%}" for rate in row[2:])] for row in checked),
        ),
        losses=table(["Design", "Method", "Finding"], missed) if missed else "None.",
    )


def _methods(designs: Sequence[Measured]) -> str:
    rows = []
    for label in labels(designs):
        found = [each.size[label] for each in designs if label in each.size]
        quiet = [each for each in found if each.warned <= 0.5]
        rates = [each.worst for each in quiet]
        failing = [each for each in found if beyond(each.worst, SILENT_RATE, each.runs)]
        rows.append(
            [
                "As advised" if label == ADVISED else f"`{label}`",
                len(found),
                len(quiet),
                f"{median(rates):.1%}",
                f"{max(rates):.1%}",
                sum(beyond(each.worst, ADVISED_RATE, each.runs) for each in quiet),
                len(failing),
                f"{min(each.warned for each in failing):.0%}" if failing else "",
            ]
        )
    header = ["Test", "Designs", "With no doubt", "Their median rate", "Their highest"]
    header += [f"Of those, over {ADVISED_RATE:.1%}", f"Designs over {SILENT_RATE:.0%}"]
    return table([*header, "Their least share of runs with a warning"], rows)


def _power(designs: Sequence[Measured]) -> str:
    rows = []
    for label in labels(designs):
        sound = [each for each in designs if label in each.power]
        if sound:
            ours, paper = (sum(each.power[label][k].first for each in sound) for k in (0, 1))
            noted = max(each.size[label].noted for each in sound)
            shares = ours / len(sound), paper / len(sound), noted
            rows.append([f"`{label}`", len(sound), *(f"{share:.1%}" for share in shares)])
    header = ["Method", "Designs", "Mean power", "As published", "Most runs with any warning"]
    return table(header, rows)


def _estimators(measured: Sequence[estimators.Measured]) -> str:
    rows = []
    for each in measured:
        size, coverage = each.runs.get("size"), each.runs.get("coverage")
        misses = coverage.errors if coverage else {}
        cells = [_share(size and size.worst), _share(size and size.rates.warned, 0)]
        cells += [_share(misses.get("pointwise")), _share(misses.get("band"))]
        cells += [_share(coverage and coverage.rates.warned, 0)]
        rows.append([f"`{each.estimator}`", each.design, each.label, *cells])
    header = ["Estimator", "Design", "Method", "Size", "Warned", "Interval misses", "Band misses"]
    return table([*header, "Warned, with the effect"], rows)


def _share(share: float | None, digits: int = 1) -> str:
    return "" if share is None else f"{share:.{digits}%}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
