"""What `fit` estimates from its scores beside the coefficients.

Those are effects relative to the control group, and the `measures` of the estimator `rif`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Notice
from quantinfer.engine.estimators.rif.measures import MeasureRegressions
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.measures import measure_weights, summaries_of
from quantinfer.engine.inference.pooled_fit import PooledFit, pooled_fits
from quantinfer.engine.inference.relative import divisors, relative_term, warn_of_divisors
from quantinfer.engine.inference.restrictions import measure_test
from quantinfer.engine.methods.fit.hypotheses import t_test
from quantinfer.engine.methods.fit.inputs import Inputs
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.influence import ClusterSums


class Further(NamedTuple):
    """Rows, tests and warnings to add to a result."""

    rows: list[Estimate]
    tests: list[HypothesisTest]
    warnings: list[Notice]


def measures(inputs: Inputs) -> Further:
    """Regress the spec's measures, and test that each tested term has no effect on each."""
    spec, design = inputs.spec, inputs.design
    if not spec.measures:
        return Further([], [], [])
    wanted = summaries_of(design, [], spec.measures)
    regressions = MeasureRegressions(design, wanted.measures)
    names, weights, tested = measure_weights(design, inputs.hypothesis)
    estimates, errors = (
        regressions.estimates @ weights.T,
        np.full((wanted.size, len(names)), np.nan),
    )
    if inputs.standard_errors != "none":
        summed = ClusterSums(inputs.scored_design, spec.corrections.cr2_scores)
        for k, measure in enumerate(wanted.measures):
            sums = summed(regressions.influence(measure))
            errors[k] = np.sqrt(two_way.variances([each @ weights.T for each in sums]))
    errors = np.where((errors > 0) & np.isfinite(estimates), errors, np.nan)
    ratios = estimates / errors
    signed = {"two_sided": np.abs(ratios), "greater": ratios, "less": -ratios}[spec.alternative]
    tests = [
        measure_test(spec, names[j], measure.name, *t_test(inputs, float(signed[k, j]), inputs.df))
        for k, measure in enumerate(wanted.measures)
        for j in tested
        if np.isfinite(signed[k, j])
    ]
    widths = -stdtrit(inputs.df, spec.alpha / 2) * errors
    return Further(wanted.rows(names, estimates, errors, widths, np.nan * errors), tests, [])


def relative(
    inputs: Inputs, pooled: PooledFit | None, estimates: np.ndarray, std_errors: np.ndarray
) -> Further:
    """Divide the target's `estimates` (T, p) by the control group's quantiles q.

    By the delta method, r = β / q has the variance (s² - 2 r ρ s s_q + r² s_q²) / q². There s is
    the job's own standard error, and s_q and the correlation ρ come from the clusters' influence.
    """
    spec, design, control = inputs.spec, inputs.design, inputs.control
    if control is None:
        return Further([], [], [])
    pooled = pooled or pooled_fits([spec], [design])[0]
    j = control.column
    levels = estimates[:, 0] if control.is_intercept else control.quantiles()
    level_errors, correlations = np.zeros((2, len(levels)))
    summed = ClusterSums(inputs.scored_design, False, slice(j, j + 1))
    for index in range(len(levels)):
        influence = pooled.estimator.influence(design, pooled.full, index, spec.bandwidth)
        own = influence[0] if control.is_intercept else control.scores(index)
        sums = summed(np.array([influence[j], own])[:, None])
        root = two_way.covariance_root([each[..., 0].T for each in sums])
        sizes = np.linalg.norm(root, axis=0)
        correlations[index] = root[:, 0] @ root[:, 1] / sizes.prod() if sizes.all() else 0.0
        level_errors[index] = sizes[1]
    if not control.is_intercept:
        level_errors = control.std_errors(level_errors)
    levels = divisors(levels, level_errors)
    ratios, errors = estimates[:, j] / levels, std_errors[:, j]
    scaled = ratios * level_errors
    errors = np.sqrt(errors**2 - 2 * correlations * errors * scaled + scaled**2) / levels
    widths = -stdtrit(inputs.df, spec.alpha / 2) * errors
    columns = (each[:, None] for each in (ratios, errors, widths, np.nan * errors))
    rows = estimate_rows([relative_term(design.terms[j])], spec.quantiles, *columns)
    names = [f"quantile {tau:g}" for tau in spec.quantiles]
    return Further(rows, [], warn_of_divisors(names, levels, "control group"))
