"""The placebo test of Hagemann (2018), Algorithm 2.5, on cluster estimates, and its inversion.

Each estimate is split into its side's mean and a deviation from it. Testing another effect only
changes the gap between the two means, so a placebo statistic is a function of that gap:
(offset + slope * gap) / sqrt(v0 + 2 * v1 * gap + v2 * gap**2) once studentised, and its numerator
alone otherwise. The p-value changes only where such a function crosses the observed statistic.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.details import Histogram
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.engine.inference.few_clusters import sides
from quantinfer.engine.inference.permutations import ranked_subsets
from quantinfer.engine.inference.randomness import uniforms
from quantinfer.engine.jobs.protocol import Part, concatenate

# Numbers in one block of assignments.
BLOCK = 2**17


class PlaceboSizes(NamedTuple):
    """The dimensions of a test, known before anything is fitted."""

    treated: np.ndarray  # (q,), bool
    n_quantiles: int
    enumerated: bool
    adjusted: bool
    studentized: bool
    intervals: bool
    level: sides.Level  # its first assignment is the real one

    @property
    def seconds_per_assignment(self) -> float:
        """An estimate of the seconds that one placebo assignment takes."""
        roots = 8000 if self.adjusted and self.intervals else 0
        return 1e-9 * (20 * self.treated.size + self.n_quantiles * (100 + roots))


def size_test(
    spec: PlaceboSpec, treated: np.ndarray, n_quantiles: int, adjusted: bool
) -> PlaceboSizes:
    """Return the test's dimensions: all the assignments if `draws` allows, or else that many at
    random.
    """
    possible = math.comb(treated.size, int(treated.sum()))
    enumerated = possible <= spec.draws
    level = sides.level(spec.alternative, spec.alpha, possible if enumerated else spec.draws + 1)
    intervals = spec.intervals and level.allowed > 0
    return PlaceboSizes(
        treated, n_quantiles, enumerated, adjusted, spec.studentize, intervals, level
    )


class PlaceboTest(NamedTuple):
    """A placebo test, ready to tally. T is 1 for estimators that have no quantiles."""

    sizes: PlaceboSizes
    effect: np.ndarray  # (T,), equation (2.3)
    deviations: np.ndarray  # (q, T), from the mean of the cluster's side
    spread: np.ndarray  # (T,), the paper's S; 0 where it is rounding noise or undefined
    null: np.ndarray  # (T,)
    ties: float
    seed: int


class SidedDecision(NamedTuple):
    """A decision, with the side, 1 or -1, that gave it."""

    statistic: float
    critical_value: float | None
    p_value: float
    side: int
    randomised: float  # equation (2.6): how often the randomised test would reject


class PlaceboResult(NamedTuple):
    """The outcome of a placebo test, with its intervals. Ends that are unbounded are infinite."""

    joint: SidedDecision
    pointwise: list[SidedDecision]
    smallest_p_value: float
    lower: np.ndarray
    upper: np.ndarray
    distribution: Histogram


def plan(
    sizes: PlaceboSizes,
    estimates: np.ndarray,
    null: np.ndarray,
    ties: float,
    seed: int,
    ratio: np.ndarray | None = None,
) -> PlaceboTest:
    """Set a test up for `estimates` of shape (q, T).

    `ratio` is that of a treated estimate's variance to a control's. Each side's deviations are
    then rescaled to the one variance that would make the difference of means as noisy as it is.
    """
    treated = sizes.treated
    means = [estimates[side].mean(axis=0) for side in (treated, ~treated)]
    deviations = estimates - np.where(treated[:, None], *means)
    deviations[:, np.abs(deviations).max(axis=0) <= ties] = 0.0
    if ratio is not None:
        share = treated.mean()
        common = (1 - share) * ratio + share
        deviations *= np.sqrt(np.where(treated[:, None], common / ratio, common))
    spread = np.zeros(sizes.n_quantiles)
    if 2 <= treated.sum() <= treated.size - 2:
        spread = np.sqrt(_covariance(treated[None].astype(float), deviations, deviations)[0])
    return PlaceboTest(sizes, means[0] - means[1], deviations, spread, null, ties, seed)


def tally(test: PlaceboTest, start: int, stop: int) -> Part:
    """Compute the statistics of assignments `start` to `stop`, and where they cross the data's."""
    sizes = test.sizes
    step = max(1, BLOCK // max(sizes.treated.size, 8 * sizes.n_quantiles))
    return concatenate(
        _tally_block(test, assignments(sizes, first, min(first + step, stop), test.seed))
        for first in range(start, stop, step)
    )


def conclude(test: PlaceboTest, parts: Iterable[Part], alpha: float) -> PlaceboResult:
    """Turn the tallies into the tests at each quantile and at all, and invert them for
    intervals.
    """
    sizes, level = test.sizes, test.sizes.level
    total = concatenate(parts)
    columns = total["statistics"].T
    pointwise = [
        decide([sign * column for sign in level.signs], level, alpha, test.ties)
        for column in columns
    ]
    scales = _scales(test)
    ties = test.ties / (scales.max() if sizes.adjusted else scales.min())
    suprema = [(sign * columns / scales[:, None]).max(axis=0) for sign in level.signs]
    joint = pointwise[0] if len(columns) == 1 else decide(suprema, level, alpha, ties)

    unchanged = int(total["unchanged"].sum())
    lower, upper = np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
    if sizes.intervals and unchanged <= level.allowed:
        for index, effect in enumerate(test.effect):
            own = total["quantile"] == index
            smallest, largest = _accepted_gaps(
                total["gap"][own], total["step"][own], unchanged, level
            )
            if 1 in level.signs:
                lower[index] = effect - largest
            if -1 in level.signs:
                upper[index] = effect - smallest

    # Studentising can throw single statistics arbitrarily far, which would flatten the picture.
    reference = suprema[level.signs.index(joint.side)]
    gap, deviation = (np.abs(v / scales).max() for v in (test.effect - test.null, test.deviations))
    reach = float(max(min(np.abs(reference).max(), gap + 4 * deviation), 1e3 * ties)) or 1.0
    distribution = sides.histogram(sides.bin_counts(reference, reach), reach)
    return PlaceboResult(joint, pointwise, level.p_value(unchanged), lower, upper, distribution)


def _scales(test: PlaceboTest) -> np.ndarray:
    """Return what each quantile's statistic is divided by before the largest is taken.

    It is 1 unless the test is studentised. Then it is the paper's S if the test is adjusted, and
    else the clusters' spread under the null.
    """
    sizes = test.sizes
    if not sizes.studentized or sizes.n_quantiles == 1:
        return np.ones(sizes.n_quantiles)
    if sizes.adjusted:
        return np.maximum(test.spread, test.ties or 1.0)
    spreads = (test.deviations + np.outer(sizes.treated, test.effect - test.null)).std(axis=0)
    return sides.floored(spreads, test.ties)


def decide(
    references: list[np.ndarray], level: sides.Level, alpha: float, ties: float
) -> SidedDecision:
    """Return the p-value and critical value from each side's statistics, of which the first is the
    observed.
    """
    observed = np.array([reference[0] for reference in references])
    counts = np.array([np.count_nonzero(each >= each[0] - ties) for each in references])
    beyond = np.array([np.count_nonzero(each > each[0] + ties) for each in references])
    randomised = np.clip((level.size * alpha / level.factor - beyond) / (counts - beyond), 0, 1)
    side = sides.decisive_side(list(counts), list(observed), ties)
    rank = level.size - level.allowed - 1
    return SidedDecision(
        statistic=float(observed[side]),
        critical_value=float(np.partition(references[side], rank)[rank]) if level.allowed else None,
        p_value=level.p_value(counts[side]),
        side=level.signs[side],
        randomised=min(1.0, float(randomised.sum())),
    )


def assignments(sizes: PlaceboSizes, start: int, stop: int, seed: int) -> np.ndarray:
    """Return placebo assignments `start` to `stop` as rows of 0 and 1. Number 0 is the real one."""
    treated = sizes.treated
    n_treated = int(treated.sum())
    chosen = np.zeros((stop - start, treated.size))
    if sizes.enumerated:
        order = np.argsort(~treated, kind="stable")
        chosen[:, order] = _enumerated(treated.size, n_treated, start, stop)
        return chosen
    keys = uniforms(seed, "assignments", start, stop, treated.size)
    np.put_along_axis(chosen, np.argpartition(keys, n_treated, axis=1)[:, :n_treated], 1, axis=1)
    if start == 0:
        chosen[0] = treated
    return chosen


@lru_cache(maxsize=2)  # A simulation asks for the same block in every replication.
def _enumerated(size: int, count: int, start: int, stop: int) -> np.ndarray:
    """Mark the subsets of `count` out of `size` that have the ranks `start` to `stop`."""
    return ranked_subsets(size, count, np.arange(start, stop))


def _covariance(chosen: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the two-sample covariance of `first` and `second` under each assignment.

    With both the same, it is the paper's S².
    """
    total = np.zeros(())
    for side in (chosen, 1 - chosen):
        count = side[0].sum()
        products = side @ (first * second) - (side @ first) * (side @ second) / count
        total = total + products / (count * (count - 1))
    return total


def _tally_block(test: PlaceboTest, chosen: np.ndarray) -> Part:
    """Return the statistics of a block of assignments, and the effects at which each crosses the
    data's.
    """
    sizes, deviations = test.sizes, test.deviations
    real = sizes.treated[:, None].astype(float)
    n_treated = real.sum()
    contrast = chosen / n_treated - (1 - chosen) / (real.size - n_treated)
    offset, slope = contrast @ deviations, contrast @ real
    unchanged = (chosen @ real)[:, 0] == n_treated
    offset[unchanged], slope[unchanged] = 0.0, 1.0

    gap = test.effect - test.null
    statistics = offset + slope * gap
    if sizes.adjusted:
        v0 = _covariance(chosen, deviations, deviations)
        v1 = _covariance(chosen, deviations, real)
        v2 = _covariance(chosen, real, real)
        spread = np.sqrt(np.maximum(v0 + (2 * v1 + v2 * gap) * gap, 0))
        # Equation (2.4), with 0 / 0 read as 1.
        floor = max(test.ties, np.finfo(float).tiny)
        factor = np.maximum(test.spread, floor) / np.maximum(spread, floor)
        statistics *= np.where(unchanged[:, None], 1.0, factor)
    part = {"statistics": statistics, "unchanged": unchanged}
    if not sizes.intervals:
        return part

    moved = ~unchanged
    if sizes.adjusted:
        unit = np.where(test.spread > 0, test.spread, 1.0)
        terms = np.broadcast_arrays(offset / unit, slope, v0 / unit**2, v1 / unit, v2)
        roots, steps = _studentised_crossings(*(term[moved] for term in terms))
        gaps = roots * test.spread[:, None]
    else:
        gaps = (offset[moved] / (1 - slope[moved]))[..., None]
        steps = np.full(gaps.shape, -1, np.int8)
    where = np.nonzero(steps)
    return part | {"quantile": where[1].astype(np.int32), "gap": gaps[where], "step": steps[where]}


def _studentised_crossings(
    offset: np.ndarray, slope: np.ndarray, v0: np.ndarray, v1: np.ndarray, v2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the t at which each placebo statistic comes to be (+1) or stops being (-1) at least t.

    Squaring gives a quartic. Its roots' real parts, with zero, include every crossing, and the
    statistic is evaluated between them to tell the real ones. Where the placebo swaps the two
    sides whole, the quartic vanishes and the statistic is -t.
    """
    rest = np.stack([2 * v1, v0 - slope**2, -2 * offset * slope, -(offset**2)], axis=-1)
    companion = np.zeros((*offset.shape, 4, 4))
    companion[..., [1, 2, 3], [0, 1, 2]] = 1.0
    np.divide(-rest, v2[..., None], out=companion[..., 0, :], where=v2[..., None] > 0)
    roots = np.zeros((*offset.shape, 5))
    roots[..., :4] = np.linalg.eigvals(companion).real
    roots.sort(axis=-1)

    t = (roots[..., 1:] + roots[..., :-1]) / 2
    variance = v0[..., None] + (2 * v1[..., None] + v2[..., None] * t) * t
    above = offset[..., None] + slope[..., None] * t >= t * np.sqrt(np.maximum(variance, 0))
    # A placebo statistic stays bounded or falls as t grows: it starts above t and ends below.
    return roots, np.diff(above.astype(np.int8), prepend=np.int8(1), append=np.int8(0), axis=-1)


def _accepted_gaps(
    gaps: np.ndarray, steps: np.ndarray, unchanged: int, level: sides.Level
) -> tuple[float, float]:
    """Return the smallest gap between the sides' means that `less` accepts, and the largest that
    `greater` does.
    """
    order = np.argsort(gaps, kind="stable")
    gaps, steps = gaps[order], steps[order]
    below_after = -np.cumsum(steps, dtype=np.int64)
    above_before = level.size - unchanged - (below_after + steps)
    needed = level.allowed + 1 - unchanged
    return float(gaps[below_after >= needed][0]), float(gaps[above_before >= needed][-1])
