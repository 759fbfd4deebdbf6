"""Tests of a process from its resampled draws, at all quantiles together and at each.

Hagemann (2017), Algorithm 3.4 and Corollary 3.7; Chernozhukov and Fernández-Val (2005), equation
(4) and Section 3.1.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from quantinfer.api_schemas.details import Histogram
from quantinfer.api_schemas.results import HypothesisTest
from quantinfer.api_schemas.specs.base import Alternative
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.pvalues import Decision, critical_value, decide_with_draws
from quantinfer.engine.inference.restrictions import LinearHypothesis, linear_test, no_variance

_HISTOGRAM_BINS = 40


class WeightedProcess:
    """An observed process and its draws, with their distances from zero at each quantile.

    `observed` (T, h) is R β̂ - r, and `draws` (B, T, h) mimic it under the null. `roots` (T, h, h)
    weight both. Quantiles are taken apart, so they may be those of several samples.

    If `symmetric`, a one-sided test changes the sign of every other draw. The draws of a small arm
    follow the gaps between its own few rows, and are shortest on the side where the estimate has
    erred.
    """

    def __init__(
        self,
        observed: np.ndarray,
        draws: np.ndarray,
        roots: np.ndarray,
        alternative: Alternative,
        symmetric: bool,
    ) -> None:
        self.roots, self._alternative = roots, alternative
        self.values = np.concatenate([observed[None], draws])
        if symmetric and alternative != "two_sided":
            self.values[2::2] *= -1
        self.distances = wald.distances(self.values, roots, alternative)

    @cached_property
    def studentised(self) -> np.ndarray:
        """The distances of the observed process and of the draws, in the draws' own standard
        errors.
        """
        roots = wald.inverse_roots(wald.covariances(self.values[1:]), self._alternative)
        return wald.distances(self.values, roots, self._alternative)


class ProcessTests:
    """Tests R β(τ) = r(τ) against resampled draws, at all quantiles together and at each.

    `regular` marks the quantiles with a variance of their own. If the process has the quantiles of
    several samples, `own` selects those to test.
    """

    def __init__(
        self,
        spec: ResamplingSpec,
        hypothesis: LinearHypothesis,
        process: WeightedProcess,
        regular: np.ndarray,
        own: slice = slice(None),
    ) -> None:
        if not np.count_nonzero(regular):
            raise no_variance(hypothesis.names)
        self._spec, self._hypothesis = spec, hypothesis
        self._process, self._regular, self._own = process, regular, own
        self._distances = process.distances[:, own]

    def joint(
        self, name: str, used: np.ndarray | slice, shift: float = 0.0, errors: float = 0.0
    ) -> tuple[HypothesisTest, np.ndarray]:
        """Test the `used` quantiles together. Return the draws' statistics too.

        `shift` times the observed process is added to draws that are not to be recentred.
        """
        spec, resampled = self._spec, self._distances[1:]
        if shift:
            values, roots = self._process.values[:, self._own], self._process.roots[self._own]
            resampled = wald.distances(values[1:] + shift * values[:1], roots, spec.alternative)
        statistic = float(wald.over_quantiles(self._distances[0, used], spec.statistic))
        reference = wald.over_quantiles(resampled[:, used], spec.statistic)
        decision = _decide(statistic, reference, spec.alpha, errors)
        return linear_test(spec, self._hypothesis, name, None, statistic, decision), reference

    def pointwise(self, routes: Sequence[str]) -> list[HypothesisTest]:
        """Return a test at each quantile alone, by each route: "bootstrap" or "normal".

        They are the tests that the pointwise intervals invert, so always recentred and unadjusted.
        """
        spec, rank = self._spec, len(self._hypothesis.names)
        tests = []
        for route in routes if spec.hypothesis == "no_effect" else ():
            distances = self.distances(route)
            for index, statistic in enumerate(distances[0].tolist()):
                if not (self._regular[index] and math.isfinite(statistic)):
                    continue
                if route == "normal":
                    decision = wald.decide_normal(statistic, rank, spec.alternative, spec.alpha)
                else:
                    decision = decide_with_draws(statistic, distances[1:, index], spec.alpha)
                name = f"pointwise_{route}"
                tests.append(linear_test(spec, self._hypothesis, name, index, statistic, decision))
        return tests

    def distances(self, route: str) -> np.ndarray:
        """Return the (1 + B, T) statistics of a pointwise route, the observed ones first."""
        return self._process.studentised[:, self._own] if route == "normal" else self._distances


def floored(covariance: np.ndarray, varies: np.ndarray, n_draws: int) -> np.ndarray:
    """Return the covariance (T, ..., h, h) with a small variance wherever no draw `varies`.

    It is below that of anything which does. Any positive weight gives a valid test, and this one
    finds an effect on which every draw agrees.
    """
    variances = covariance.diagonal(axis1=-2, axis2=-1)
    least = np.where(varies, variances, np.inf).min(axis=0) / n_draws
    floors = np.where(varies, 0.0, np.where(np.isfinite(least), least, 1.0))
    return covariance + floors[..., None] * np.eye(varies.shape[-1])


def histogram(reference: np.ndarray) -> Histogram:
    """Return a histogram of the draws of a statistic."""
    # The range has room for its bins even if the draws all but agree.
    low, high = float(reference.min()), float(reference.max())
    counts, edges = np.histogram(
        reference, _HISTOGRAM_BINS, (low, max(high, low + 1e-6 * abs(low)))
    )
    return Histogram(edges=edges.tolist(), counts=counts.tolist())


def _decide(statistic: float, reference: np.ndarray, alpha: float, errors: float) -> Decision:
    """Decide against the draws, with the critical value moved by `errors` simulation standard
    errors.

    That is the subsampling paper's test at the level alpha - errors·√(alpha(1 - alpha)/B). Its
    p-value, the smallest alpha that rejects, is Wilson's bound on the plain p-value.
    """
    plain = decide_with_draws(statistic, reference, alpha)
    if errors == 0:
        return plain
    k, p = errors / np.sqrt(reference.size), plain.p_value
    p_value = min(1.0, float((p + k**2 / 2 + k * np.sqrt(p * (1 - p) + k**2 / 4)) / (1 + k**2)))
    level = alpha - k * np.sqrt(alpha * (1 - alpha))
    critical = critical_value(np.append(reference, statistic), level) if 0 < level < 1 else None
    return Decision(p_value, critical, p_value <= alpha)
