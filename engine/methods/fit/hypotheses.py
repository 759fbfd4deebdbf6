"""The tests of `fit`: at each quantile, across the quantiles, and robust to weak instruments."""

import numpy as np
from scipy.special import fdtrc, fdtri, stdtr, stdtrit

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Notice
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.estimators.instrumental.weak_instruments import RobustTest
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.pooled_fit import PooledFit
from quantinfer.engine.inference.pvalues import Decision
from quantinfer.engine.inference.restrictions import LinearHypothesis, across_test, linear_test
from quantinfer.engine.inference.wald import SMALLEST_P_VALUE
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.fit.inputs import Inputs
from quantinfer.engine.stats import two_way


def run_tests(inputs: Inputs, fits: Part) -> tuple[list[HypothesisTest], list[Notice]]:
    """Return the tests that the spec asks for, and warnings of the quantiles left untested.

    One restriction gets a t test at each quantile, and several an F test.
    """
    if inputs.spec.hypothesis == "constant_effect":
        return _equal_slopes(inputs, fits)
    if inputs.hypothesis.across:
        return _across_quantiles(inputs, fits)
    spec, departures, rank = inputs.spec, fits["departures"], len(inputs.hypothesis.names)
    roots = wald.inverse_roots(fits["departures_covariance"], spec.alternative)
    distances = wald.distances(departures, roots, spec.alternative)
    name = "pointwise_t" if rank == 1 else "pointwise_wald"
    if inputs.standard_errors == "rank":
        # A null that is the estimate stands, whatever the variance.
        name, distances[~departures.any(axis=1)] = "pointwise_rank", 0.0
    tests = []
    for index in np.flatnonzero(~np.isnan(distances)).tolist():
        distance, df = float(distances[index]), float(fits["df"][index])
        found = t_test(inputs, distance, df) if rank == 1 else _f_test(inputs, distance, rank, df)
        tests.append(linear_test(spec, inputs.hypothesis, name, index, *found))
    text = "the restrictions have no variance, or a singular one, and are not tested."
    untested = np.isnan(distances) & (rank > 1)
    notices = warn_at("quantiles_not_tested", text, spec.quantiles, untested)
    if spec.hypothesis == "exogeneity" and len(spec.quantiles) > 1:
        ways = [np.hstack(list(way)) for way in _scores(fits, slice(None))]
        root = two_way.covariance_root(ways)
        together = _wald(inputs, fits, inputs.hypothesis, departures.ravel(), root.T @ root)
        if not together:
            notices.append(_NOT_TOGETHER)
        return [*together, *tests], notices
    if spec.joint_test and len(tests) > 1:
        return [_simes(inputs, tests), *tests], notices
    return tests, notices


def _simes(inputs: Inputs, tests: list[HypothesisTest]) -> HypothesisTest:
    """Test all the quantiles together from their own p-values: Simes (1986).

    The p-value is the least of T p₍ₖ₎ / k. It is valid for tests that are positively dependent, as
    those of neighbouring quantiles are, and needs no covariance across them.
    """
    ordered = np.sort([test.p_value for test in tests])
    p_value = float(np.min(ordered * ordered.size / np.arange(1, ordered.size + 1)))
    decision = Decision(p_value, None, p_value <= inputs.spec.alpha)
    return linear_test(inputs.spec, inputs.hypothesis, "simes", None, None, decision)


def _equal_slopes(inputs: Inputs, fits: Part) -> tuple[list[HypothesisTest], list[Notice]]:
    """Test that slopes are equal across quantiles: Koenker and Bassett (1982).

    The first test is of all the restrictions together, and then each is tested alone.
    """
    spec, (matrix, values, names, _) = inputs.spec, inputs.hypothesis
    differences, tests = np.diff(np.eye(len(spec.quantiles)), axis=0), []
    for rows in inputs.hypothesis.together_and_alone():
        steps = np.diff(fits["departures"][:, rows], axis=0).ravel()
        hypothesis = LinearHypothesis(matrix[:, rows], values[:, rows], names[rows])
        covariance = _covariance_of_sums(inputs, fits, rows, differences)
        tests += _wald(inputs, fits, hypothesis, steps, covariance)
        if not tests:
            message = (
                "The differences between quantiles have no variance, or a singular one, and are "
                f"not tested. Use fewer quantiles, further apart, or use {spec.resampled_by}."
            )
            return [], [Notice(code="quantiles_not_tested", message=message)]
    return tests, []


def _across_quantiles(inputs: Inputs, fits: Part) -> tuple[list[HypothesisTest], list[Notice]]:
    """Test the contrasts across quantiles together, and then each alone."""
    spec, hypothesis, tests = inputs.spec, inputs.hypothesis, []
    every = np.ones((1, len(spec.quantiles)))
    for rows in hypothesis.together_and_alone():
        departures = fits["departures"][:, rows].sum(axis=0)
        covariance = _covariance_of_sums(inputs, fits, rows, every)
        roots = wald.inverse_roots(covariance[None], spec.alternative)
        distance = float(wald.distances(departures[None], roots, spec.alternative)[0])
        if np.isnan(distance):
            message = (
                "The contrasts across quantiles have no variance, or a singular one, and are not "
                f"tested. Use {spec.resampled_by}."
            )
            return [], [Notice(code="quantiles_not_tested", message=message)]
        if departures.size == 1:
            found = t_test(inputs, distance, inputs.df)
        else:
            found = _f_test(inputs, distance, departures.size, inputs.df)
        tests.append(across_test(spec, hypothesis, rows, "wald", *found))
    return tests, []


def across_rows(inputs: Inputs, fits: Part, estimates: np.ndarray) -> list[Estimate]:
    """Return the rows of the contrasts across quantiles, if there are any."""
    spec, hypothesis = inputs.spec, inputs.hypothesis
    if not hypothesis.across:
        return []
    values = np.where(hypothesis.matrix != 0, hypothesis.matrix * estimates[:, None], 0.0)
    values = values.sum(axis=(0, 2))[None]
    errors, every = np.full(values.shape, np.nan), np.ones((1, len(spec.quantiles)))
    if inputs.standard_errors != "none":
        for j in np.flatnonzero(np.isfinite(fits["departures"]).all(axis=0)):
            variance = _covariance_of_sums(inputs, fits, slice(j, j + 1), every).item()
            errors[0, j] = np.sqrt(variance) if variance > 0 else np.nan
    widths = -stdtrit(inputs.df, spec.alpha / 2) * errors
    return estimate_rows(hypothesis.names, [None], values, errors, widths, np.nan * errors)


_NOT_TOGETHER = Notice(
    code="quantiles_not_tested",
    message=(
        "The differences from the ordinary fit have no variance, or a singular one, and are not "
        "tested together. Use fewer quantiles, further apart, or use subsampling."
    ),
)


def _wald(
    inputs: Inputs,
    fits: Part,
    hypothesis: LinearHypothesis,
    values: np.ndarray,
    covariance: np.ndarray,
) -> list[HypothesisTest]:
    """Test that values from all the quantiles are zero, unless their covariance is singular."""
    roots = wald.inverse_roots(covariance[None], "two_sided")
    distance = float(wald.distances(values[None], roots, "two_sided")[0])
    if np.isnan(distance):
        return []
    found = _f_test(inputs, distance, values.size, float(fits["df"][0]))
    return [linear_test(inputs.spec, hypothesis, "wald", None, *found)]


def _scores(fits: Part, rows: slice) -> list[np.ndarray]:
    """Return each grouping's scores (T, C, h) of some of the restrictions."""
    return [fits[name][:, :, rows] for name in sorted(fits) if name.startswith("scores_")]


def _covariance_of_sums(inputs: Inputs, fits: Part, rows: slice, weights: np.ndarray) -> np.ndarray:
    """Return the covariance of k sums of some restrictions over the quantiles, with (k, T)
    `weights`.
    """
    ways = _scores(fits, rows)
    if inputs.summed:
        sums = [np.hstack(list(np.tensordot(weights, way, 1))) for way in ways]
        root = two_way.covariance_root(sums)
        return np.asarray(root.T @ root)
    # The signs of an independent row's errors at two quantiles have a known correlation.
    taus, scores, rank = np.array(inputs.spec.quantiles), np.hstack(list(ways[0])), ways[0].shape[2]
    odds = taus / (1 - taus)
    correlation = np.sqrt(np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds))
    covariance = scores.T @ scores * np.kron(correlation, np.ones((rank, rank)))
    steps = np.kron(weights, np.eye(rank))
    return np.asarray(steps @ covariance @ steps.T)


def t_test(inputs: Inputs, statistic: float, df: float) -> tuple[float, Decision]:
    """Refer a t statistic to Student's law. Return it, with its p-value and decision."""
    alpha, sides = inputs.spec.alpha, 2 if inputs.spec.alternative == "two_sided" else 1
    p_value = float(np.clip(sides * stdtr(df, -statistic), wald.SMALLEST_P_VALUE, 1))
    return statistic, Decision(p_value, -float(stdtrit(df, alpha / sides)), p_value <= alpha)


def _f_test(inputs: Inputs, distance: float, count: int, df: float) -> tuple[float, Decision]:
    """Turn the Wald distance of `count` equations into an F statistic, with its decision.

    If clusters' summed scores gave the covariance, the scaling is Hotelling's.
    """
    spec, statistic, below = inputs.spec, distance**2 / count, df
    if inputs.summed:
        below = max(df - count + 1, 1.0)
        statistic *= below / df
    elif spec.hypothesis == "constant_effect":
        below = inputs.design.y.size * len(spec.quantiles) - count
    p_value = max(float(fdtrc(count, below, statistic)), wald.SMALLEST_P_VALUE)
    critical_value = float(fdtri(count, below, 1 - spec.alpha))
    return statistic, Decision(p_value, critical_value, p_value <= spec.alpha)


def weak_instrument_tests(inputs: Inputs, pooled: PooledFit) -> list[HypothesisTest]:
    """Test the endogenous term's null at each quantile, in a way that is robust to weak
    instruments.

    There are none unless the job is a two-sided test of that term alone.
    """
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
