"""The cluster-randomised Kolmogorov-Smirnov test: Hagemann (2023), Algorithms 3.12 and 3.13.

Estimate a curve from each cluster, or each pair of a treated and a control cluster; then compare
the highest point of the mean curve with its value under every change of the curves' signs. The
chunks are the fits or the sign changes, whichever take longer.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.details import ConstantEffect
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.crk import CrkDetails, CrkSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import count
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.inference.few_clusters import curves as fitting
from quantinfer.engine.inference.few_clusters import reporting, sides
from quantinfer.engine.inference.permutations import choose_matchings, count_matchings
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Refusals, Work, concatenate
from quantinfer.engine.methods.crk import sign_changes
from quantinfer.engine.methods.crk.inputs import Inputs, build, build_stack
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
    (outcome,) = sign_changes.conclude(test, parts)
    (findings,) = _findings([inputs], curves[None], test, [outcome])
    return Conclusion(findings, lambda: _details(inputs, test, outcome, curves))


def run_stack(
    specs: Mapping[int, CrkSpec], tables: Mapping[int, Table], limits: Limits, refused: Refusals
) -> dict[int, Findings]:
    """Take a job's steps for the replications of a simulation: all their fits at once, and their
    sign changes for as many as have the same dimensions and fit in the cache.
    """
    built = build_stack(specs, tables, limits, refused)
    if not built:
        return {}
    fitted = fitting.estimate_many([inputs.estimation for inputs in built.values()])
    curves = dict(zip(built, fitted, strict=True))
    alike: dict[tuple[sign_changes.SignSizes, int], list[int]] = {}
    for unit, inputs in built.items():
        alike.setdefault((inputs.sizes, len(curves[unit])), []).append(unit)
    found: dict[int, Findings] = {}
    for (sizes, _), units in alike.items():
        for some in np.array_split(units, math.ceil(len(units) / sizes.per_stack)):
            chosen = some.tolist()
            stack, own = [built[unit] for unit in chosen], np.array([curves[k] for k in chosen])
            test = _plan(stack, own)
            part = sign_changes.tally(test, 0, sizes.n_changes, histogram=False)
            outcomes = sign_changes.conclude(test, [part])
            found.update(zip(chosen, _findings(stack, own, test, outcomes), strict=True))
    return found


METHOD = Method(build, footprint, prepare, work, chunk, finish, run_stack=run_stack)


def _with_curves(inputs: Inputs, curves: np.ndarray) -> Prepared:
    """Return a job whose clusters are fitted, with its sign changes planned."""
    return Prepared(inputs, curves, _plan([inputs], curves[None]))


def _plan(stack: Sequence[Inputs], curves: np.ndarray) -> sign_changes.SignTest:
    """Match treated with control clusters if the test is between them, and plan the sign changes
    of the samples' `curves` (K, P, T).
    """
    sizes, null = stack[0].sizes, stack[0].null
    seeds = [inputs.spec.seed for inputs in stack if inputs.spec.seed is not None]
    assert len(seeds) == len(stack)
    matched = curves[:, None]
    if sizes.between:
        matchings = (
            choose_matchings(
                one.n_treated, one.n_clusters - one.n_treated, one.spec.matchings, seed
            )
            for one, seed in zip(stack, seeds, strict=True)
        )
        matched = np.array([own[pairs] for own, pairs in zip(curves, matchings, strict=True)])
    scales = [inputs.estimation.scale for inputs in stack]
    ties = TIE_TOLERANCE * np.maximum(scales, np.abs(curves - null).max(axis=(1, 2)))
    return sign_changes.plan(sizes, matched, null, ties, seeds)


def _findings(
    stack: Sequence[Inputs],
    curves: np.ndarray,
    test: sign_changes.SignTest,
    outcomes: Sequence[sign_changes.SignResult],
) -> list[Findings]:
    """Report each sample's test, with its mean curve, its intervals and its warnings."""
    n_subsets = curves.shape[1]
    flat = (np.ptp(curves, axis=1) <= test.ties[:, None]) & (n_subsets > 1)
    means = curves.sum(axis=1) / n_subsets
    return list(map(_reported, stack, outcomes, means, flat, test.ties.tolist()))


def _reported(
    inputs: Inputs,
    outcome: sign_changes.SignResult,
    mean: np.ndarray,
    flat: np.ndarray,
    ties: float,
) -> Findings:
    """Report one sample. `flat` marks the quantiles at which its clusters' estimates are tied."""
    spec, estimation = inputs.spec, inputs.estimation
    constant = _constant_effect(inputs, outcome, ties)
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
    return Findings(
        method="crk",
        n_obs=estimation.n_obs,
        n_clusters=inputs.n_clusters,
        quantiles=estimation.quantiles,
        estimates=reporting.estimate_rows(estimation, mean, outcome.lower[1:], outcome.upper[1:]),
        tests=[decision],
        warnings=[
            *estimation.warnings,
            *_level_notices(inputs, outcome.smallest_p_value),
            *reporting.no_variation(estimation, flat),
            *([_NO_CONSTANT_EFFECT] if constant and constant.empty else []),
        ],
    )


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
    curves: np.ndarray,
) -> CrkDetails:
    """Collect the result's details: what was counted, the histogram and each cluster's curve."""
    estimation, sizes, n_treated = inputs.estimation, inputs.sizes, inputs.n_treated
    n_control = inputs.n_clusters - n_treated
    everyone = sizes.between and sizes.n_matchings == count_matchings(n_treated, n_control)
    balanced = isinstance(estimation.model, Regressions) and estimation.model.balancing is not None
    assert outcome.bins is not None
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
        constant_effect=_constant_effect(inputs, outcome, test.ties[0]),
        clusters=reporting.pair_rows(estimation, estimation.subsets, curves),
    )
