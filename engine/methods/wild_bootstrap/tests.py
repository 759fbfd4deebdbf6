"""Tests from wild gradient bootstrap draws: Hagemann (2017), Algorithm 3.4 and Corollary 3.7."""

from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import HypothesisTest, Notice
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.linear_tests import linear_test, no_variance
from quantinfer.engine.inference.pooled import warn_at
from quantinfer.engine.inference.pvalues import decide_with_draws
from quantinfer.engine.jobs.protocol import Deferred
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs

_HISTOGRAM_BINS = 40
# The covariance across quantiles is reported up to this order, a million numbers.
_LARGEST_COVARIANCE = 1000


class Bootstrap(NamedTuple):
    """The reported terms' estimates and draws. Differences below `resolution` are rounding."""

    estimates: np.ndarray  # (T, p)
    deviations: np.ndarray  # (B, T, p)
    resolution: np.ndarray  # (T, p)
    covariance: np.ndarray  # (T, p, p), of the draws
    weighting: np.ndarray | None  # (T, p, p), the covariance that the spec weights by


def run_tests(
    inputs: Inputs, bootstrap: Bootstrap
) -> tuple[list[HypothesisTest], list[Notice], dict[str, Any]]:
    """Test at all quantiles together and then at each. Return tests, warnings and details."""
    spec, (matrix, values, names) = inputs.spec, inputs.hypothesis
    # Row 0 is the observed R β̂ - r, and the others are the draws' R (β* - β̂).
    stacked = np.concatenate([bootstrap.estimates[None], bootstrap.deviations])
    process = np.einsum("thp,btp->bth", matrix, stacked)
    process[0] -= values
    across = Deferred(_across_quantiles, process[1:].copy())
    resolution = np.einsum("thp,tp->th", np.abs(matrix), bootstrap.resolution)
    if spec.hypothesis == "constant_effect":
        process = process - process.mean(axis=1, keepdims=True)
        resolution = resolution + resolution.mean(axis=0)
    process[np.abs(process) <= resolution] = 0.0

    covariance = wald.covariances(process[1:])
    studentising = wald.inverse_roots(covariance, spec.alternative)
    roots = _weights(inputs, bootstrap, studentising)
    varies = covariance.diagonal(axis1=1, axis2=2) > resolution**2
    usable = varies.all(axis=1) & np.isfinite(roots).all(axis=(1, 2))
    if not usable.any():
        raise no_variance(names)
    distance = wald.distances(process, roots, spec.alternative)

    single = len(spec.quantiles) == 1
    reference = (
        distance[:, 0] if single else wald.over_quantiles(distance[:, usable], spec.statistic)
    )
    tests = []
    if not single:
        decision = decide_with_draws(reference[0], reference[1:], spec.alpha)
        tests.append(
            linear_test(spec, inputs.hypothesis, "wild_bootstrap", None, reference[0], decision)
        )
    if spec.hypothesis == "no_effect":
        studentised = distance
        if roots is not studentising:
            studentised = wald.distances(process, studentising, spec.alternative)
        tests += _pointwise_tests(inputs, distance, studentised[0], usable)
        if single and spec.pointwise == "normal" and np.isfinite(studentised).all():
            reference = studentised[:, 0]
    details = {
        "target": names[0] if spec.restrictions is None else None,
        "restrictions": names,
        "distribution": Deferred(_histogram, reference[1:]),
        "covariance_across_quantiles": across,
    }
    text = "what is tested has no variance, or a singular one. The tests leave that out."
    return tests, warn_at("quantiles_not_tested", text, spec.quantiles, ~usable), details


def _across_quantiles(draws: np.ndarray) -> np.ndarray | None:
    flat = draws.reshape(len(draws), 1, -1)
    return wald.covariances(flat)[0] if flat.shape[2] <= _LARGEST_COVARIANCE else None


def _histogram(draws: np.ndarray) -> dict[str, np.ndarray]:
    counts, edges = np.histogram(draws, _HISTOGRAM_BINS)
    return {"edges": edges, "counts": counts}


def _weights(inputs: Inputs, bootstrap: Bootstrap, studentising: np.ndarray) -> np.ndarray:
    """Return Ω(τ)^(-1/2) √n of equation (3.4)."""
    spec, matrix = inputs.spec, inputs.hypothesis.matrix
    if bootstrap.weighting is None:
        return np.broadcast_to(
            np.sqrt(inputs.n_clusters) * np.eye(matrix.shape[1]), studentising.shape
        )
    if spec.weighting == "bootstrap":
        return studentising
    covariance = matrix @ bootstrap.weighting @ matrix.swapaxes(1, 2)
    return wald.inverse_roots(covariance, spec.alternative)


def _pointwise_tests(
    inputs: Inputs, distance: np.ndarray, studentised: np.ndarray, usable: np.ndarray
) -> list[HypothesisTest]:
    """Test each quantile by the route asked for, and a lone quantile by the other route too."""
    spec, rank = inputs.spec, len(inputs.hypothesis.names)
    routes = [spec.pointwise]
    if len(spec.quantiles) == 1 and (rank == 1 or spec.alternative == "two_sided"):
        routes.append("normal" if spec.pointwise == "bootstrap" else "bootstrap")
    tests = []
    for route in routes:
        for index in usable.nonzero()[0].tolist():
            statistic = distance[0, index] if route == "bootstrap" else studentised[index]
            if np.isnan(statistic):
                continue
            if route == "bootstrap":
                decision = decide_with_draws(statistic, distance[1:, index], spec.alpha)
            else:
                decision = wald.decide_normal(statistic, rank, spec.alternative, spec.alpha)
            tests.append(
                linear_test(
                    spec, inputs.hypothesis, f"pointwise_{route}", index, statistic, decision
                )
            )
    return tests
