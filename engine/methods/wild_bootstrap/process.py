"""The process that the wild gradient bootstrap tests, and its weights: Hagemann (2017), (3.4)."""

import numpy as np

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Notice
from quantinfer.engine.data.messages import refuse_at, warn_at
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.further_draws import across_quantiles
from quantinfer.engine.inference.process_tests import ProcessTests, floored
from quantinfer.engine.methods.wild_bootstrap.draws import Bootstrap
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs


def run_tests(
    inputs: Inputs, estimates: np.ndarray, bootstrap: Bootstrap, analytic: np.ndarray | None
) -> tuple[list[HypothesisTest], list[Notice], np.ndarray]:
    """Test R β(τ) = r(τ) at all quantiles together and at each: Hagemann (2017), Algorithm 3.4.

    Return the tests, their warnings, and the first test's bootstrap statistics.
    """
    spec, restricted = inputs.spec, bootstrap.restricted
    matrix, values, names, _ = inputs.hypothesis
    observed = np.einsum("thp,tp->th", matrix, estimates) - values
    process = np.concatenate([observed[None], restricted])
    resolution = np.einsum("thp,tp->th", np.abs(matrix), bootstrap.resolution)
    if spec.hypothesis == "constant_effect":
        process = process - process.mean(axis=1, keepdims=True)
        resolution = resolution + resolution.mean(axis=0)
    process[np.abs(process) <= resolution] = 0.0
    # An estimate that the data do not bound is no evidence.
    process[:, ((matrix != 0) & bootstrap.unbounded[:, None]).any(axis=2)] = 0.0

    covariance = wald.covariances(process[1:])
    varies = covariance.diagonal(axis1=1, axis2=2) > resolution**2
    if spec.corrections.floor_variances:
        covariance, varies[:] = floored(covariance, varies, len(restricted)), True
    roots = _weights(inputs, analytic, wald.inverse_roots(covariance, spec.alternative))
    usable = varies.all(axis=1) & np.isfinite(roots).all(axis=(1, 2))
    tester = ProcessTests(
        spec, inputs.hypothesis, process[0], process[1:], roots, usable, inputs.symmetric
    )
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


def _weights(inputs: Inputs, analytic: np.ndarray | None, studentising: np.ndarray) -> np.ndarray:
    """Return the matrices that weight the process at each quantile, as `weighting` asks.

    They are Ω(τ)^(-1/2) √n of equation (3.4). `studentising` are those of the draws' own
    covariance.
    """
    spec, matrix = inputs.spec, inputs.hypothesis.matrix
    if spec.weighting == "bootstrap":
        return studentising
    if analytic is None:
        return np.broadcast_to(
            np.sqrt(inputs.n_clusters) * np.eye(matrix.shape[1]), studentising.shape
        )
    covariance = matrix @ analytic @ matrix.swapaxes(1, 2)
    roots = wald.inverse_roots(covariance, spec.alternative)
    return (
        np.where(np.isnan(roots), studentising, roots)
        if spec.corrections.floor_variances
        else roots
    )
