"""The cluster-randomised Kolmogorov-Smirnov test: Hagemann (2023), Algorithms 3.12 and 3.13.

Estimate a curve from each cluster, or each pair of a treated and a control cluster; then compare
the highest point of the mean curve with its value under every change of the curves' signs. The
chunks are the fits or the sign changes, whichever take longer.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.details import ConstantEffect
from quantinfer.api_schemas.results import Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.crk import CrkDetails
from quantinfer.engine.data.messages import count
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.inference.few_clusters import curves as fitting
from quantinfer.engine.inference.few_clusters import reporting, sides
from quantinfer.engine.inference.permutations import choose_matchings, count_matchings
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work, concatenate
from quantinfer.engine.methods.crk import sign_changes
from quantinfer.engine.methods.crk.inputs import Inputs, build
from quantinfer.engine.methods.crk.memory import footprint


class Prepared(NamedTuple):
    """The clusters' curves and the planned test, or only the inputs when the chunks are
    the fits.
    """

    inputs: Inputs
    curves: np.ndarray | None = None
    test: sign_changes.SignTest | None = None


def prepare(inputs: Inputs) -> Prepared:
    """Fit the clusters and plan the sign changes, unless the fits take longer and so become the
    chunks.
    """
    seconds = fitting.seconds_per_subset(inputs.estimation) * len(inputs.estimation.subsets)
    if seconds > inputs.sizes.seconds_per_change * inputs.sizes.n_changes:
        return Prepared(inputs)
    return _with_curves(inputs, fitting.estimate(inputs.estimation))


def prepare_many(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare the replications of a simulation, with all their fits in one call to the solver."""
    return list(map(_with_curves, inputs, fitting.estimate_many([i.estimation for i in inputs])))


def work(prepared: Prepared) -> Work:
    """Count the units, which are clusters to fit or sign changes, and how many take
    about a second.
    """
    estimation, sizes = prepared.inputs.estimation, prepared.inputs.sizes
    if prepared.test is None:
        return Work(len(estimation.subsets), 1 + int(1 / fitting.seconds_per_subset(estimation)))
    return Work(sizes.n_changes, 1 + int(1 / sizes.seconds_per_change))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Fit subsets `start` to `stop`, or tally those sign changes if the fits are done."""
    if prepared.test is None:
        return {"curves": fitting.estimate(prepared.inputs.estimation, start, stop)}
    return sign_changes.tally(prepared.test, start, stop)


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Conclude the sign-change test from the parts, and report it with its intervals
    and warnings.
    """
    if prepared.test is None:
        prepared = _with_curves(prepared.inputs, concatenate(parts)["curves"])
        parts = [chunk(prepared, 0, prepared.inputs.sizes.n_changes)]
    inputs, curves, test = prepared
    assert curves is not None
    assert test is not None
    spec, estimation = inputs.spec, inputs.estimation
    outcome = sign_changes.conclude(test, parts)
    constant = _constant_effect(inputs, outcome, test.ties)
    flat = (curves.max(axis=0) - curves.min(axis=0) <= test.ties) & (len(curves) > 1)
    decision = HypothesisTest(
        name="crk_between" if inputs.sizes.between else "crk",
        hypothesis=reporting.hypothesis(
            estimation.term, spec.alternative, inputs.null, estimation.quantiles
        ),
        alternative=spec.alternative,
        term=estimation.term,
        statistic=outcome.statistic + 0.0,
        critical_value=outcome.critical_value,
        p_value=outcome.p_value,
        reject=outcome.p_value <= spec.alpha,
    )
    findings = Findings(
        method="crk",
        n_obs=estimation.n_obs,
        n_clusters=inputs.n_clusters,
        quantiles=estimation.quantiles,
        estimates=reporting.estimate_rows(
            estimation, curves.sum(axis=0) / len(curves), outcome.lower[1:], outcome.upper[1:]
        ),
        tests=[decision],
        warnings=[
            *estimation.warnings,
            *_level_notices(inputs, outcome.smallest_p_value),
            *reporting.no_variation(estimation, flat),
            *([_NO_CONSTANT_EFFECT] if constant and constant.empty else []),
        ],
    )
    return Conclusion(findings, lambda: _details(inputs, test, outcome, constant, curves))


METHOD = Method(build, footprint, prepare, work, chunk, finish, prepare_many)


def _with_curves(inputs: Inputs, curves: np.ndarray) -> Prepared:
    """Match treated with control clusters if the test is between them, and plan the
    sign changes.
    """
    spec, sizes = inputs.spec, inputs.sizes
    assert spec.seed is not None
    matched = curves[None]
    if sizes.between:
        n_control = inputs.n_clusters - inputs.n_treated
        matched = curves[choose_matchings(inputs.n_treated, n_control, spec.matchings, spec.seed)]
    ties = TIE_TOLERANCE * max(inputs.estimation.scale, np.abs(curves - inputs.null).max())
    return Prepared(inputs, curves, sign_changes.plan(sizes, matched, inputs.null, ties, spec.seed))


_NO_CONSTANT_EFFECT = Notice(
    code="no_constant_effect",
    message=(
        "The test rejects every effect that is the same at all quantiles, so the interval for a "
        "constant effect is empty. Read the pointwise intervals."
    ),
)


def _constant_effect(
    inputs: Inputs, outcome: sign_changes.SignResult, ties: float
) -> ConstantEffect | None:
    """Return the interval for an effect that is the same at all quantiles, if one was sought."""
    if not inputs.sizes.constant_effect:
        return None
    empty = bool(outcome.lower[0] > outcome.upper[0] + ties)
    lower, upper = sorted((outcome.lower[0], outcome.upper[0]))
    return ConstantEffect(
        ci_lower=None if empty else reporting.finite(lower),
        ci_upper=None if empty else reporting.finite(upper),
        empty=empty,
    )


def _level_notices(inputs: Inputs, smallest: float) -> list[Notice]:
    """Warn if the `smallest` possible p-value is above the level, and say how many clusters it
    needs.
    """
    spec, sizes = inputs.spec, inputs.sizes
    if smallest <= spec.alpha:
        return []
    if not sizes.enumerated:
        return [reporting.unreachable_level(spec, smallest, f"{spec.draws:,} draws", "Draw more.")]
    needed = math.ceil(math.log2(sizes.level.factor) - math.log2(spec.alpha))
    unit = "pair" if spec.pair is not None else "cluster"
    having, remedy = count(sizes.n_signs, unit), f"It needs {count(needed, unit)}."
    if sizes.between:
        having += " on the smaller side"
        remedy = f"It needs {needed} on each side; placebo can work with fewer."
    return [reporting.unreachable_level(spec, smallest, having, remedy)]


def _details(
    inputs: Inputs,
    test: sign_changes.SignTest,
    outcome: sign_changes.SignResult,
    constant: ConstantEffect | None,
    curves: np.ndarray,
) -> CrkDetails:
    """Collect the result's details: what was counted, the histogram and each cluster's curve."""
    estimation, sizes, n_treated = inputs.estimation, inputs.sizes, inputs.n_treated
    n_control = inputs.n_clusters - n_treated
    everyone = sizes.between and sizes.n_matchings == count_matchings(n_treated, n_control)
    balanced = isinstance(estimation.model, Regressions) and estimation.model.balancing is not None
    return CrkDetails(
        target=estimation.term,
        direction="greater" if outcome.side == 1 else "less",
        sign_changes=sizes.n_changes,
        enumerated=sizes.enumerated,
        smallest_p_value=outcome.smallest_p_value,
        distribution=sides.histogram(outcome.bins, test.reach),
        n_treated=n_treated or None,
        n_control=n_control if n_treated else None,
        matchings=sizes.n_matchings if sizes.between else None,
        matchings_enumerated=everyone if sizes.between else None,
        size_matched=balanced or None,
        constant_effect=constant,
        clusters=reporting.pair_rows(estimation, estimation.subsets, curves),
    )
