"""Where an outcome is censored."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import CENSORING_FIELDS, EstimatorSpec
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.protocol import Checks, Overhead
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.design import Setting

# A point and an outcome that should be equal may differ by these shares of the point, from single
# precision to three digits, but by no more than this share of the outcome's spread.
_ROUNDINGS, _FURTHEST = (1e-6, 1e-5, 1e-4, 1e-3), 0.02
# Rows are piled up within a distance if they outnumber those in nine times the room by so many.
_FEWEST_PILED = 3


def with_points(spec: EstimatorSpec, design: Design) -> Design:
    """Give a design each row's floor and ceiling, and clip its outcome to them.

    Refuse points that censor every row, or none.
    """
    points = np.tile([-np.inf, np.inf], (design.y.size, 1))
    given = [spec.censored_below, spec.censored_above]
    for side, point in enumerate(given if given != [None, None] else _heaps(design)):
        if point is not None:
            points[:, side] = design.numbers.get(CENSORING_FIELDS[side], point)
    if (points[:, 0] >= points[:, 1]).any():
        message = "censored_below must lie below censored_above, in every row."
        raise InputError("invalid_spec", message, "censored_below")
    y = design.y.clip(*points.T)
    for side, field in enumerate(CENSORING_FIELDS):
        if given[side] is not None and (near := _rounded_off(y, points[:, side])).any():
            message = (
                f"{near.sum():,} rows fall short of `{field}` by at most "
                f"{np.abs(y - points[:, side])[near].max():.2g}, as if by rounding, "
                "and were taken as censored."
            )
            design.warnings.append(Notice(code="censoring_point_assumed", message=message))
            y = np.where(near, points[:, side], y)
    censored = (y == points.T).any(axis=0)
    if censored.all() or not censored.any():
        message = (
            f"{'Every' if censored.all() else 'No'} row is censored: the outcome runs from "
            f"{design.y.min():.10g} to {design.y.max():.10g}. Give the point on the outcome's own "
            "scale, such as log(4000) for log(y), or leave `estimator` out."
        )
        raise InputError("invalid_censoring", message, CENSORING_FIELDS[given[0] is None])
    return replace(design, y=y, setting=Setting(spec, None, points, list(CENSORING_FIELDS)))


def _rounded_off(y: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Mark the rows that are piled up just short of their points, (n,) each.

    A smooth density would put nine times as many rows between one and ten times the distance.
    """
    gaps, furthest = np.abs(y - points), _FURTHEST * np.abs(y - y.mean()).mean()
    found, most = np.zeros(y.size, bool), 0
    for share in _ROUNDINGS:
        reach = np.minimum(share * np.abs(points), furthest)
        near = (gaps > 0) & (gaps <= reach)
        excess = near.sum() - np.count_nonzero((gaps > reach) & (gaps <= 10 * reach))
        if excess >= most + _FEWEST_PILED:
            found, most = near, excess
    return found


def _heaps(design: Design) -> list[float | None]:
    """Infer the floor and the ceiling from heaps at the ends of the outcome's range, with a
    warning.
    """
    values, counts = np.unique(design.y, return_counts=True)
    found: list[float | None] = []
    for end, beside, field in zip((0, -1), (1, -2), CENSORING_FIELDS, strict=True):
        least = max(
            rules.CENSORING_HEAP_SHARE * design.y.size,
            rules.CENSORING_HEAP_RATIO * counts[beside % counts.size],
        )
        found.append(float(values[end]) if counts[end] >= least else None)
        if found[-1] is not None:
            message = (
                f"{counts[end]:,} rows share the outcome's {'highest' if end else 'lowest'} value, "
                f"{values[end]:.10g}, which was taken as `{field}`. Give it to be sure."
            )
            design.warnings.append(Notice(code="censoring_point_assumed", message=message))
    if found == [None, None]:
        message = (
            "The estimator censored needs `censored_below` or `censored_above`: the outcome is not "
            "heaped at either end of its range."
        )
        raise InputError("invalid_censoring", message, "censored_below")
    return found


CHECKS = Checks(with_points, Overhead(job=4e-3, quantile=2e-3, cells=1.5))
