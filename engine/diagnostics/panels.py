"""A panel's units and their length, its halves in time, and the bias that a short one has."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import ESTIMATORS
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.messages import count, listing, quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.diagnosis import Diagnosis
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.stats.partialling import Partialled, effect_sets

# Sizes of the bias in large simulated panels of 4 to 20 periods, with normal, exponential and
# autoregressive errors: with no jackknife, with it for moments, and with it for an ordinary fit
# whose effects rest on their units' extreme rows. Skewed errors bias the median too.
_FIRST_ORDER, _SECOND_ORDER, _AT_EXTREME, _BY_SKEW = rules.FLATTENING, 8.0, 0.55, 1.5


class Half(NamedTuple):
    """The earlier or the later half of each unit's periods."""

    rows: np.ndarray
    design: Design  # of full rank, with the same reported terms


class _Bias(NamedTuple):
    """The bias that one set of fixed effects causes."""

    sizes: np.ndarray  # by quantile, for each unit of a term's effect on the spread
    rows: float  # of a fixed effect
    halved: bool  # by the jackknife, as the rows of the periods' own effects are not


def halves(design: Design) -> list[Half]:
    """Split each unit's periods into an earlier and a later half, for the split-panel jackknife.

    An odd period in the middle goes to each side in turn, which makes four halves.
    """
    ranks, lengths = _places(design)
    marks = [ranks < lengths // 2]
    if (lengths % 2).any():
        marks.append(ranks < (lengths + 1) // 2)
    sides = (side for mark in marks for side in ((mark, "earlier"), (~mark, "later")))
    return [_half(design, np.flatnonzero(rows), name) for rows, name in sides]


def shares_of(design: Design, cut: Sequence[Half], factors: np.ndarray) -> np.ndarray:
    """Return each half's share (H, ...) of the total weight, under weight factors (..., n)."""
    weights = factors if design.weights is None else factors * design.weights
    masses = np.array([weights[..., half.rows].sum(axis=-1) for half in cut])
    return masses / np.maximum(masses.sum(axis=0), np.finfo(float).tiny)


def check_length(spec: EstimatorSpec, design: Design) -> list[Notice]:
    """Refuse a panel that is too short for the estimator, and warn of one that biases it.

    Small fixed effects flatten the curve of a slope, so the bias grows with the term's effect on
    the spread, and a flat curve has none.
    """
    if spec.jackknifed:
        _require_halves(spec, design)

    sets, columns = effect_sets(design, [])
    if not sets or not columns:
        return []
    stretches, skew = _stretches(spec, design, Partialled(design, sets, columns))
    found = (_bias(spec, design, codes, skew) for codes in sets)
    sizes, rows, halved = max(found, key=lambda bias: bias.sizes.max())
    biased = (sizes * stretches > rules.PANEL_BIAS).any(axis=1)
    if not biased.any():
        return []
    if not spec.jackknifed and rows >= max(
        each.jackknife_periods or 0 for each in ESTIMATORS.values()
    ):
        remedy = "Give `time` for the split-panel jackknife."
    elif halved and not spec.traits.fits_scale and spec.quantiles != [0.5]:
        remedy = "Use quantiles nearer the median."
    else:
        remedy = "The median of quantile_regression is the least biased."
    flat = not np.ptp(spec.null_effect or 0.0)
    message = (
        f"With about {rows:.0f} rows for each fixed effect, the estimates of "
        f"{listing([design.terms[j] for j in np.compress(biased, columns)])} may be so biased"
        f"{', even after the jackknife,' if halved else ''} that their intervals miss: the bias "
        "grows with a term's effect on the outcome's spread. "
        f"{'A test of no effect at all, or of a constant one, is valid. ' if flat else ''}{remedy}"
    )
    return [Notice(code="short_panel", message=message, level_holds=flat)]


def _require_halves(spec: EstimatorSpec, design: Design) -> None:
    """Refuse a panel with too few periods for the jackknife, or whose halves cannot be fitted."""
    periods, fewest = int(np.median(_places(design)[1])), spec.traits.jackknife_periods or 0
    if periods < fewest:
        message = (
            f"A typical unit has {count(periods, 'period')}, and the split-panel jackknife of "
            f"{spec.estimator} needs {fewest}. Leave `time` out."
        )
        raise InputError("short_panel", message, "time")
    halves(design)


def _bias(spec: EstimatorSpec, design: Design, codes: np.ndarray, skew: float) -> _Bias:
    """Estimate the incidental-parameter bias that one set of fixed effects causes, by quantile."""
    rows, quantiles = codes.size / (int(codes.max()) + 1), np.array(spec.quantiles)
    reach = np.abs(ndtri(quantiles))
    if not spec.jackknifed or is_nested(codes, _periods(design)):
        return _Bias(_FIRST_ORDER * (reach + _BY_SKEW * skew) / max(rows - 1, 1), rows, False)
    if spec.traits.fits_scale:
        return _Bias(_SECOND_ORDER * reach / rows**2, rows, True)
    beyond = rows * np.minimum(quantiles, 1 - quantiles)
    return _Bias(_AT_EXTREME / np.maximum(beyond, 1) ** 2, rows, True)


def _stretches(
    spec: EstimatorSpec, design: Design, partialled: Partialled
) -> tuple[np.ndarray, float]:
    """Return each term's effect on the outcome's spread, in standard errors of its slope, (p, T).

    Those are the errors of `moments`, or of least squares in place of an ordinary fit's. Return too
    a measure of skew: the residuals' median over their mean size.
    """
    residuals, directions = partialled.residuals(design.y), partialled.influence()
    sizes, directions = np.abs(residuals), directions * partialled.weights
    location, scale = (
        partialled.sums(directions * each) for each in (residuals, partialled.residuals(sizes))
    )
    median, *errors = np.quantile(residuals, [0.5, *spec.quantiles]) / (sizes.mean() or 1)
    errors = errors if spec.traits.fits_scale else [0.0]
    noise = np.array([np.linalg.norm(location + error * scale, axis=1) for error in errors]).T
    return np.abs(directions @ sizes)[:, None] / np.where(noise > 0, noise, np.inf), abs(median)


def _periods(design: Design) -> np.ndarray:
    """Return the rank of each row's period among all the periods."""
    return np.unique(design.numbers["time"], return_inverse=True)[1]


def _places(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank of each row's period within its unit, and the number of periods that unit
    has.
    """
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


def _half(design: Design, rows: np.ndarray, name: str) -> Half:
    """Return the design of one half, less the dummies that it cannot identify. Refuse if a term is
    lost.
    """
    own, shown = design.take(rows), design.n_reported
    if own.dummies is not None and own.on_effects is not None:
        kept = own.on_effects.independent()
        terms = [*own.terms[:shown], *compress(own.terms[shown:], kept)]
        own = replace(own, terms=terms, dummies=own.dummies.keep(kept))
    order = [*range(shown, own.x.shape[1]), *range(shown)]
    idle = sorted(redundant_columns(own.x, order, own.groups, True, own.on_effects))
    if idle and idle[0] < shown:
        periods = _periods(design)
        dated = any(idle[0] in own and is_nested(periods, codes) for codes, own in design.factors)
        remedy = "Write period effects after |" if dated else "Remove it if it is a control"
        message = (
            f"The split-panel jackknife fits each half of the periods alone, and in the {name} "
            f"half {quote(design.terms[idle[0]])} does not vary apart from the fixed effects and "
            f"the other terms. {remedy}, or leave `time` out."
        )
        raise InputError("unidentified_target", message, "time")
    terms = [term for j, term in enumerate(own.terms) if j not in idle]
    return Half(rows, replace(own, x=np.delete(own.x, idle, axis=1), terms=terms))


def check_halves(
    spec: EstimatorSpec, design: Design, tested: Sequence[int], diagnosis: Diagnosis
) -> tuple[float, list[Notice]]:
    """Warn if the jackknife rests on few clusters. Return the effective number to use, and the
    warning.

    A half counts by its rows, however little it knows of a term. If one unit alone adopts a policy
    in the earlier half, that unit's noise is a large part of the estimate, and no residual shows
    it.
    """
    whole = diagnosis.effective_clusters
    if not spec.jackknifed:
        return whole, []
    partialled, directions = _directions(design, tested)
    cut, directions = halves(design), 2 * directions
    for half, share in zip(cut, shares_of(design, cut, np.ones(design.y.size)), strict=True):
        directions[:, half.rows] -= share * _directions(half.design, tested)[1]
    effective = min(float(way.effective(directions).min()) for way in partialled.by_each(design))
    if effective >= rules.EFFECTIVE_CLUSTERS:
        return whole, []
    if whole < rules.EFFECTIVE_CLUSTERS:
        return min(effective, whole), []
    units = "rows" if design.clusters is None else "clusters"
    message = (
        f"In one half of the periods the tested term varies in few {units}, so the split-panel "
        f"jackknife has an effective number of {effective:.0f}, where the uncorrected fit has "
        f"{whole:.0f}. It is erratic, and tests can reject far too often. Leave `time` out."
    )
    return effective, [Notice(code="unequal_halves", message=message)]


def _directions(design: Design, tested: Sequence[int]) -> tuple[Partialled, np.ndarray]:
    """Return the net regressors, and each row's influence on the tested least squares slopes."""
    partialled = Partialled(design, *effect_sets(design, tested))
    return partialled, partialled.influence()[[partialled.columns.index(j) for j in tested]]
