"""Where an outcome is censored."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.protocol import Checks, Overhead
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.design import Setting

_FIELDS = ("censored_below", "censored_above")


def with_points(spec: EstimatorSpec, design: Design) -> Design:
    """Give a design each row's floor and ceiling, and clip its outcome to them.

    Refuse points that censor every row, or none.
    """
    points = np.tile([-np.inf, np.inf], (design.y.size, 1))
    given = [spec.censored_below, spec.censored_above]
    for side, point in enumerate(given if given != [None, None] else _heaps(design)):
        if point is not None:
            points[:, side] = design.numbers.get(_FIELDS[side], point)
    if (points[:, 0] >= points[:, 1]).any():
        message = "censored_below must lie below censored_above, in every row."
        raise InputError("invalid_spec", message, "censored_below")
    y = design.y.clip(*points.T)
    censored = (y == points.T).any(axis=0)
    if censored.all() or not censored.any():
        message = (
            f"{'Every' if censored.all() else 'No'} row is censored: the outcome runs from "
            f"{design.y.min():.10g} to {design.y.max():.10g}. Give the point on the outcome's own "
            "scale, so as a logarithm for log(y), or leave `estimator` out."
        )
        raise InputError("invalid_censoring", message, _FIELDS[given[0] is None])
    return replace(design, y=y, setting=Setting(spec, None, points, list(_FIELDS)))


def _heaps(design: Design) -> list[float | None]:
    """Infer the floor and the ceiling from heaps at the ends of the outcome's range, with a
    warning.
    """
    values, counts = np.unique(design.y, return_counts=True)
    found: list[float | None] = []
    for end, beside, field in zip((0, -1), (1, -2), _FIELDS, strict=True):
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
