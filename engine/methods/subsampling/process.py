"""The weights of the process that is tested: Chernozhukov and Fernández-Val (2005), Section 3."""

import numpy as np

from quantinfer.api_schemas.results import HypothesisTest, Notice
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.inference import draw_covariance, wald
from quantinfer.engine.inference.process_tests import ProcessTests, WeightedProcess, floored
from quantinfer.engine.methods.subsampling.draws import Resamples
from quantinfer.engine.methods.subsampling.inputs import Inputs
from quantinfer.engine.methods.subsampling.intervals import varies


def run_tests(
    inputs: Inputs, draws: Resamples
) -> tuple[list[HypothesisTest], list[Notice], np.ndarray]:
    """Test the process at all quantiles together, and at each.

    Return the tests, their warnings, and the first test's resampled statistics.
    """
    spec = inputs.spec
    roots, regular = _weights(inputs, draws)
    weighted = WeightedProcess(
        draws.process, draws.mimicking, roots, spec.alternative, inputs.symmetric
    )
    tester = ProcessTests(spec, inputs.hypothesis, weighted, regular)
    shift = 0.0 if spec.recenter else inputs.scheme.scale
    joint, reference = tester.joint("subsampling", slice(None), shift, spec.critical_adjustment)
    text = (
        "what is tested hardly varies between draws, or has a singular variance. There is no test "
        "of such a quantile alone"
    )
    text += "." if spec.weighting == "none" else ", and it is weighted by the others' variance."
    notices = warn_at("quantiles_without_variance", text, spec.quantiles, ~regular)
    return [joint, *tester.pointwise([spec.pointwise])], notices, reference


def _weights(inputs: Inputs, draws: Resamples) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that weight the process, and the quantiles that can be tested alone.

    The matrices are the inverse roots of the draws' covariance, the paper's V(τ)^(1/2) √n.
    """
    spec = inputs.spec
    covariance, count = (
        draw_covariance.covariance(draws.mimicking, spec.weighting),
        len(draws.mimicking),
    )
    roots = wald.inverse_roots(covariance, spec.alternative)
    regular = varies(draws.mimicking).all(axis=1) & np.isfinite(roots).all(axis=(1, 2))
    # A quantile that seldom moves would, on its own variance, set the critical value alone.
    if regular.any():
        covariance[~regular] = covariance[regular].mean(axis=0)
    if spec.corrections.floor_variances:
        moved = np.count_nonzero(draws.mimicking, axis=0) > 0
        covariance = floored(covariance * moved[:, :, None] * moved[:, None, :], moved, count)
    roots = wald.inverse_roots(covariance, spec.alternative)
    if spec.corrections.floor_variances:
        regular = np.isfinite(roots).all(axis=(1, 2))
    if spec.weighting == "none":
        identity = np.sqrt(inputs.scheme.strata.size) * np.eye(roots.shape[1])
        return np.broadcast_to(identity, roots.shape), regular
    return roots, regular
