"""Unconditional quantile regression: Firpo, Fortin and Lemieux (2009).

Least squares of the recentred influence function, q + (τ - 1{y ≤ q}) / f(q), on the regressors.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import Density, EstimatorDetails
from quantinfer.engine.estimators.bandwidths import normal_density, silverman
from quantinfer.engine.estimators.notices import warn_at
from quantinfer.engine.estimators.samples import Samples, effective_rows, mean_of, quantiles_of
from quantinfer.engine.estimators.stepwise import Stepwise, Whole, closed_form
from quantinfer.engine.estimators.within import Within
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits

# One value of the outcome is a mass point when it makes this share of a density estimate, and
# holds this many rows.
_HEAPED_SHARE, _HEAPED_ROWS = 0.2, 5
# A kernel is too wide when one this much narrower changes the density by this share, and by this
# many standard errors.
_NARROWER, _CHANGED, _BY_CHANCE = 3.0, 0.1, 3.0


class Rif(NamedTuple):
    within: Within
    bandwidths: np.ndarray  # (K,)
    values: np.ndarray  # (K, T), the outcome's quantiles
    densities: np.ndarray  # (K, T)
    below: np.ndarray  # (K, T, n), the indicator


class RifRegression(Stepwise[Rif]):
    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: Whole[Rif] | None
    ) -> tuple[Fits, Rif]:
        """A resample keeps the bandwidth of the whole, so that it estimates the same thing."""
        y, weights, given = samples.y, samples.weights, samples.options.density_bandwidth
        if whole is not None or given is not None:
            widths = np.full(len(y), given if whole is None else whole.steps.bandwidths[0])
        else:
            widths = np.array(
                [silverman(row[own > 0]) for row, own in zip(y, weights, strict=True)]
            )
        values = quantiles_of(y, weights, quantiles)
        gaps = y[:, None] - values[:, :, None]
        densities = mean_of(_kernel(gaps, widths[:, None, None]), weights[:, None])
        below = gaps < 0 if samples.options.strict_indicator else gaps <= 0
        within = Within(samples.x, weights, samples.groups, samples.n_groups)
        found = within.fit(values[:, :, None] + (quantiles[:, None] - below) / densities)
        fits = closed_form(found.coefficients, found.effects, within.identified)
        return fits, Rif(within, widths, values, densities[..., 0], below)

    def influence(self, design: Design, start: Whole[Rif], index: int, rule: str) -> np.ndarray:
        """Least squares' own scores, and what the errors of q and of f add to them."""
        within, (width,), values, densities, below = start.steps
        shares, density, gaps = within.shares[0], densities[0, index], design.y - values[0, index]
        kernel, centred = _kernel(gaps, width), (start.quantiles[index] - below[0, index]) / density
        found = within.fit(np.array([[centred, 1 - kernel / density]]))
        own, by_value = found.coefficients[0, :, : design.n_reported, None]
        of_value = shares * (centred - shares @ centred)
        of_density = shares * (kernel - density) + shares @ (kernel * gaps) / width**2 * of_value
        weights = 1.0 if design.weights is None else design.weights
        scores = within.directions()[0, : design.n_reported] * (weights * found.residuals[0, 0])
        return scores + by_value * of_value - own * of_density / density

    def notices(self, start: Whole[Rif]) -> list[Notice]:
        within, (width,), values, (densities,), _ = start.steps
        distinct, places, counts = np.unique(
            start.design.y, return_inverse=True, return_counts=True
        )
        shares, gaps = np.bincount(places, within.shares[0]), distinct - values[0, :, None]
        largest = (_kernel(gaps, width) * shares * (counts >= _HEAPED_ROWS)).max(axis=1)
        heaped = largest > _HEAPED_SHARE * densities
        change = _kernel(gaps, width / _NARROWER) - _kernel(gaps, width)
        chance = _BY_CHANCE * np.sqrt(change**2 @ shares / effective_rows(within.shares[0]))
        blurred = np.abs(change @ shares) > np.maximum(_CHANGED * densities, chance)
        mass = (
            "many rows share one value of the outcome at or near the quantile, so it has no "
            "density there, and the size of every coefficient depends on the bandwidth. Use other "
            "quantiles, or set `jitter` if the outcome is rounded."
        )
        smooth = (
            "the outcome's density changes within the kernel's width, so the coefficients' size is "
            "biased. Take the outcome's logarithm if it is skewed, or lower `density_bandwidth`."
        )
        quantiles = start.quantiles.tolist()
        notices = warn_at("mass_point", mass, quantiles, heaped)
        return notices + warn_at("poor_density", smooth, quantiles, blurred & ~heaped)

    def details(self, start: Whole[Rif]) -> EstimatorDetails:
        steps = start.steps
        rows = np.column_stack([start.quantiles, steps.values[0], steps.densities[0]]).tolist()
        return EstimatorDetails(
            density_bandwidth=float(steps.bandwidths[0]),
            densities=[Density(quantile=q, value=value, density=f) for q, value, f in rows],
        )

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        return 1e-9 * (3000 + n_rows * (40 + n_terms * (5 + n_terms / 30)))


ESTIMATOR = RifRegression()


def _kernel(gaps: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    # Further out the value is nothing, and subnormal numbers are slow.
    return normal_density((gaps / width).clip(-30, 30)) / width
