"""Standard errors, intervals, bands and tests of any array of effects, from its resampled draws.

Chernozhukov, Fernández-Val and Melly (2013), Algorithm 3. It serves methods whose estimates are
differences between distributions, and not the coefficients of one regression.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from quantinfer.api_schemas.specs.base import Alternative
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.bands import critical_values, p_values_of_zero
from quantinfer.engine.inference.draw_covariance import spreads
from quantinfer.engine.inference.pvalues import Decision, decide_with_draws
from quantinfer.engine.inference.randomness import uniforms

# An index into the array of effects, such as np.s_[:9, 0], or a mask of its shape.
Selection = tuple[slice | int | np.ndarray, ...] | slice | int | np.ndarray


class DrawnTest(NamedTuple):
    """A statistic, the decision on it, and its value in each draw."""

    statistic: float
    decision: Decision
    reference: np.ndarray


class EffectDraws:
    """Estimates of any shape S, with `deviations` (B, *S) that mimic their errors.

    An effect has no standard error, and takes no part in a band or a test, if it or any of its
    draws is NaN. A number below `resolution`, which broadcasts to S, is rounding error.
    Intervals, bands and tests multiply each draw by its `stretch` (B,); see `student_factors`.
    """

    def __init__(
        self,
        estimates: np.ndarray,
        deviations: np.ndarray,
        alpha: float,
        resolution: np.ndarray | float = 0.0,
        stretch: np.ndarray | None = None,
    ) -> None:
        self.alpha, self._resolution = alpha, resolution
        self.estimates = np.where(np.abs(estimates) <= resolution, 0.0, estimates)
        self._known = np.isfinite(estimates) & np.isfinite(deviations).all(axis=0)
        self.deviations = np.where(self._known & (np.abs(deviations) > resolution), deviations, 0.0)
        spread = spreads(self.deviations, "variance")
        self.std_errors = np.where(spread > 0, spread, np.nan)
        if stretch is not None:
            self.deviations = (self.deviations.T * stretch).T

    def p_values(self) -> np.ndarray:
        """Return the p-values (S) of the two-sided tests of zero that the intervals invert."""
        return p_values_of_zero(self.estimates, self.deviations, self.std_errors, "bootstrap")

    def intervals(self) -> np.ndarray:
        """Return the half-widths (S) of pointwise intervals: the 1 - alpha quantile of |d*|."""
        widths = critical_values(np.abs(self.deviations), self.alpha)
        return np.where(widths > 0, widths, np.nan)

    def band(self, chosen: Selection) -> np.ndarray:
        """Return the half-widths, shaped as `estimates[chosen]`, of a band that holds over them.

        Each is the standard error s times the 1 - alpha quantile of the largest |d*| / s.
        """
        found = self.test(chosen)
        critical = found and float(critical_values(found.reference, self.alpha))
        return self.std_errors[chosen] * (critical or np.nan)

    def test(
        self, chosen: Selection, alternative: Alternative = "two_sided", statistic: str = "sup"
    ) -> DrawnTest | None:
        """Test that the chosen effects are all zero, or return None if no draw moves any of them.

        The two-sided sup test rejects when the band leaves out zero, and that of one effect when
        its interval does. A one-sided test changes the sign of every other draw, as `ProcessTests`
        does. An effect on which all the draws agree has a scale below that of any other.
        """
        places = np.arange(self.estimates.size).reshape(self.estimates.shape)[chosen].ravel()
        places = places[self._known.ravel()[places]]
        scales, draws = self.std_errors.ravel()[places], len(self.deviations)
        if np.isnan(scales).all():
            return None
        scales = np.nan_to_num(scales, nan=np.nanmin(scales) / np.sqrt(draws))
        process = np.vstack(
            [self.estimates.ravel()[places], self.deviations.reshape(draws, -1)[:, places]]
        )
        if alternative != "two_sided":
            process[2::2] *= -1
        distances = wald.distances(process[..., None], 1 / scales[:, None, None], alternative)
        found = wald.over_quantiles(distances, statistic)
        observed = float(found[0])
        return DrawnTest(observed, decide_with_draws(observed, found[1:], self.alpha), found[1:])

    def test_constant(self, chosen: Selection, statistic: str = "sup") -> DrawnTest | None:
        """Test that the chosen effects are all equal, by their distances from their mean."""
        places = np.arange(self.estimates.size).reshape(self.estimates.shape)[chosen].ravel()
        places = places[self._known.ravel()[places]]
        if places.size < 2:
            return None
        flat = self.deviations.reshape(len(self.deviations), -1)
        process = np.vstack([self.estimates.ravel()[places], flat[:, places]])
        process -= process.mean(axis=1, keepdims=True)
        resolution = np.broadcast_to(self._resolution, self.estimates.shape).ravel()[places]
        about_mean = EffectDraws(process[0], process[1:], self.alpha, resolution)
        return about_mean.test(slice(None), statistic=statistic)


def student_factors(seed: int, n_draws: int, df: float, stream: int = 0) -> np.ndarray:
    """Return a factor √(df / χ²) for each draw, which turns normal draws into Student's."""
    chances = uniforms(seed, f"student {stream}", 0, n_draws, 1)[:, 0]
    return np.asarray(np.sqrt(df / chdtri(df, chances.clip(1e-12, 1 - 1e-12))))
