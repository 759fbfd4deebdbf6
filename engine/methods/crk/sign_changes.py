"""The sign-change test of Hagemann (2023) on curves of estimates, and its exact inversion.

Write m_g(u) for the mean over clusters of g_j X_j(u), s_g for the mean of the signs g, and m for
m_g with no sign changed. Subtracting c from every curve turns m_g into m_g - c s_g, so g is as
extreme as the data exactly when c >= (max m - max m_g) / (1 - s_g). The p-value is thus a step
function of c, and an end of the interval is an order statistic of these breakpoints.

Studentising divides each quantile by the root mean square of its gaps from the null, which no
change of signs alters. That leaves a single quantile's breakpoints as they are. A constant effect
has none, since the divisors move with c, so its interval is searched for.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.inference.few_clusters import sides
from quantinfer.engine.inference.few_clusters.sides import Level, floored
from quantinfer.engine.inference.multipliers import sign_vectors
from quantinfer.engine.inference.randomness import generator
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.crk import tails

# Numbers in one matrix product: small enough to stay in cache.
BLOCK = 2**17
# Numbers in one array of a stack of samples.
_STACK = 2**20
# Up to this many numbers, order statistics are found with no bracket.
HELD_WHOLE = 2**17
PILOT_NUMBERS = 2**23
# Standard errors of the pilot's quantile on each side. A miss only costs a second pass.
MARGIN = 5.0
# The most means that the search for a studentised interval holds.
SEARCHED = 2**23
# These narrow the range of the estimates to far less than the tolerance for ties.
HALVINGS = 44
# After these, a change of signs that is alike at both ends is taken to be so between them.
_ROUGH = 14


class SignSizes(NamedTuple):
    """The dimensions of a test, known before anything is fitted."""

    n_signs: int  # clusters in one matching
    n_matchings: int
    n_quantiles: int
    n_changes: int  # the first changes no sign
    enumerated: bool
    between: bool
    studentized: bool
    intervals: bool
    level: sides.Level

    @property
    def series_per_side(self) -> int:
        """Count the order statistics wanted: a critical value, and the ends of the intervals."""
        if self.level.allowed == 0:
            return 0
        return (not self.between) + self.intervals * (1 + self.n_quantiles)

    @property
    def constant_effect(self) -> bool:
        """Whether there is an interval for a constant effect."""
        affordable = self.level.size * self.n_quantiles <= SEARCHED
        return self.intervals and (affordable or not self.studentized)

    @property
    def n_series(self) -> int:
        """The number of order statistics wanted, over both sides."""
        return len(self.level.signs) * self.series_per_side

    @property
    def held_whole(self) -> bool:
        """Whether the order statistics are found with no bracket."""
        return self.n_series * self.level.size <= HELD_WHOLE

    @property
    def per_stack(self) -> int:
        """How many samples are tested at once."""
        numbers = self.level.size * max(self.n_quantiles + 1, self.n_series)
        return max(1, _STACK // numbers) if self.held_whole else 1

    @property
    def seconds_per_change(self) -> float:
        """An estimate of the seconds that one sign change takes, over all matchings."""
        per_matching = self.n_quantiles * (2 + 0.05 * self.n_signs) + 3 * self.n_series + 15
        return 1e-9 * (self.n_matchings * per_matching + 2 * self.n_signs)

    def pilot(self, margin: float = MARGIN) -> tuple[int, float, float]:
        """Return the pilot's sign changes per matching, and the shares that bracket the tail."""
        wanted = min(self.level.size ** (2 / 3), PILOT_NUMBERS / self.n_series)
        changes = math.ceil(wanted / self.n_matchings)
        noise = 1 / (changes * self.n_matchings) + (0 if self.enumerated else 1 / self.n_changes)
        share = self.level.allowed / self.level.size
        width = margin * (math.sqrt(share * noise) + noise)
        return changes, share - width, share + width

    @property
    def numbers_held(self) -> float:
        """Estimate how many numbers all the parts of a job hold together."""
        numbers = self.n_series * self.level.size
        if self.held_whole:
            return numbers
        _, low, high = self.pilot()
        return numbers * (high - max(low, 0))


def size_test(
    spec: CrkSpec, n_signs: int, n_quantiles: int, n_matchings: int | None = None
) -> SignSizes:
    """Return the dimensions of Algorithm 3.12, or of Algorithm 3.13 if there are matchings."""
    enumerated = 2**n_signs <= spec.draws
    n_changes = 2**n_signs if enumerated else spec.draws + 1
    between, count = n_matchings is not None, n_matchings or 1
    level = sides.level(spec.alternative, spec.alpha, n_changes * count, averaged=between)
    studentized = spec.studentize and n_quantiles > 1
    return SignSizes(
        n_signs,
        count,
        n_quantiles,
        n_changes,
        enumerated,
        between,
        studentized,
        spec.intervals,
        level,
    )


class SignTest(NamedTuple):
    """The sign-change tests of K samples with the same dimensions, ready to tally.

    T quantiles, H matchings (one within clusters) and q curves in each. A job is a stack of one,
    and so is any test that needs `bounds`.
    """

    sizes: SignSizes
    curves: np.ndarray  # (K, T, H, q), the estimates divided by q
    null: np.ndarray  # (T,)
    scales: np.ndarray  # (K, T, H): ones, unless the test is studentised
    observed: np.ndarray  # (K, sides, H), equation (2.2)
    ties: np.ndarray  # (K,), among estimates
    seeds: Sequence[int]
    bounds: tails.Bracket | None = None

    @property
    def statistic_ties(self) -> np.ndarray:
        """The distance (K,) within which two statistics are tied."""
        return np.asarray(self.ties / self.scales.min(axis=(1, 2)))

    @property
    def gaps(self) -> np.ndarray:
        """The curves less the null, in units of the scales."""
        gaps = self.curves - self.null[:, None, None] / self.sizes.n_signs
        return np.asarray(gaps / self.scales[..., None])

    @property
    def reach(self) -> float:
        """How far the first sample's histogram goes on each side of zero."""
        gaps = self.gaps[0]
        usual = max(4 * np.hypot.reduce(gaps, axis=2).max(), np.abs(gaps.sum(axis=2)).max())
        least = 1e3 * self.statistic_ties[0]
        return float(max(min(usual, np.abs(gaps).sum(axis=2).max()), least)) or 1.0


class SignResult(NamedTuple):
    """The outcome of a sign-change test, with its intervals.

    Ends that are unbounded are infinite. Entry 0 is for a constant effect, then quantiles.
    """

    statistic: float
    critical_value: float | None
    p_value: float
    smallest_p_value: float
    side: int
    lower: np.ndarray
    upper: np.ndarray
    bins: np.ndarray | None  # of the histogram, if the statistics were counted in one


def plan(
    sizes: SignSizes, curves: np.ndarray, null: np.ndarray, ties: np.ndarray, seeds: Sequence[int]
) -> SignTest:
    """Set up the sign-change tests of `curves` (K, H, q, T): their scales, observed statistics and
    brackets.
    """
    shares = np.divide(curves.transpose(0, 3, 1, 2), sizes.n_signs, order="C")
    test = SignTest(sizes, shares, null, np.ones(shares.shape[:3]), np.empty(0), ties, seeds)
    if sizes.studentized:
        spreads = np.hypot.reduce(test.gaps, axis=3) * math.sqrt(sizes.n_signs)
        test = test._replace(scales=np.array(list(map(floored, spreads, ties.tolist()))))
    mean = test.gaps.sum(axis=3)
    test = test._replace(
        observed=np.stack([_sup(mean, sign) for sign in sizes.level.signs], axis=1)
    )
    return test if sizes.held_whole else test._replace(bounds=_bracket(test, MARGIN))


def tally(test: SignTest, start: int, stop: int, *, histogram: bool = True) -> Part:
    """Evaluate sign changes `start` to `stop`, under every matching.

    The part counts those as extreme as the data, and keeps the values near each order statistic.
    A `histogram` is of the first sample's statistics.
    """
    sizes = test.sizes
    least = (test.observed - test.statistic_ties[:, None, None])[..., None]
    reach = test.reach if histogram else None
    parts = []
    for means, balance in _blocks(test, start, stop):
        statistics, series = _evaluate(test, means, balance)
        part = tails.sift(series, sizes.level.allowed, test.bounds)
        part["extreme"] = _count(statistics >= least)
        part["unchanged"] = _count(balance == 1) * sizes.n_matchings
        if reach is not None:
            part["bins"] = np.array([sides.bin_counts(side, reach) for side in statistics[0]])
        parts.append(part)
    return tails.merge(parts)


def conclude(test: SignTest, parts: Iterable[Part]) -> list[SignResult]:
    """Merge the tallies into each sample's p-value, critical value and ends of the intervals."""
    sizes, level = test.sizes, test.sizes.level
    total = tails.merge(list(parts))
    margin = MARGIN
    while (found := tails.select(total, level.allowed, test.bounds)) is None:
        margin = 4 * margin + 1
        test = test._replace(bounds=_bracket(test, margin))
        total = tally(test, 0, sizes.n_changes)
    found = found.reshape(len(test.seeds), len(level.signs), sizes.series_per_side)
    lower, upper = _intervals(test, found)
    statistics = (test.observed.sum(axis=2) / sizes.n_matchings).tolist()
    extreme, unchanged = total["extreme"].tolist(), total["unchanged"].tolist()
    has_critical_value = level.allowed and not sizes.between
    results = []
    for k, ties in enumerate(test.statistic_ties.tolist()):
        side = sides.decisive_side(extreme[k], statistics[k], ties)
        results.append(
            SignResult(
                statistic=statistics[k][side],
                critical_value=-found.item(k, side, 0) if has_critical_value else None,
                p_value=level.p_value(extreme[k][side]),
                smallest_p_value=level.p_value(unchanged[k]),
                side=level.signs[side],
                lower=lower[k],
                upper=upper[k],
                bins=total["bins"][side] if "bins" in total else None,
            )
        )
    return results


def _intervals(test: SignTest, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the intervals' lower and upper ends (K, 1 + T), from the order statistics `found`."""
    sizes, level = test.sizes, test.sizes.level
    ends = dict.fromkeys((1, -1), np.full((len(found), 1 + sizes.n_quantiles), -np.inf))
    if sizes.intervals and level.allowed:
        for side, sign in enumerate(level.signs):
            ends[sign] = found[:, side, -1 - sizes.n_quantiles :]
        if sizes.studentized and sizes.constant_effect:
            blocks = zip(*_blocks(test, 0, sizes.n_changes), strict=True)
            means, balance = (np.concatenate(each, axis=-1) for each in blocks)
            for (k, ties), sign in product(enumerate(test.ties.tolist()), level.signs):
                curves = sign * sizes.n_signs * test.curves[k]
                ends[sign][k, 0] = lowest_accepted(curves, sign * means[k], balance[k], level, ties)
    return ends[1], -ends[-1]


def _count(marks: np.ndarray) -> np.ndarray:
    """Count the marks over the last two axes, which are the matchings and the sign changes."""
    rows = marks.reshape(-1, marks.shape[-2] * marks.shape[-1])
    # With an axis, NumPy would add the marks up as integers, which is many times slower.
    return np.reshape([np.count_nonzero(row) for row in rows], marks.shape[:-2])


@cache
def _all_signs(n_signs: int) -> np.ndarray:
    """Return all 2^n sign vectors as columns."""
    return sign_vectors(n_signs, 0, 2**n_signs, None)


def _blocks(test: SignTest, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the mean curves m_g (K, T, H, B) and mean signs s_g (K, 1, B), for B sign changes
    at a time.
    """
    count, n_quantiles, n_matchings, n_signs = test.curves.shape
    # The last row, of ones, sums the signs themselves, and does so exactly.
    height = n_quantiles * n_matchings + 1
    flat = np.ones((count, height, n_signs))
    flat[:, :-1] = test.curves.reshape(count, -1, n_signs)
    bits = min(max(4, (BLOCK // max(height, n_signs)).bit_length() - 1), n_signs)
    step = 2**bits
    if test.sizes.enumerated:
        # Within a block only the first signs vary, and they do so alike in every block.
        varying = flat[..., :bits] @ _all_signs(bits)
    for first in range(start - start % step, stop, step):
        low, high = max(first, start), min(first + step, stop)
        if test.sizes.enumerated:
            sums = varying[..., low - first : high - first]
            if bits < n_signs:
                fixed = sign_vectors(n_signs - bits, first >> bits, (first >> bits) + 1, None)
                sums = sums + flat[..., bits:] @ fixed
        else:
            sums = np.empty((count, height, high - low))
            for k, seed in enumerate(test.seeds):
                np.matmul(flat[k], sign_vectors(n_signs, low, high, seed), out=sums[k])
        yield sums[:, :-1].reshape(count, n_quantiles, n_matchings, -1), sums[:, -1:] / n_signs


def _evaluate(
    test: SignTest, means: np.ndarray, balance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistics (K, sides, H, B) of `means` (K, T, H, B), and the series to be ranked.

    Each series is a row, turned so that the value wanted lies in its lower tail.
    """
    sizes, signs, balance = test.sizes, test.sizes.level.signs, balance[:, None]
    gaps = means - test.null[:, None, None] * balance if np.count_nonzero(test.null) else means
    if sizes.studentized:
        gaps = gaps / test.scales[..., None]
    statistics = np.stack([_sup(gaps, sign) for sign in signs], axis=1)
    series = np.empty((len(means), len(signs), sizes.series_per_side, *means.shape[2:]))
    if sizes.series_per_side and not sizes.between:
        np.negative(statistics, out=series[:, :, 0])
    if sizes.series_per_side and sizes.intervals:
        original = test.curves.sum(axis=3, keepdims=True)
        unchanged = balance == 1
        rate = 1 / np.where(unchanged, 1, 1 - balance)
        for side, sign in enumerate(signs):
            breakpoints = series[:, side, -1 - sizes.n_quantiles :]
            highest = statistics[:, side] if gaps is means else _sup(means, sign)
            np.subtract(_sup(original, sign), highest, out=breakpoints[:, 0])
            larger, smaller = (original, means) if sign == 1 else (means, original)
            np.subtract(larger, smaller, out=breakpoints[:, 1:])
            breakpoints *= rate
            if unchanged.any():
                np.copyto(breakpoints, -np.inf, where=unchanged)
    return statistics, series.reshape(len(means) * sizes.n_series, means[0, 0].size)


def _sup(means: np.ndarray, sign: int) -> np.ndarray:
    """Return the highest point over the quantiles of the mean curves, or of their negatives."""
    return means.max(axis=1) if sign == 1 else -means.min(axis=1)


def _bracket(test: SignTest, margin: float) -> tails.Bracket:
    """Bracket each order statistic, from a pilot of sign changes drawn afresh for each matching."""
    sizes, (curves,), (seed,) = test.sizes, test.curves, test.seeds
    changes, low, high = sizes.pilot(margin)
    random = generator(seed, "pilot")
    step = max(1, BLOCK // (sizes.n_matchings * max(sizes.n_signs, sizes.n_quantiles)))
    sample = []
    for first in range(0, changes, step):
        shape = (sizes.n_matchings, sizes.n_signs, min(step, changes - first))
        signs = 1.0 - 2.0 * random.integers(0, 2, shape, np.uint8)
        means = (curves.transpose(1, 0, 2) @ signs).transpose(1, 0, 2)
        sample.append(_evaluate(test, means[None], signs.mean(axis=1)[None])[1])
    return tails.bracket(np.concatenate(sample, axis=1), low, high, 1e-4 * test.ties[0])


def lowest_accepted(
    curves: np.ndarray, means: np.ndarray, balance: np.ndarray, level: Level, ties: float
) -> float:
    """Return the least constant effect that the studentised test of `greater` accepts, by
    bisection.

    `curves` are (T, H, q); `means` (T, H, B) and `balance` (1, B) are those of the changed curves
    and of the signs. No change is as extreme as the data below every estimate, and all are above.
    """
    if np.count_nonzero(balance == 1) * means.shape[1] > level.allowed:
        return -np.inf
    centres, spreads = curves.mean(axis=2, keepdims=True), curves.std(axis=2, keepdims=True)

    def extreme(effect: float) -> np.ndarray:
        """Flag the sign changes whose studentised statistic is at least the observed,
        at an effect.
        """
        scales = floored(np.hypot(spreads, centres - effect), ties)
        changed = means - effect * balance
        changed /= scales
        return changed.max(axis=0) >= ((centres - effect) / scales).max(axis=0) - 1e-12

    low, high, allowed = float(curves.min()) - ties, float(curves.max()), level.allowed
    for halving in range(HALVINGS):
        if halving == _ROUGH:
            below, above = extreme(low), extreme(high)
            allowed -= int(np.count_nonzero(below & above))
            matchings, changes = np.nonzero(below != above)
            centres, spreads = centres[:, matchings, 0], spreads[:, matchings, 0]
            means, balance = means[:, matchings, changes], balance[0, changes]
        middle = (low + high) / 2
        low, high = (low, middle) if np.count_nonzero(extreme(middle)) > allowed else (middle, high)
    return high
