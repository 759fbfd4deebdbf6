"""The process that the wild gradient bootstrap tests, and its weights: Hagemann (2017), (3.4)."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Notice
from quantinfer.engine.data.messages import refuse_at, warn_at
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.further_draws import across_quantiles
from quantinfer.engine.inference.process_tests import ProcessTests, WeightedProcess, floored
from quantinfer.engine.methods.wild_bootstrap.draws import Bootstrap
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs

# One sample's tests, their warnings, and the first test's bootstrap statistics.
Tested = tuple[list[HypothesisTest], list[Notice], np.ndarray]


def run_tests(
    stack: Sequence[Inputs],
    estimates: np.ndarray,
    bootstrap: Bootstrap,
    analytic: np.ndarray | None,
) -> list[Tested]:
    """Test R β(τ) = r(τ) at all quantiles together and at each: Hagemann (2017), Algorithm 3.4.

    The arrays are of K samples: `estimates` is (T, K, p).
    """
    spec, restricted = stack[0].spec, bootstrap.restricted
    matrix = np.stack([inputs.hypothesis.matrix for inputs in stack], axis=1)
    values = np.stack([inputs.hypothesis.values for inputs in stack], axis=1)
    observed = np.einsum("tkhp,tkp->tkh", matrix, estimates) - values
    process = np.concatenate([observed[None], restricted])
    resolution = np.einsum("tkhp,tkp->tkh", np.abs(matrix), bootstrap.resolution)
    if spec.hypothesis == "constant_effect":
        process = process - process.mean(axis=1, keepdims=True)
        resolution = resolution + resolution.mean(axis=0)
    process[np.abs(process) <= resolution] = 0.0
    # An estimate that the data do not bound is no evidence.
    process[:, ((matrix != 0) & bootstrap.unbounded[:, :, None]).any(axis=3)] = 0.0

    # From here on, each quantile of each sample stands alone.
    rank = values.shape[2]
    process = process.reshape(len(process), -1, rank)
    covariance = wald.covariances(process[1:]).reshape(*values.shape, rank)
    varies = covariance.diagonal(axis1=2, axis2=3) > resolution**2
    if spec.corrections.floor_variances:
        covariance, varies[:] = floored(covariance, varies, len(restricted)), True
    roots = _weights(stack, matrix, analytic, covariance)
    usable = varies.all(axis=2) & np.isfinite(roots).all(axis=(1, 2)).reshape(values.shape[:2])
    weighted = WeightedProcess(process[0], process[1:], roots, spec.alternative, stack[0].symmetric)
    return [
        _tests(inputs, weighted, usable[:, k], slice(k, None, len(stack)))
        for k, inputs in enumerate(stack)
    ]


def _tests(inputs: Inputs, weighted: WeightedProcess, usable: np.ndarray, own: slice) -> Tested:
    """Do as `run_tests` for the sample whose quantiles are `own`."""
    spec, names = inputs.spec, inputs.hypothesis.names
    tester = ProcessTests(spec, inputs.hypothesis, weighted, usable, own)
    if len(spec.quantiles) > 1:
        joint, reference = tester.joint("wild_bootstrap", usable)
        tests = [joint, *tester.pointwise([spec.pointwise])]
    else:
        # A lone quantile is tested by the other route too.
        other = "normal" if spec.pointwise == "bootstrap" else "bootstrap"
        both = len(names) == 1 or spec.alternative == "two_sided"
        tests = tester.pointwise([spec.pointwise, other] if both else [spec.pointwise])
        reference = tester.distances(spec.pointwise)[1:, 0]
        reference = reference if np.isfinite(reference).all() else tester.distances(other)[1:, 0]
    text = "what is tested has no variance, or a singular one. The tests leave that out."
    return tests, warn_at("quantiles_not_tested", text, spec.quantiles, ~usable), reference


def run_across(
    inputs: Inputs, estimates: np.ndarray, bootstrap: Bootstrap
) -> tuple[list[Estimate], list[HypothesisTest], np.ndarray]:
    """Estimate and test contrasts across quantiles. Refuse those that the data do not bound."""
    spec, hypothesis = inputs.spec, inputs.hypothesis
    unbounded = ((hypothesis.matrix != 0) & bootstrap.unbounded[:, None]).any(axis=(1, 2))
    text = "too few rows lie beyond the quantile to bound the contrast. Use one nearer the median."
    refuse_at("unbounded_draws", text, spec.quantiles, unbounded, "restrictions")
    return across_quantiles(spec, hypothesis, estimates, bootstrap.restricted, inputs.symmetric)


def _weights(
    stack: Sequence[Inputs], matrix: np.ndarray, analytic: np.ndarray | None, covariance: np.ndarray
) -> np.ndarray:
    """Return the matrices (T K, h, h) that weight the process, as `weighting` asks.

    They are Ω(τ)^(-1/2) √n of equation (3.4). `covariance` (T, K, h, h) is the draws' own.
    """
    spec, rank = stack[0].spec, matrix.shape[2]
    studentising = wald.inverse_roots(covariance.reshape(-1, rank, rank), spec.alternative)
    if spec.weighting == "bootstrap":
        return studentising
    if analytic is None:
        counts = np.tile([inputs.n_clusters for inputs in stack], len(matrix))
        return np.asarray(np.sqrt(counts)[:, None, None] * np.eye(rank))
    restricted = (matrix @ analytic @ matrix.mT).reshape(-1, rank, rank)
    roots = wald.inverse_roots(restricted, spec.alternative)
    if spec.corrections.floor_variances:
        return np.where(np.isnan(roots), studentising, roots)
    return roots
