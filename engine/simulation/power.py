"""Power curves and the minimum detectable effect, from a study's rejection rates."""

from itertools import pairwise
from typing import Any

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.simulation import SimulationSpec

Row = dict[str, Any]


def power_curves(spec: SimulationSpec, rejections: list[Row]) -> tuple[list[Row], list[Notice]]:
    """Return a curve for each method's first test and each setting of the other parameters."""
    axis = spec.power_parameter or "effect"
    varied = spec.parameters()[0]
    if axis not in varied:
        return [], []
    fixed = [*(name for name in varied if name != axis), "label", "test", "quantile"]
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rejections:
        if row["primary"]:
            groups.setdefault(tuple(row[name] for name in fixed), []).append(row)

    curves: list[Row] = []
    for setting, rows in groups.items():
        if len(rows) < 2:
            continue
        rows.sort(key=lambda row: row[axis])
        effect, std_error = _detectable(rows, axis, spec.power)
        curves.append(
            {**dict(zip(fixed, setting, strict=True)), "parameter": axis}
            | {"values": [row[axis] for row in rows]}
            | {"rates": [row["rate"] for row in rows]}
            | {"std_errors": [row["std_error"] for row in rows], "power": spec.power}
            | {"minimum_detectable_effect": effect, "std_error": std_error}
        )
    missing = [curve["label"] for curve in curves if curve["minimum_detectable_effect"] is None]
    if not missing:
        return curves, []
    message = (
        f"The power of {', '.join(dict.fromkeys(missing))} does not cross {spec.power:g} between "
        f"two values of {axis}, so there is no minimum detectable effect. Widen the grid."
    )
    return curves, [Notice(code="power_not_reached", message=message)]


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
