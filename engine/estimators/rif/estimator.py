"""Unconditional quantile regression: Firpo, Fortin and Lemieux (2009).

Least squares of the recentred influence function, q + (τ - 1{y ≤ q}) / f(q), on the regressors.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import Density, EstimatorDetails
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.estimators.multi_step import (
    FullSampleFit,
    MultiStepEstimator,
    Shortcut,
    closed_form,
    shares_rows,
)
from quantinfer.engine.estimators.rif.resamples import RifResamples
from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.densities import normal_kernel, silverman
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import weighted_mean, weighted_quantiles


class Rif(NamedTuple):
    """What the steps of a RIF regression found in K samples."""

    within: Within
    bandwidths: np.ndarray  # (K,)
    values: np.ndarray  # (K, T), the outcome's quantiles
    densities: np.ndarray  # (K, T)
    below: np.ndarray  # (K, T, n), the indicator


class RifRegression(MultiStepEstimator[Rif]):
    """Regresses the recentred influence function of each quantile on the terms, by
    least squares.
    """

    shortcut_gain = 15.0
    unidentified = (
        "has collinear terms, or all its rows on one side of the quantile",
        "Remove controls, use quantiles nearer the median",
    )

    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Rif] | None
    ) -> tuple[Fits, Rif]:
        """Find each sample's quantiles and their densities, and regress the influence function.

        A resample keeps the full sample's bandwidth, so that it estimates the same thing.
        """
        y, weights, given = samples.y, samples.weights, samples.options.density_bandwidth
        if whole is not None or given is not None:
            widths = np.full(len(y), given if whole is None else whole.steps.bandwidths[0])
        else:
            widths = np.array(
                [silverman(row[own > 0]) for row, own in zip(y, weights, strict=True)]
            )
        values = weighted_quantiles(y, weights, quantiles)
        gaps = y[:, None] - values[:, :, None]
        densities = weighted_mean(normal_kernel(gaps, widths[:, None, None]), weights[:, None])
        below = gaps < 0 if samples.options.strict_indicator else gaps <= 0
        within = samples.within(weights)
        found = within.fit(values[:, :, None] + (quantiles[:, None] - below) / densities)
        fits = closed_form(found.coefficients, found.effects, within.identified)
        # An indicator that never varies would give coefficients and errors of mere rounding.
        live = weights[:, None] > 0
        varies = (below & live).any(axis=2) & (~below & live).any(axis=2)
        fits = fits._replace(identified=fits.identified & varies[..., None])
        return fits, Rif(within, widths, values, densities[..., 0], below)

    def shortcut(self, full: FullSampleFit[Rif]) -> Shortcut | None:
        """Refit from sums over the rows, which are sorted once."""
        design, (within, (width,), (values,), _, _) = full.design, full.steps
        short = RifResamples.fits_in_memory(full.quantiles.size, design.y.size)
        if not (short and shares_rows(design, within)):
            return None
        assert design.setting is not None
        strict = design.setting.options.strict_indicator
        return RifResamples(within, design.y, full.quantiles, values, width, strict)

    def influence(
        self, design: Design, full: FullSampleFit[Rif], index: int, rule: str
    ) -> np.ndarray:
        """Return each row's influence at one quantile: least squares' own, plus that through q and
        f.
        """
        within, (width,), values, densities, below = full.steps
        shares, density, gaps = within.shares[0], densities[0, index], design.y - values[0, index]
        kernel, centred = (
            normal_kernel(gaps, width),
            (full.quantiles[index] - below[0, index]) / density,
        )
        found = within.fit(np.array([[centred, 1 - kernel / density]]))
        own, by_value = found.coefficients[0, :, : design.n_reported, None]
        of_value = shares * (centred - shares @ centred)
        of_density = shares * (kernel - density) + shares @ (kernel * gaps) / width**2 * of_value
        weights = 1.0 if design.weights is None else design.weights
        scores = within.directions()[0, : design.n_reported] * (weights * found.residuals[0, 0])
        return scores + by_value * of_value - own * of_density / density

    def notices(self, full: FullSampleFit[Rif]) -> list[Notice]:
        """Warn of quantiles that have all the rows on one side."""
        text = (
            "all the rows lie on one side of the quantile, so the estimates are left out. Use "
            "quantiles nearer the median, or `strict_indicator` if the highest value is tied."
        )
        flat = ~full.fits.identified.any(axis=1)
        return warn_at("extreme_quantile", text, full.quantiles.tolist(), flat)

    def details(self, full: FullSampleFit[Rif]) -> EstimatorDetails:
        """Return the bandwidth, and the outcome's value and density at each quantile."""
        steps = full.steps
        rows = np.column_stack([full.quantiles, steps.values[0], steps.densities[0]]).tolist()
        return EstimatorDetails(
            density_bandwidth=float(steps.bandwidths[0]),
            densities=[Density(quantile=q, value=value, density=f) for q, value, f in rows],
        )

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the seconds of one sample at one quantile."""
        return 1e-9 * (3000 + n_rows * (40 + n_terms * (5 + n_terms / 30)))


ESTIMATOR = RifRegression()
