"""Whether a kernel can estimate the outcome's density at its quantiles."""

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.protocol import Checks, Overhead, plain_setting
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.densities import normal_kernel, silverman
from quantinfer.engine.stats.influence import row_weights
from quantinfer.engine.stats.quantiles import Distribution, effective_rows

# A kernel's bias grows as its width squared, so kernels of these widths beside it measure that
# bias. The wider is the less noisy, and the narrower sees what both of the others smooth away.
_OTHER_WIDTHS = np.array([[1 / 3], [1.5]])


def density_warnings(
    y: np.ndarray, weights: np.ndarray, width: float, quantiles: list[float]
) -> list[Notice]:
    """Warn of quantiles at a mass point, and of those at which the kernel biases the density."""
    distinct, places, counts = np.unique(y, return_inverse=True, return_counts=True)
    shares, rows = np.bincount(places, weights) / weights.sum(), effective_rows(weights)
    heaped, blurred = np.zeros((2, len(quantiles)), bool)
    values = Distribution(distinct, shares.cumsum()).quantiles(np.array(quantiles))
    for index, value in enumerate(values):
        kernel = normal_kernel(distinct - value, width)
        density, others = kernel @ shares, normal_kernel(distinct - value, width * _OTHER_WIDTHS)
        heaped[index] = (
            kernel * shares * (counts >= rules.RIF_MASS_ROWS)
        ).max() > rules.RIF_MASS_SHARE * density
        biases = (others - kernel[None]) / (_OTHER_WIDTHS**2 - 1)
        chance = rules.RIF_DENSITY_BIAS_ERRORS * np.sqrt(biases**2 @ shares / rows)
        blurred[index] = (
            np.abs(biases @ shares) > np.maximum(rules.RIF_DENSITY_BIAS * density, chance)
        ).any()
    mass = (
        "many rows share one value of the outcome at or near the quantile, so it has no "
        "density there, and the size of every coefficient depends on the bandwidth. Use other "
        "quantiles, or set `jitter` if the outcome is rounded."
    )
    smooth = (
        "the outcome's density changes within the kernel's width, so the coefficients' size is "
        "biased. Take the outcome's logarithm if it is skewed, or lower `density_bandwidth`."
    )
    notices = warn_at("mass_point", mass, quantiles, heaped)
    return notices + warn_at("poor_density", smooth, quantiles, blurred & ~heaped)


def with_setting(spec: EstimatorSpec, design: Design) -> Design:
    """Give a design the spec's options, and any warnings about the outcome's density."""
    weights, width = row_weights(design)[0], spec.density_bandwidth or silverman(design.y)
    design.warnings.extend(density_warnings(design.y, weights, width, spec.quantiles))
    return plain_setting(spec, design)


CHECKS = Checks(with_setting, Overhead(job=3e-3), holds_row_values=True)
