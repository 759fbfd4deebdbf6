"""A panel's units, their length, and its halves in time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.formula.dimensions import is_nested

# Two rows of a unit lie equally far from their mean, and so say nothing of a scale.
_FEWEST_PERIODS = {"quantile_regression": 4, "moments": 6}
# The bias matters when the units outnumber their rows by this much.
_UNITS_PER_ROW = 10
# The jackknife leaves a bias that matters when the units outnumber the cube of their rows by this.
_UNITS_PER_CUBE = 1.0


class Half(NamedTuple):
    rows: np.ndarray
    design: Design  # of full rank, with the same reported terms


def halves(design: Design) -> list[Half]:
    """Cut each unit's periods in two. An odd one in the middle goes to each side in turn."""
    ranks, lengths = _places(design)
    marks = [ranks < lengths // 2, *[ranks < (lengths + 1) // 2] * bool((lengths % 2).any())]
    return [_half(design, np.flatnonzero(side)) for mark in marks for side in (mark, ~mark)]


def check_length(spec: EstimatorSpec, design: Design) -> list[Notice]:
    """Warn of a panel so short that fixed effects bias the slopes, even after a jackknife."""
    if spec.jackknifed:
        return _check_halves(spec, design)
    if design.groups is None:
        return []
    rows = design.y.size / design.n_groups
    if np.bincount(design.groups).max() < 3:
        message = (
            "No fixed effect has three rows, so the estimator moments cannot tell how the spread "
            "varies. Choose quantile_regression, or use coarser effects."
        )
        raise InputError("short_panel", message, "formula")
    if design.n_groups < _UNITS_PER_ROW * rows:
        return []
    message = (
        f"There are {design.n_groups:,} fixed effects of about {rows:.0f} rows each, which biases "
        "the slopes toward their mean over the quantiles by more than their standard errors allow. "
        "Give `time` for the split-panel jackknife."
    )
    return [Notice(code="short_panel", message=message)]


def _check_halves(spec: EstimatorSpec, design: Design) -> list[Notice]:
    periods, fewest = float(np.median(_places(design)[1])), _FEWEST_PERIODS[spec.estimator]
    if periods < fewest:
        message = (
            f"A typical unit has {periods:.0f} period{'s' * (periods != 1)}, and the split-panel "
            f"jackknife of {spec.estimator} needs {fewest}. Leave `time` out."
        )
        raise InputError("short_panel", message, "time")
    halves(design)
    if design.n_groups < _UNITS_PER_CUBE * periods**3:
        return []
    message = (
        f"With {design.n_groups:,} units of about {periods:.0f} periods, the jackknife leaves a "
        "bias at the outer quantiles that the standard errors do not allow for. Use the median."
    )
    return [Notice(code="short_panel", message=message)]


def _places(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank of each row's period among its unit's, and the number of those."""
    periods = np.unique(design.numbers["time"], return_inverse=True)[1]
    # The units are the finest fixed effect that is followed over time.
    spanning = [codes for codes in design.effects if not is_nested(codes, periods)]
    if not spanning:
        message = (
            "`time` asks for the split-panel jackknife, which needs fixed effects of units that "
            "are seen in several periods, as in y ~ d | unit. Add them, or leave `time` out."
            ' For blocks of a time series, use subsampling with sampling "blocks".'
        )
        raise InputError("invalid_spec", message, "time")
    units, width = max(spanning, key=np.max).astype(np.int64), int(periods.max()) + 1
    cells, places = np.unique(units * width + periods, return_inverse=True)
    lengths = np.bincount(cells // width)
    return places - (np.cumsum(lengths) - lengths)[units], lengths[units]


def _half(design: Design, rows: np.ndarray) -> Half:
    own, shown = design.take(rows), design.n_reported
    order = [*range(shown, len(design.terms)), *range(shown)]
    idle = sorted(redundant_columns(own.x, order, own.groups, True))
    if idle and idle[0] < shown:
        message = (
            f"The split-panel jackknife fits each half of the periods alone, and one half cannot "
            f"estimate {quote(design.terms[idle[0]])}. Write period effects after |, remove the "
            "term, or leave `time` out."
        )
        raise InputError("unidentified_target", message, "time")
    terms = [term for j, term in enumerate(own.terms) if j not in idle]
    return Half(rows, replace(own, x=np.delete(own.x, idle, axis=1), terms=terms))
