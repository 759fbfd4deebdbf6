"""Conditional quantiles at the points of `predict_at`, with their intervals and bands.

Curves that cross are sorted, and so are the ends of their intervals and bands: Chernozhukov,
Fernández-Val and Galichon (2009, 2010). Imports no JAX.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.predictions import Prediction
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.predicting import PredictingSpec
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.engine.data.messages import count
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.fitted import Solution, rearranged, saved
from quantinfer.engine.formula.points import Points, described
from quantinfer.engine.inference.bands import Margins, margins_from_draws
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.jobs.protocol import Conclusion, Part
from quantinfer.engine.stats.partialling import Partialled
from quantinfer.engine.stats.rounding import rounding

_FIELDS = ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper")


class Errors(NamedTuple):
    """The errors of K predictions at T quantiles. Ends are measured from the estimate; NaN means
    none.
    """

    std_errors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    bands: np.ndarray


def has_errors(design: Design, points: Points | None) -> bool:
    """Return whether predictions get standard errors: there are points, and no fixed effects.

    No method here measures the uncertainty of fixed effects, which set a prediction's level.
    """
    return points is not None and not design.effects


def with_predictions(
    conclusion: Conclusion,
    spec: PredictingSpec,
    design: Design,
    points: Points | None,
    fit: Solution,
    errors: Errors | None,
) -> Conclusion:
    """Add the fitted model to a method's conclusion, and the predictions if there are points."""
    if spec.traits.marginal:
        return conclusion
    conclusion = conclusion._replace(model=lambda: saved(design, fit))
    if points is None:
        return conclusion
    estimates = fit.coefficients[:, : design.n_reported] @ points.x.T
    estimates += fit.mean_effects(design, points.row_cells)[:, points.cells]
    table, notices = np.full((len(_FIELDS), *estimates.shape), np.nan), list(points.warnings)
    table[0] = estimates
    if errors is not None:
        ends = estimates + np.array([errors.lower, errors.upper, -errors.bands, errors.bands])
        table[1], table[2:] = errors.std_errors, ends
        notices += _check_support(table, spec, design, points)
    elif design.effects:
        message = (
            "Predictions include the mean of the fixed effects, whose uncertainty is not "
            "estimated, so they have no intervals. For intervals, write a fixed effect with few, "
            "large levels as C(g), or leave it out."
        )
        notices.append(Notice(code="predictions_without_intervals", message=message))
    noise = rounding(design, fit.coefficients[:, : design.n_reported]) @ np.abs(points.x.T)
    notices += _rearrange(table, noise, spec, points)
    cells = np.where(np.isfinite(table), table, np.array(None)).T.tolist()
    rows = [
        Prediction(at=at, quantile=quantile, **dict(zip(_FIELDS, values, strict=True)))
        for at, curve in zip(points.at, cells, strict=True)
        for quantile, values in zip(spec.quantiles, curve, strict=True)
    ]
    findings = conclusion.findings
    added = {"predictions": rows, "prediction_context": points.context}
    warnings = {"warnings": findings.warnings + notices}
    return conclusion._replace(findings=findings.model_copy(update=added | warnings))


class Deviations:
    """The draws of the predictions, taken from a resampling method's parts as it reads them."""

    def __init__(
        self, design: Design, points: Points | None, estimates: np.ndarray, scale: float = 1.0
    ) -> None:
        self._x = points.x if points and has_errors(design, points) else None
        self._design, self._estimates, self._scale = design, estimates, scale
        self._taken: list[np.ndarray] = []
        self._unread: Iterator[Part] = iter(())

    def reading(self, parts: Iterable[Part]) -> Iterator[Part]:
        """Pass the parts on, and take the predictions' draws from each on the way."""
        self._unread = self._passing(parts)
        return self._unread

    def _passing(self, parts: Iterable[Part]) -> Iterator[Part]:
        """A draw that cannot be used becomes NaN, and one that runs away becomes infinite."""
        for part in parts:
            if self._x is not None:
                involved = (self._x != 0).T
                moves = (part.get("together", part["coefficients"]) - self._estimates) @ self._x.T
                if "runaway" in part:
                    moves[part["runaway"] @ involved] = np.inf
                if "identified" in part:
                    moves.swapaxes(1, 2)[~part["identified"] @ involved] = np.nan
                self._taken.append(moves[part["verified"]])
            yield {name: values for name, values in part.items() if name != "together"}

    def errors(self, spec: ResamplingSpec) -> Errors | None:
        """Return the predictions' standard errors, intervals and bands, from the draws."""
        if self._x is None:
            return None
        # The method has read no part itself if other workers did that for it.
        for _ in self._unread:
            pass
        noise = rounding(self._design, self._estimates) @ np.abs(self._x.T)
        found = np.full((len(Margins._fields), *noise.shape), np.nan)
        for k in range(len(self._x)):
            draws = np.concatenate([moves[:, :, k : k + 1] for moves in self._taken])
            lost = np.isnan(draws).any(axis=(1, 2))
            if lost.mean() <= rules.SINGULAR_SHARE:
                found[..., k : k + 1] = self._margins(draws[~lost], noise[:, k : k + 1], spec)
        std_errors, _, widths, bands = found
        return Errors(std_errors, -widths, widths, bands)

    def _margins(self, draws: np.ndarray, noise: np.ndarray, spec: ResamplingSpec) -> Margins:
        """Return the margins at one point, with draws that run away capped at the largest other."""
        runaway = np.isinf(draws)
        draws = np.where(runaway | (np.abs(draws) <= noise), 0.0, self._scale * draws)
        draws = np.where(runaway, np.abs(draws).max(axis=0), draws)
        spreads = draws.std(axis=0, ddof=1)
        bounded = runaway.sum(axis=0) < max(1, tail_count(len(draws) + 1, spec.alpha))
        errors = np.where(bounded & (spreads > noise), spreads, np.nan)
        return margins_from_draws(draws, lambda *_: (errors, errors), spec.alpha, spec.pointwise)


def _check_support(
    table: np.ndarray, spec: PredictingSpec, design: Design, points: Points
) -> list[Notice]:
    """Warn of points on which few rows or clusters bear, and blank errors that mean nothing."""
    partialled = Partialled(design, [], list(range(design.n_reported)))
    ways = partialled.by_each(design)[:2]
    influence, counts = partialled.influence(), np.full((2, len(points.x)), np.inf)
    for k in np.flatnonzero(points.x.any(axis=1)):
        direction = (partialled.centring @ points.x[k] @ influence)[None]
        counts[0, k] = partialled.effective(direction, rows=True)[0]
        counts[1, k] = min(way.effective(direction)[0] for way in ways)
    rows, clusters = counts
    table[1:, :, clusters < rules.EFFECTIVE_CLUSTERS_FOR_PREDICTION] = np.nan
    tail = min(min(spec.quantiles), 1 - max(spec.quantiles))
    blank = (~np.isfinite(table[2:4]) & np.isfinite(table[0])).any(axis=(0, 1))
    thin = ~blank & (
        (rows * tail < rules.TAIL_ROWS_FOR_PREDICTION) | (clusters < rules.EFFECTIVE_CLUSTERS)
    )
    no_interval = (
        "some intervals are missing or have no end: the point rests on very few rows or clusters, "
        "or the outcome is tied there."
    )
    too_narrow = (
        "few rows or clusters bear on the prediction, so its intervals may be too narrow. Use "
        "points nearer the middle of the data, fewer terms, or quantiles nearer the median."
    )
    return [
        *_warn("predictions_without_intervals", no_interval, points, blank),
        *_warn("predictions_on_few_rows", too_narrow, points, thin),
    ]


def _rearrange(
    table: np.ndarray, noise: np.ndarray, spec: PredictingSpec, points: Points
) -> list[Notice]:
    """Sort, in place, the predicted curves that cross, with their intervals, and warn of them.

    An end that is missing counts as unbounded.
    """
    order = np.argsort(spec.quantiles)
    order = order[~np.isnan(table[0]).all(axis=1)[order]]
    crossing = (np.diff(table[0, order], axis=0) < -noise[order[1:]]).any(axis=0)
    for k in np.flatnonzero(crossing):
        curves = table[:, order, k]
        table[1, order, k] = curves[1, np.argsort(curves[0], kind="stable")]
        unbounded = np.array([-np.inf, np.inf] * 2)[:, None]
        table[2:, order, k] = np.sort(np.where(np.isnan(curves[2:]), unbounded, curves[2:]))
    table[0] = rearranged(table[0].T, spec.quantiles).T
    text = (
        "the fitted quantiles cross, and were sorted to rise with the quantile, as were their "
        "intervals. Crossing within the bulk of the data means that the model is too rigid."
    )
    return _warn("predictions_rearranged", text, points, crossing)


def _warn(code: str, text: str, points: Points, where: np.ndarray) -> list[Notice]:
    """Return a warning that names the first of the points `where` it holds, if there are any."""
    if not (number := int(where.sum())):
        return []
    others = f" and {count(number - 1, 'other point')}" if number > 1 else ""
    return [Notice(code=code, message=f"At {described(points.at[where.argmax()])}{others}, {text}")]
