"""Power curves, the minimum detectable effect and size-adjusted power."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.simulation import cell_key

Row = dict[str, Any]


def power_curves(
    rejections: list[Row], varied: list[str], axis: str, power: float
) -> tuple[list[Row], list[Notice]]:
    """Return a curve for each method's first test and each setting of the other parameters."""
    curves: list[Row] = []
    fixed = [*(name for name in varied if name != axis), "label", "test", "quantile"]
    for setting, rows in grouped([row for row in rejections if row["primary"]], fixed):
        if len(rows) < 2:
            continue
        rows.sort(key=lambda row: row[axis])
        effect, std_error = _detectable(rows, axis, power)
        curves.append(
            {**setting, "parameter": axis}
            | {"values": [row[axis] for row in rows]}
            | {"rates": [row["rate"] for row in rows]}
            | {"std_errors": [row["std_error"] for row in rows], "power": power}
            | {"minimum_detectable_effect": effect, "std_error": std_error}
        )
    missing = [curve["label"] for curve in curves if curve["minimum_detectable_effect"] is None]
    if not missing:
        return curves, []
    message = (
        f"The power of {', '.join(dict.fromkeys(missing))} does not cross {power:g} between "
        f"two values of {axis}, so there is no minimum detectable effect. Widen the grid."
    )
    return curves, [Notice(code="power_not_reached", message=message)]


def grouped(rows: list[Row], fixed: list[str]) -> list[tuple[Row, list[Row]]]:
    """Return each setting of the columns `fixed`, with its rows."""
    groups: dict[tuple[Any, ...], tuple[Row, list[Row]]] = {}
    for row in rows:
        setting = {name: row[name] for name in fixed}
        groups.setdefault(cell_key(setting), (setting, []))[1].append(row)
    return list(groups.values())


def size_adjusted(null: np.ndarray, other: np.ndarray, alpha: float) -> tuple[float, float]:
    """Return the power at the critical p-value whose size is `alpha`, and its standard error.

    `null` and `other` count the p-values of two cells at the same ascending levels. A p-value
    at the critical level rejects with the chance that makes the size exact. The variance is
    π(1 − π)/R + s² α(1 − α)/R₀, where s is the slope of power in size. The second term, for the
    estimated critical value, is read off the power at sizes two standard errors from `alpha`.
    Cells that share their random numbers err together, which makes the true error smaller.
    """

    def power_at(size: float) -> float:
        """Return the power of the randomised test that has exactly this size in the null cell."""
        wanted = round(size * null.sum(), 9)
        if wanted <= 0:
            return float(other[: np.flatnonzero(null)[0]].sum() / other.sum())
        level = int(np.searchsorted(null.cumsum(), wanted))
        chance = (wanted - null[:level].sum()) / null[level]
        return float((other[:level].sum() + chance * other[level]) / other.sum())

    rate, error = power_at(alpha), math.sqrt(alpha * (1 - alpha) / null.sum())
    lower, upper = max(alpha - 2 * error, 0.0), min(alpha + 2 * error, 1.0)
    slope = (power_at(upper) - power_at(lower)) / (upper - lower)
    return rate, math.sqrt(rate * (1 - rate) / other.sum() + (slope * error) ** 2)


def _detectable(rows: list[Row], axis: str, power: float) -> tuple[float | None, float | None]:
    """Interpolate the crossing nearest to zero, where power rises with the size of the effect."""
    upward = [row for row in rows if row[axis] >= 0]
    downward = [row for row in reversed(rows) if row[axis] <= 0]
    crossings = []
    for side in (upward, downward):
        for near, far in pairwise(side):
            if near["rate"] >= power:
                break
            if far["rate"] >= power:
                rise, run = far["rate"] - near["rate"], far[axis] - near[axis]
                share = (power - near["rate"]) / rise
                # Cells share their random numbers, so the errors of two rates do not average out:
                # adding them is the bound that holds whatever their correlation.
                error = (1 - share) * near["std_error"] + share * far["std_error"]
                crossings.append((near[axis] + share * run, abs(run) * error / rise))
                break
    return min(crossings, key=lambda crossing: abs(crossing[0]), default=(None, None))
