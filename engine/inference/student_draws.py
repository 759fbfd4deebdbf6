"""Intervals, bands and tests from the draws of effects that rest on few clusters each.

An effect's ratio to its standard error is then Student's t, with degrees of freedom of its own. So
each ratio is turned into the normal score of the same probability, `EffectDraws` compares the
scores, and its critical values are turned back.
"""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from quantinfer.api_schemas.specs.base import Alternative
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.draw_covariance import centred, spreads
from quantinfer.engine.inference.effect_draws import DrawnTest, EffectDraws, Selection

# The least tail probability of a ratio, whose normal score is 37.
_LEAST_TAIL = 1e-300


class StudentDraws:
    """Estimates of any shape S, with `deviations` (B, *S) and degrees of freedom `df` (S).

    The scores' draws are normal, with the correlations of the `deviations`, whose own tails are too
    short with few clusters and too long at a quantile of few rows. Few clusters also overstate
    those correlations, which are shrunk by the share κ / df. With df ≤ κ the test is therefore
    Šidák's correction of t tests.

    An effect that no draw moves has no interval. It is tested against the standard error `least`.
    """

    def __init__(
        self,
        estimates: np.ndarray,
        deviations: np.ndarray,
        df: np.ndarray,
        rng: np.random.Generator,
        alpha: float,
        least: np.ndarray,
    ) -> None:
        spread = spreads(deviations, "variance")
        self.std_errors = np.where(spread > 0, spread, np.nan)
        # A variance from few draws is itself noisy.
        self._df = np.broadcast_to(1 / (1 / df + 1 / len(deviations)), estimates.shape)
        scales = np.where(spread == 0, least, spread)
        tails = np.maximum(stdtr(self._df, -np.abs(estimates) / scales), _LEAST_TAIL)
        shrinkage = np.minimum(1.0, rules.INDEPENDENT_DRAWS_DF / self._df)
        shrinkage = np.where(spread > 0, shrinkage, 1.0)
        draws = np.sqrt(1 - shrinkage) * _normal_like(np.nan_to_num(deviations / scales), rng)
        draws += np.sqrt(shrinkage) * rng.standard_normal(draws.shape)
        draws /= spreads(draws, "variance")
        self._scores = EffectDraws(-np.sign(estimates) * ndtri(tails), draws, alpha)

    def intervals(self) -> np.ndarray:
        """Return the half-widths (S) of pointwise intervals."""
        return self._widths(self._scores.intervals(), slice(None))

    def band(self, chosen: Selection) -> np.ndarray:
        """Return the half-widths of a band that holds over the chosen effects, in their shape."""
        return self._widths(self._scores.band(chosen), chosen)

    def p_values(self) -> np.ndarray:
        """Return the p-values (S) of the two-sided tests of zero that the intervals invert."""
        return np.where(np.isnan(self.std_errors), np.nan, self._scores.p_values())

    def test(self, chosen: Selection, alternative: Alternative = "two_sided") -> DrawnTest | None:
        """Test that the chosen effects are all zero, by their largest normal score."""
        return self._scores.test(chosen, alternative)

    def _widths(self, scores: np.ndarray, chosen: Selection) -> np.ndarray:
        """Turn critical values of the chosen effects' normal scores into half-widths."""
        return -stdtrit(self._df[chosen], ndtr(-scores)) * self.std_errors[chosen]


def _normal_like(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw as many normal arrays as there are `draws` (B, *S), with the same covariance.

    The symmetric root of the covariance changes little with rounding error, even if it is singular.
    """
    flat = centred(draws).reshape(len(draws), -1) / np.sqrt(len(draws))
    _, sizes, directions = np.linalg.svd(flat, full_matrices=False)
    normal = rng.standard_normal(flat.shape) @ directions.T * sizes @ directions
    return normal.reshape(draws.shape)
