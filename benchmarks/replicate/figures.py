"""The published figures, and whether a simulated rate agrees with one."""

import csv
import json
import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
STUDIES = ROOT / "examples" / "studies"
# Two Monte Carlo figures agree within this many standard errors of their difference.
TOLERANCE = 3


class Figure(NamedTuple):
    """`measure` is a test's name or `joint_band`. `relation` is = or the bound that is claimed."""

    study: str
    cell: str
    label: str
    measure: str
    relation: str
    published: float | None
    default_replications: int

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
            Figure._make([*texts, float(value) if value else None, int(default or 0)])
            for *texts, value, default in list(csv.reader(file))[1:]
        ]


@cache
def study(name: str) -> dict[str, Any]:
    return json.loads((STUDIES / f"{name}.json").read_text(encoding="utf-8"))


def needs_star(name: str) -> bool:
    return study(name)["process"]["name"] == "placebo_assignment"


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
