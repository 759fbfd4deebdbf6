"""Uniform bands for discrete outcomes: Chernozhukov, Fernández-Val, Melly and Wüthrich (2020).

A multiplier bootstrap gives a joint band for two distribution functions. Inverted, it is a band
for the two quantile functions, and so for their difference. A unit of work is a draw.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.specs.distribution import DistributionSpec
from quantinfer.engine.inference.bands import critical_values
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.inference.pvalues import decide_with_draws
from quantinfer.engine.jobs.protocol import Conclusion, Dependence, Method, Part, Work, concatenate
from quantinfer.engine.methods.distribution.bands import arm_band, difference_band
from quantinfer.engine.methods.distribution.inputs import Inputs, build
from quantinfer.engine.methods.distribution.memory import footprint
from quantinfer.engine.methods.distribution.regression import (
    CONTROL,
    DIFFERENCE,
    TREATED,
    DistributionCurves,
    curves,
    regress,
)
from quantinfer.engine.methods.distribution.report import Comparison, report
from quantinfer.engine.methods.distribution.scores import CELLS, NULL, ClusterScores, cluster_scores

# Multipliers, and their products with the scores.
_CELLS_PER_SECOND = 2 * 10**7


class Prepared(NamedTuple):
    """The estimated distribution functions, and the clusters' scores that the draws multiply."""

    inputs: Inputs
    curves: DistributionCurves
    scores: ClusterScores


def prepare(inputs: Inputs) -> Prepared:
    """Estimate both arms' distribution functions, and each cluster's scores at the thresholds."""
    spec, design = inputs.spec, inputs.design
    assert spec.seed is not None
    regression = regress(design, inputs.target, inputs.treated)
    found = curves(design.y, regression, spec.thresholds)
    thresholds = found.values[found.grid]
    scores = cluster_scores(
        design, regression, thresholds, spec.seed, spec.corrections.cr2_scores, inputs.shared
    )
    return Prepared(inputs, found, scores)


def work(prepared: Prepared) -> Work:
    """Count the draws, and how many take about a second."""
    return Work(prepared.inputs.spec.draws, _CELLS_PER_SECOND // _cells_per_draw(prepared))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Make multiplier draws `start` to `stop`, a block at a time."""
    step = CELLS // _cells_per_draw(prepared)
    return concatenate(_draw(prepared, at, min(at + step, stop)) for at in range(start, stop, step))


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Turn the draws into the test and the bands, and report them."""
    (inputs, found, scores), draws = prepared, concatenate(parts)
    spec, binomial = inputs.spec, inputs.spec.corrections.binomial_bands
    if spec.corrections.impose_null:
        variances = scores.variances[NULL]
        errors = np.sqrt(np.maximum(variances, scores.pooled_variances[DIFFERENCE]))
    else:
        variances = scores.variances[DIFFERENCE]
        errors = np.sqrt(variances)
    distances = found.shares[DIFFERENCE, found.grid] / np.where(variances > 0, errors, np.inf)
    statistic = float(_largest(spec, distances))
    for_arms, for_difference = critical_values(draws["bands"], spec.alpha).tolist()
    # At one quantile, each arm's interval may miss half as often as the effect's.
    at_one = float(np.fmin(-ndtri(spec.alpha / 4), for_arms))
    comparison = Comparison(
        statistic,
        decide_with_draws(statistic, draws["test"], spec.alpha, scale=1.0),
        draws["test"],
        arm_band(found, scores, CONTROL, for_arms, binomial),
        arm_band(found, scores, TREATED, for_arms, binomial),
        difference_band(found, scores, for_difference, binomial),
        [arm_band(found, scores, arm, at_one, binomial) for arm in (CONTROL, TREATED)],
    )
    conclusion = report(inputs, found, comparison)
    return conclusion._replace(dependence=lambda: Dependence(draws["test"]))


METHOD = Method(build, footprint, prepare, work, chunk, finish)


def _draw(prepared: Prepared, start: int, stop: int) -> Part:
    """Return each draw's largest standardised error, for the test and for the two kinds of band.

    The paper weighs clusters exponentially. Our test changes the signs of the null's scores.
    """
    spec, directions = prepared.inputs.spec, prepared.scores.directions
    assert spec.seed is not None
    imposed = spec.corrections.impose_null
    drawn = multipliers(
        "normal" if imposed else "exponential",
        spec.seed,
        start,
        stop,
        len(directions),
        prepared.scores.shared,
    )
    moved = [drawn @ directions[:, curve] for curve in (CONTROL, TREATED, DIFFERENCE)]
    tested = np.sign(drawn) @ directions[:, NULL] if imposed else moved[DIFFERENCE]
    control, treated, difference = np.abs(moved).max(axis=2)
    bands = np.column_stack([np.maximum(control, treated), difference])
    return {"test": _largest(spec, tested), "bands": bands}


def _largest(spec: DistributionSpec, distances: np.ndarray) -> np.ndarray:
    """Return the largest distance over the thresholds, in the direction of the alternative.

    A treatment that raises the outcome lowers its distribution function.
    """
    if spec.alternative == "two_sided":
        return np.abs(distances).max(axis=-1)
    return (-distances if spec.alternative == "greater" else distances).max(axis=-1)


def _cells_per_draw(prepared: Prepared) -> int:
    """Count the numbers that one draw holds."""
    n_multipliers, n_curves, n_thresholds = prepared.scores.directions.shape
    return n_multipliers + n_curves * n_thresholds
