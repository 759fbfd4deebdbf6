"""`fit` with an estimator other than the ordinary one: a sandwich of its rows' influence."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.results import HypothesisTest
from quantinfer.engine.estimators.instrumental.weak_instruments import RobustTest
from quantinfer.engine.estimators.quantile_regression.sandwich import Sandwich
from quantinfer.engine.inference.pooled_fit import PooledFit
from quantinfer.engine.inference.pvalues import Decision
from quantinfer.engine.inference.restrictions import linear_test
from quantinfer.engine.inference.wald import SMALLEST_P_VALUE
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.fit.errors import from_sandwich, tested_scores
from quantinfer.engine.methods.fit.inputs import Inputs
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.influence import ClusterSums


def scored_errors(inputs: Inputs, pooled: PooledFit, span: slice) -> Part:
    spec, shown, leverage_design = inputs.spec, inputs.design.n_reported, inputs.leverage_design
    if not inputs.clustered:
        leverage_design = replace(leverage_design, clusters=None, labels={})
    summed, covariances, variances = (
        ClusterSums(leverage_design, spec.corrections.cr2_scores),
        [],
        [],
    )
    tracked = []  # by quantile and grouping: (1 or 2, C, h)
    for index in range(span.start, span.stop):
        sums = pooled.scores(summed, index, spec.bandwidth)
        # A term that has no scores leaves the other terms their errors and tests.
        missing = np.isnan(sums[0]).any(axis=(0, 1))
        sums = [np.where(missing, 0.0, each) for each in sums]
        root = two_way.covariance_root([each[0] for each in sums])
        covariances.append(np.where(missing | missing[:, None], np.nan, root.T @ root))
        variances.append(two_way.variances([each[0] for each in sums]))
        matrix = inputs.hypothesis.matrix[index]
        untested = matrix[:, missing].any(axis=1)
        tracked.append([np.where(untested, np.nan, each @ matrix.T) for each in sums])
    ways, count = [np.array(way) for way in zip(*tracked, strict=True)], len(tracked)
    own, estimates = [way[:, 0] for way in ways], pooled.fits.coefficients[span, :shown]
    found = Sandwich(
        np.array(covariances), np.array(variances), own, np.zeros(count), np.ones(count, bool)
    )
    part = from_sandwich(inputs, span, estimates, found)
    if pooled.exogenous_fit is not None:
        gaps = estimates - pooled.exogenous_fit.fits.coefficients[span, :shown]
        part |= tested_scores(inputs, [way[:, 0] - way[:, 1] for way in ways])
        part["departures"] = inputs.hypothesis.applied(gaps, span)
        part["errors_verified"] = pooled.exogenous_fit.fits.verified[span]
    return part


def robust_tests(inputs: Inputs, pooled: PooledFit) -> list[HypothesisTest]:
    """Test the endogenous term's null on both sides, in a way that weak instruments leave valid."""
    spec, design, hypothesis = inputs.spec, inputs.design, inputs.hypothesis
    if not spec.traits.instrumented or spec.hypothesis != "no_effect":
        return []
    assert design.setting is not None
    if hypothesis.names != [design.setting.term] or spec.alternative != "two_sided":
        return []
    nulls, tests = hypothesis.values[:, 0], []
    test = RobustTest(design, float(nulls.mean()))
    for index, statistic in enumerate(test.statistics(np.array(spec.quantiles), nulls).tolist()):
        if np.isfinite(statistic):
            p_value = max(test.p_value(statistic), SMALLEST_P_VALUE)
            decision = Decision(p_value, test.critical_value, p_value <= spec.alpha)
            tests.append(
                linear_test(spec, hypothesis, "weak_instrument_wald", index, statistic, decision)
            )
    return tests
