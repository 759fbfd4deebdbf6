"""The published figures, and whether a simulated rate agrees with one."""

import csv
import hashlib
import json
import math
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
STUDIES = ROOT / "examples" / "studies"
# Two Monte Carlo figures agree within this many standard errors of their difference.
TOLERANCE = 3
# A default run takes this many of each table's figures, and as many of its bounds.
SAMPLED = 6


class Figure(NamedTuple):
    """`measure` is a test's name or `joint_band`. `relation` is = or the bound that is claimed."""

    study: str
    cell: str
    label: str
    measure: str
    relation: str
    published: float | None

    @property
    def is_bound(self) -> bool:
        return self.relation in ("<=", ">=")

    def parameters(self) -> dict[str, Any]:
        pairs = (setting.split("=") for setting in self.cell.split())
        return {name: json.loads(text) if text[0].isdigit() else text for name, text in pairs}


class Rate(NamedTuple):
    value: float
    std_error: float
    replications: int
    failed: int


def published_figures() -> list[Figure]:
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        return [
            Figure._make([*texts, float(value) if value else None])
            for *texts, value in list(csv.reader(file))[1:]
        ]


def sampled(figures: list[Figure]) -> list[Figure]:
    """Choose the default figures by the hashes of their names, which know nothing of any rate."""
    taken: Counter[tuple[str, bool]] = Counter()
    chosen = set()
    for figure in sorted(figures, key=_hash_of_name):
        kind = figure.study, figure.is_bound
        if figure.relation and taken[kind] < SAMPLED:
            taken[kind] += 1
            chosen.add(figure)
    return [figure for figure in figures if figure in chosen]


def _hash_of_name(figure: Figure) -> str:
    name = ",".join([figure.study, figure.cell, figure.label, figure.measure])
    return hashlib.sha256(name.encode()).hexdigest()


@cache
def study(name: str) -> dict[str, Any]:
    return json.loads((STUDIES / f"{name}.json").read_text(encoding="utf-8"))


def needs_star(name: str) -> bool:
    return study(name)["process"].get("outcome") == "pscore"


def data_file(name: str, star: Path) -> Path | None:
    """Return the file on which a study assigns its placebos, if it has one."""
    if study(name)["process"]["name"] != "placebo_assignment":
        return None
    return star if needs_star(name) else ROOT / "examples" / "cps_states.csv"


def narrowed(figure: Figure, replications: int) -> dict[str, Any]:
    """Return the study of one cell and method. It repeats the whole study's first replications."""
    whole = study(figure.study)
    method = whole["methods"][whole["labels"].index(figure.label)]
    part = {"grid": [figure.parameters()], "methods": [method], "labels": [figure.label]}
    return whole | part | {"replications": replications}


def measured(figure: Figure, details: dict[str, Any]) -> Rate:
    failed = sum(row["count"] for row in details["failures"])
    if figure.measure == "joint_band":
        (row,) = (row for row in details["bands"] if row["term"] is None)
        return Rate(row["coverage"], row["coverage_std_error"], row["replications"], failed)
    row = next(row for row in details["rejections"] if row["test"] == figure.measure)
    return Rate(row["rate"], row["std_error"], row["replications"], failed)


def discrepancy(figure: Figure, rate: Rate) -> float | None:
    """Return ours less the published figure, in standard errors of that difference."""
    if figure.published is None:
        return None
    claimed = figure.published
    if figure.relation == "=":
        return difference(rate, Rate(claimed, 0.0, study(figure.study)["replications"], 0))
    variance = claimed * (1 - claimed) / rate.replications
    return (rate.value - claimed) / math.sqrt(variance) if variance else 0.0


def difference(first: Rate, second: Rate) -> float:
    """Return the first rate less the second, in standard errors of that difference."""
    m, n = first.replications, second.replications
    pooled = (first.value * m + second.value * n) / (m + n)
    variance = pooled * (1 - pooled) * (1 / m + 1 / n)
    return (first.value - second.value) / math.sqrt(variance) if variance else 0.0


def agrees(figure: Figure, rate: Rate) -> bool | None:
    z = discrepancy(figure, rate)
    return None if z is None else {"=": abs(z), "<=": z, ">=": -z}[figure.relation] <= TOLERANCE
