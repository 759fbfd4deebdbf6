"""The placebo test: Hagemann (2018), Algorithm 2.5.

Estimate one number, or one per quantile, from each cluster; then compare the difference between
the treated and the control means with its value under every placebo assignment of the treatment.
The chunks are the fits or the assignments, whichever take longer.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings, Notice
from quantinfer.api_schemas.specs.placebo import PlaceboDetails
from quantinfer.engine.inference.few_clusters import curves, reporting
from quantinfer.engine.inference.few_clusters.cluster_subsets import ORIGIN_SHARE
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work, concatenate
from quantinfer.engine.methods.placebo import assignments, cohorts
from quantinfer.engine.methods.placebo.comparing import compare, worded_test
from quantinfer.engine.methods.placebo.comparisons import Outcome
from quantinfer.engine.methods.placebo.inputs import Inputs, build
from quantinfer.engine.methods.placebo.memory import footprint

# Variances of numbers within this factor of 1 neither overflow nor underflow.
SQUARABLE = 1e140


class Prepared(NamedTuple):
    """The clusters' estimates and the planned test, or only the inputs when the chunks are the
    fits.
    """

    inputs: Inputs
    values: np.ndarray | None = None
    test: assignments.PlaceboTest | None = None
    ratio: np.ndarray | None = None  # of a treated estimate's variance to a control's


def prepare(inputs: Inputs) -> Prepared:
    """Fit the clusters and plan the assignments, unless the fits take longer and so become the
    chunks.
    """
    fitting = curves.seconds_per_subset(inputs.estimation) * len(inputs.estimation.subsets)
    if fitting > inputs.sizes.seconds_per_assignment * inputs.sizes.level.size:
        return Prepared(inputs)
    return _with_values(inputs, curves.estimate(inputs.estimation))


def prepare_many(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare the replications of a simulation, with all their fits in one call to the solver."""
    return list(map(_with_values, inputs, curves.estimate_many([i.estimation for i in inputs])))


def work(prepared: Prepared) -> Work:
    """Count the units, which are clusters to fit or assignments, and how many take
    about a second.
    """
    estimation, sizes = prepared.inputs.estimation, prepared.inputs.sizes
    if prepared.test is None:
        return Work(len(estimation.subsets), 1 + int(1 / curves.seconds_per_subset(estimation)))
    return Work(sizes.level.size, 1 + int(1 / sizes.seconds_per_assignment))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Fit clusters `start` to `stop`, or tally those assignments if the fits are done."""
    if prepared.test is None:
        return {"values": curves.estimate(prepared.inputs.estimation, start, stop)}
    return assignments.tally(prepared.test, start, stop)


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Conclude the placebo test from the parts, run any comparisons, and report them."""
    if prepared.test is None:
        prepared = _with_values(prepared.inputs, concatenate(parts)["values"])
        parts = [chunk(prepared, 0, prepared.inputs.sizes.level.size)]
    inputs, values, test, ratio = prepared
    assert values is not None
    assert test is not None
    estimation, sizes = inputs.estimation, inputs.sizes
    outcome = assignments.conclude(test, parts, inputs.spec.alpha)

    joint = len(outcome.pointwise) > 1
    tests = [worded_test(inputs, "placebo", None if joint else 0, Outcome(*outcome.joint[:3]))]
    for index, decision in enumerate(outcome.pointwise if joint else []):
        tests.append(worded_test(inputs, "pointwise_placebo", index, Outcome(*decision[:3])))
    compared = compare(inputs, values, test)
    # A lone cluster on each side has no deviation, tied or not.
    flat = (np.count_nonzero(test.deviations, axis=0) == 0) & (len(values) > 2)
    keys = [
        {"cluster": name, "treated": treated}
        for name, treated in zip(inputs.clusters, sizes.treated.tolist(), strict=True)
    ]
    findings = Findings(
        method="placebo",
        n_obs=estimation.n_obs,
        n_clusters=len(keys),
        quantiles=estimation.quantiles,
        estimates=reporting.estimate_rows(estimation, test.effect, outcome.lower, outcome.upper),
        tests=[*tests, *compared.tests],
        warnings=[
            *estimation.warnings,
            *_level_notices(inputs, outcome.smallest_p_value),
            *reporting.no_variation(estimation, flat),
            *compared.warnings,
            *_joint_notices(sizes),
        ],
    )

    def details() -> PlaceboDetails:
        """Collect the clusters' estimates and how the test was made."""
        return PlaceboDetails(
            target=estimation.term,
            clusters=reporting.curve_rows(estimation, keys, values),
            n_treated=int(sizes.treated.sum()),
            n_control=int((~sizes.treated).sum()),
            adjusted=sizes.adjusted,
            size_matched=inputs.size_matched or None,
            variance_ratio=None if ratio is None else ratio.tolist(),
            cohorts=None if inputs.cohorts is None else int(inputs.cohorts.cohorts.max()) + 1,
            direction="greater" if outcome.joint.side == 1 else "less",
            assignments=sizes.level.size,
            enumerated=sizes.enumerated,
            smallest_p_value=outcome.smallest_p_value,
            randomized_rejection_probability=outcome.joint.randomised,
            distribution=outcome.distribution,
            canay_romano_shaikh=compared.paired,
            pooled=compared.pooled,
        )

    return Conclusion(findings, details)


METHOD = Method(build, footprint, prepare, work, chunk, finish, prepare_many)


def _with_values(inputs: Inputs, values: np.ndarray) -> Prepared:
    """Plan the test from the clusters' estimates, allowing for cohorts and for unequal
    precision.
    """
    assert inputs.spec.seed is not None
    sizes = np.ptp(values, axis=0).max(), ORIGIN_SHARE * np.abs(values).max()
    ties = TIE_TOLERANCE * max(inputs.estimation.scale, *sizes)
    if ties and not 1 / SQUARABLE < max(ties, np.abs(inputs.null).max()) < SQUARABLE:
        message = "The estimates or the null are too large or too small to square. Rescale them."
        raise InputError("extreme_scale", message)
    treated, ratio = inputs.sizes.treated, None
    if inputs.cohorts is not None:
        values, ratio = cohorts.merged(inputs.cohorts, treated, values)
    if inputs.precision is not None:
        fewer_treated = 2 * treated.sum() < treated.size
        noisier = inputs.precision.ratio(values[treated != fewer_treated])
        ratio = (noisier if fewer_treated else 1 / noisier) * (1.0 if ratio is None else ratio)
    test = assignments.plan(inputs.sizes, values, inputs.null, ties, inputs.spec.seed, ratio)
    return Prepared(inputs, values, test, ratio)


def _joint_notices(sizes: assignments.PlaceboSizes) -> list[Notice]:
    """Warn if the test at several quantiles together has no guaranteed level.

    With equal sides and no adjustment, the paper's arguments carry over to whole curves.
    """
    n_treated, n_control = int(sizes.treated.sum()), int((~sizes.treated).sum())
    if (
        sizes.n_quantiles == 1
        or sizes.studentized
        or (n_treated == n_control and not sizes.adjusted)
    ):
        return []
    caveat = (
        "has no guaranteed level once it is adjusted for unequal variances. It tends to reject too "
        "seldom if the clusters are alike, and can reject too often if they are not"
        if sizes.adjusted
        else "holds its level only if the clusters' whole curves have the same distribution"
    )
    message = (
        f"With {n_treated} treated and {n_control} control clusters, the test at all quantiles "
        f"together {caveat}. Set `studentize`, or report the test at one quantile chosen in "
        "advance."
    )
    return [Notice(code="joint_test_approximate", message=message)]


def _level_notices(inputs: Inputs, smallest: float) -> list[Notice]:
    """Warn if the `smallest` possible p-value is above the level, and say what would reach it."""
    spec, treated = inputs.spec, inputs.sizes.treated
    if smallest <= spec.alpha:
        return []
    if not inputs.sizes.enumerated:
        return [reporting.unreachable_level(spec, smallest, f"{spec.draws:,} draws", "Draw more.")]
    having = f"{treated.sum()} treated and {(~treated).sum()} control clusters"
    remedy = "It needs more clusters."
    if spec.alternative == "two_sided" and 1 / inputs.sizes.level.size <= spec.alpha:
        remedy = "A one-sided test, with its direction chosen in advance, can reach this level."
    return [reporting.unreachable_level(spec, smallest, having, remedy)]
