"""A panel's units, their length, and its halves in time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.messages import count, listing, quote
from quantinfer.engine.estimators.partialling import Partialled, effect_sets
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.formula.dimensions import is_nested

# Two rows of a unit lie equally far from their mean, and so say nothing of a scale.
_FEWEST_PERIODS = {"quantile_regression": 4, "moments": 6}
# A bias of this many standard errors makes a 95% interval miss in 7.4% of samples.
_TOLERATED = 0.45
# Sizes of the bias in large simulated panels of 4 to 20 periods, with normal, exponential and
# autoregressive errors: with no jackknife, with it for moments, and with it for an ordinary fit
# whose effects rest on their units' extreme rows. Skewed errors bias the median too.
_FIRST_ORDER, _SECOND_ORDER, _AT_EXTREME, _AT_MEDIAN = 1.6, 4.0, 0.3, 0.5


class Half(NamedTuple):
    rows: np.ndarray
    design: Design  # of full rank, with the same reported terms


def halves(design: Design) -> list[Half]:
    """Cut each unit's periods in two. An odd one in the middle goes to each side in turn."""
    ranks, lengths = _places(design)
    marks = [ranks < lengths // 2, *[ranks < (lengths + 1) // 2] * bool((lengths % 2).any())]
    return [_half(design, np.flatnonzero(side)) for mark in marks for side in (mark, ~mark)]


def check_length(spec: EstimatorSpec, design: Design) -> list[Notice]:
    """Refuse a panel that is too short for the estimator, and warn of one that biases it.

    Small fixed effects flatten the curve of a slope, so the bias grows with the term's effect on
    the spread, and a flat curve has none.
    """
    if spec.jackknifed:
        _require_halves(spec, design)
    elif design.groups is not None and np.bincount(design.groups).max() < 3:
        message = (
            "No fixed effect has three rows, so the estimator moments cannot tell how the spread "
            "varies. Choose quantile_regression, or use coarser effects."
        )
        raise InputError("short_panel", message, "formula")
    sets, columns = effect_sets(design, [])
    if not sets or not columns:
        return []
    bias, rows, halved = max(_bias(spec, design, codes) for codes in sets)
    biased = bias * _spread_statistics(design, Partialled(design, sets, columns)) > _TOLERATED
    if not biased.any():
        return []
    if not spec.jackknifed and rows >= _FEWEST_PERIODS["moments"]:
        remedy = "Give `time` for the split-panel jackknife."
    elif halved and spec.estimator == "quantile_regression" and spec.quantiles != [0.5]:
        remedy = "Use quantiles nearer the median."
    else:
        remedy = "The median of quantile_regression is the least biased."
    flat = not np.ptp(getattr(spec, "null", 0.0))
    message = (
        f"With about {rows:.0f} rows for each fixed effect, the estimates of "
        f"{listing([design.terms[j] for j in np.compress(biased, columns)])} may be so biased"
        f"{', even after the jackknife,' * halved} that their intervals miss: the bias grows with "
        f"a term's effect on the outcome's spread. "
        f"{'A test of no effect at all, or of a constant one, is valid. ' * flat}{remedy}"
    )
    return [Notice(code="short_panel", message=message, level_holds=flat)]


def _require_halves(spec: EstimatorSpec, design: Design) -> None:
    periods, fewest = int(np.median(_places(design)[1])), _FEWEST_PERIODS[spec.estimator]
    if periods < fewest:
        message = (
            f"A typical unit has {count(periods, 'period')}, and the split-panel jackknife of "
            f"{spec.estimator} needs {fewest}. Leave `time` out."
        )
        raise InputError("short_panel", message, "time")
    halves(design)


def _bias(spec: EstimatorSpec, design: Design, codes: np.ndarray) -> tuple[float, float, bool]:
    """Gauge the bias from one set of effects, in standard errors for each t of the spread.

    Return too the rows of an effect, and whether the jackknife halves them, as it does not those
    of the periods' own effects.
    """
    rows = codes.size / (int(codes.max()) + 1)
    tail = min(min(spec.quantiles), 1 - max(spec.quantiles))
    reach = max(-float(ndtri(tail)), _AT_MEDIAN)
    if not spec.jackknifed or is_nested(codes, _periods(design)):
        return _FIRST_ORDER * reach / rows, rows, False
    if spec.estimator == "moments":
        return _SECOND_ORDER * reach / rows**2, rows, True
    return _AT_EXTREME / max(rows * tail, 1) ** 2, rows, True


def _spread_statistics(design: Design, partialled: Partialled) -> np.ndarray:
    """Return each term's absolute t in the regression of the residuals' sizes."""
    sizes = np.abs(partialled.residuals(design.y))
    directions = partialled.influence() * partialled.weights
    scores = partialled.sums(directions * partialled.residuals(sizes))
    errors = np.linalg.norm(scores, axis=1)
    return np.abs(directions @ sizes) / np.where(errors > 0, errors, np.inf)


def _periods(design: Design) -> np.ndarray:
    return np.unique(design.numbers["time"], return_inverse=True)[1]


def _places(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank of each row's period among its unit's, and the number of those."""
    periods = _periods(design)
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
