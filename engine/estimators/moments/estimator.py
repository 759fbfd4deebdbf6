"""Quantiles via moments: Machado and Santos Silva (2019).

In y = a + x'b + (s + x'c) U, with effects a and s for each unit, the slope at τ is b + q(τ) c.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.moments.resamples import MomentsResamples
from quantinfer.engine.estimators.multi_step import (
    FullSampleFit,
    MultiStepEstimator,
    Shortcut,
    closed_form,
    shares_rows,
)
from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats import influence
from quantinfer.engine.stats.densities import densities_at_fit, kernel_widths
from quantinfer.engine.stats.groups import row_totals
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import weighted_mean, weighted_quantiles

# A residual or a scale below this share of the mean residual's size is zero.
_ZERO = 1e-9
# A fitted scale near zero is mostly noise. Its inverse is damped below this share of its unit's.
_LEAST_SCALE = 0.05


class Moments(NamedTuple):
    """What the location and scale regressions found in K samples."""

    within: Within
    weights: np.ndarray  # (K, n), zero for a row that is alone in its fixed effect
    residuals: np.ndarray  # (K, n), the paper's R
    sizes: np.ndarray  # (K, n): what stands in for |R|
    scales: np.ndarray  # (K, n), fitted; zero where that is so but for rounding
    slopes: np.ndarray  # (K, p), of the scale
    errors: np.ndarray  # (K, T), the quantiles of U


class QuantilesViaMoments(MultiStepEstimator[Moments]):
    """Fits a location and a scale by least squares, and takes quantiles of the standardised
    residuals.
    """

    shortcut_gain = 6.0

    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Moments] | None
    ) -> tuple[Fits, Moments]:
        """Regress y, and then the residuals' sizes, in each sample. The slope at τ is b
        + q(τ) c.
        """
        groups, n_groups = samples.groups, samples.n_groups
        weights = samples.weights * (row_totals(samples.weights > 0, groups, n_groups) > 1)
        within = samples.within(weights)
        location = within.fit(samples.y[:, None])
        residuals = location.residuals[:, 0]
        noise = _ZERO * weighted_mean(np.abs(residuals), weights)
        residuals[np.abs(residuals) <= noise] = 0.0
        sizes = 2 * residuals * ((residuals >= 0) - weighted_mean(residuals >= 0, weights))
        scale = within.fit(sizes[:, None])
        scales = sizes - scale.residuals[:, 0]
        scales[np.abs(scales) <= noise] = 0.0
        errors = weighted_quantiles(_ratios(residuals, scales), weights * (scales != 0), quantiles)
        fits = closed_form(
            location.coefficients + errors[:, :, None] * scale.coefficients,
            location.effects + errors[:, :, None] * scale.effects,
            within.identified,
        )
        slopes = scale.coefficients[:, 0]
        return fits, Moments(within, weights, residuals, sizes, scales, slopes, errors)

    def shortcut(self, full: FullSampleFit[Moments]) -> Shortcut | None:
        """Refit in the basis of the whole sample's regressions."""
        if not shares_rows(full.design, full.steps.within):
            return None
        return MomentsResamples(full.steps.within, full.design.y, full.quantiles, _ZERO)

    def influence(
        self, design: Design, full: FullSampleFit[Moments], index: int, rule: str
    ) -> np.ndarray:
        """Return each row's influence at one quantile, through b, c and q(τ).

        It is Theorem 3 of the paper, with each row's own scores in place of their variances.
        """
        within, weights, residuals, sizes, scales, slopes, errors = full.steps
        quantile, error, shown = full.quantiles[index], errors[0, index], design.n_reported
        moved = residuals + error * (sizes - scales)
        used, gaps = weights * (scales != 0), _ratios(residuals, scales) - error
        gaps[np.abs(gaps) <= _ZERO] = 0.0
        widths = kernel_widths(gaps, used, quantile, rule)
        densities = densities_at_fit(gaps, used, widths, False)
        density = used @ densities[0]
        own = (
            used
            * influence.quantile_scores(gaps, used, quantile)
            / np.where(density > 0, density, np.nan)
        )
        of_error = own - weights * moved * _pulls(design, full.steps, densities)
        return within.directions()[0, :shown] * (weights * moved) + slopes.T[:shown] * of_error

    def notices(self, full: FullSampleFit[Moments]) -> list[Notice]:
        """Warn of rows whose fitted scale is negative."""
        count, total = int(np.count_nonzero(full.steps.scales < 0)), full.design.y.size
        if count <= rules.NEGATIVE_SCALE_SHARE * total:
            return []
        message = (
            f"The fitted scale is negative in {count:,} of {total:,} rows, whose fitted quantiles "
            "therefore fall as the quantile rises. The model of the scale fits poorly, or the "
            "series are too short for it. Transform the outcome or the regressors, or use "
            "quantile_regression."
        )
        return [Notice(code="negative_scales", message=message)]

    def details(self, full: FullSampleFit[Moments]) -> EstimatorDetails:
        """Return the scale's coefficients, and the number of negative fitted scales."""
        terms = full.design.terms[: full.design.n_reported]
        return EstimatorDetails(
            scale_coefficients=dict(zip(terms, full.steps.slopes[0].tolist(), strict=False)),
            negative_scales=int(np.count_nonzero(full.steps.scales < 0)),
        )

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the seconds of one sample at one quantile."""
        return 1e-9 * (3000 + n_rows * (30 + n_terms * (6 + n_terms / 30)))


ESTIMATOR = QuantilesViaMoments()


def _ratios(residuals: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return residuals over scales, and 0 where the scale is 0."""
    return residuals / np.where(scales != 0, scales, np.inf)


def _pulls(design: Design, steps: Moments, densities: np.ndarray) -> np.ndarray:
    """Return how far each row's weighted score moves q by way of the fitted location and scale.

    An error in a row's fitted quantile moves its ratio by that error over its own scale. Dividing
    by the mean scale instead understates the errors of a term that changes the spread much.
    """
    weights, scales = steps.weights, steps.scales
    assert design.setting is not None
    if not design.setting.options.corrections.own_scales:
        return np.asarray(1 / (np.vecdot(weights, scales)[0] or np.nan))
    groups = None if design.groups is None else design.groups[None]
    total, mass = (row_totals(weights * v, groups, design.n_groups) for v in (np.abs(scales), 1))
    least = _LEAST_SCALE * total / np.where(mass > 0, mass, 1.0)
    inverses = densities * _ratios(scales, scales**2 + least**2)
    fitted = inverses - steps.within.fit(inverses[:, None]).residuals[:, 0]
    return np.asarray(fitted / (np.vecdot(weights, inverses * scales)[0] or np.nan))
