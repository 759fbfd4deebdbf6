"""Tests from the draws: Chernozhukov and Fernández-Val (2005), equation (4) and Section 3.1."""

from typing import Any

import numpy as np

from quantinfer.api_schemas.results import HypothesisTest, Notice
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.linear_tests import linear_test, no_variance
from quantinfer.engine.inference.pooled import warn_at
from quantinfer.engine.inference.pvalues import Decision, critical_value, decide_with_draws
from quantinfer.engine.methods.subsampling import weighting
from quantinfer.engine.methods.subsampling.draws import Draws, varies
from quantinfer.engine.methods.subsampling.inputs import Inputs

_HISTOGRAM_BINS = 40


def run_tests(
    inputs: Inputs, draws: Draws
) -> tuple[list[HypothesisTest], list[Notice], dict[str, Any]]:
    """Test at all quantiles together and then at each. Return tests, warnings and details."""
    spec, names = inputs.spec, inputs.hypothesis.names
    roots, regular = _weights(inputs, draws)
    observed = wald.distances(draws.process, roots, spec.alternative)
    recentred = wald.distances(draws.mimicking, roots, spec.alternative)
    resampled = recentred
    if not spec.recenter:
        canonical = draws.mimicking + inputs.scheme.scale * draws.process[None]
        resampled = wald.distances(canonical, roots, spec.alternative)
    statistic = float(wald.over_quantiles(observed, spec.statistic))
    reference = wald.over_quantiles(resampled, spec.statistic)
    decision = _decide(statistic, reference, spec.alpha, spec.critical_adjustment)

    tests = [linear_test(spec, inputs.hypothesis, "subsampling", None, statistic, decision)]
    if spec.hypothesis == "no_effect":
        tests += _pointwise_tests(inputs, draws, observed, recentred, regular)
    counts, edges = np.histogram(reference, _HISTOGRAM_BINS, _span(reference))
    details = {
        "target": names[0] if spec.restrictions is None else None,
        "restrictions": names,
        "process": draws.process,
        "distribution": {"edges": edges, "counts": counts},
    }
    text = (
        "what is tested hardly varies between draws, or has a singular variance. There is no test "
        "of such a quantile alone"
    )
    text += "." if spec.weighting == "none" else ", and it is weighted by the others' variance."
    return tests, warn_at("quantiles_without_variance", text, spec.quantiles, ~regular), details


def _weights(inputs: Inputs, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return V(τ)^(1/2) √n, and the quantiles at which the process has a variance of its own."""
    spec = inputs.spec
    covariance = weighting.covariance(draws.mimicking, spec.weighting)
    roots = wald.inverse_roots(covariance, spec.alternative)
    regular = varies(draws.mimicking).all(axis=1) & np.isfinite(roots).all(axis=(1, 2))
    if not regular.any():
        raise no_variance(inputs.hypothesis.names)
    if spec.weighting == "none":
        identity = np.sqrt(inputs.scheme.strata.size) * np.eye(roots.shape[1])
        return np.broadcast_to(identity, roots.shape), regular
    # Any positive weight gives a valid test. Leaving the quantile out would ignore an effect
    # exactly where every draw agrees on it.
    covariance[~regular] = covariance[regular].mean(axis=0)
    return wald.inverse_roots(covariance, spec.alternative), regular


def _decide(statistic: float, reference: np.ndarray, alpha: float, errors: float) -> Decision:
    """Move the critical value by `errors` standard errors of its simulation, as in Section 4.

    That is the test at the level alpha - errors·√(alpha(1 - alpha)/B). Its p-value, the smallest
    alpha that rejects, is a root of a quadratic: Wilson's bound on the plain p-value.
    """
    plain = decide_with_draws(statistic, reference, alpha)
    if errors == 0:
        return plain
    k, p = errors / np.sqrt(reference.size), plain.p_value
    p_value = min(1.0, float((p + k**2 / 2 + k * np.sqrt(p * (1 - p) + k**2 / 4)) / (1 + k**2)))
    level = alpha - k * np.sqrt(alpha * (1 - alpha))
    critical = critical_value(np.append(reference, statistic), level) if 0 < level < 1 else None
    return Decision(p_value, critical, p_value <= alpha)


def _span(reference: np.ndarray) -> tuple[float, float]:
    """A range for the histogram that has room for its bins even if the draws all but agree."""
    low, high = float(reference.min()), float(reference.max())
    return low, max(high, low + 1e-6 * abs(low))


def _pointwise_tests(
    inputs: Inputs, draws: Draws, observed: np.ndarray, recentred: np.ndarray, regular: np.ndarray
) -> list[HypothesisTest]:
    """The tests that the pointwise intervals invert, so always recentred and unadjusted."""
    spec, rank = inputs.spec, len(inputs.hypothesis.names)
    if spec.pointwise == "normal":
        roots = wald.inverse_roots(wald.covariances(draws.mimicking), spec.alternative)
        observed = wald.distances(draws.process, roots, spec.alternative)
    tests = []
    for index in np.flatnonzero(regular & np.isfinite(observed)).tolist():
        statistic = float(observed[index])
        if spec.pointwise == "normal":
            decision = wald.decide_normal(statistic, rank, spec.alternative, spec.alpha)
        else:
            decision = decide_with_draws(statistic, recentred[:, index], spec.alpha)
        name = f"pointwise_{spec.pointwise}"
        tests.append(linear_test(spec, inputs.hypothesis, name, index, statistic, decision))
    return tests
