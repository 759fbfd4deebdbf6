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
from collections.abc import Iterable, Iterator
from functools import cache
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
        if numbers <= HELD_WHOLE:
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
    """A sign-change test, ready to tally.

    T quantiles, H matchings (one within clusters) and q curves in each.
    """

    sizes: SignSizes
    curves: np.ndarray  # (T, H, q), the estimates divided by q
    null: np.ndarray  # (T,)
    scales: np.ndarray  # (T, H): ones, unless the test is studentised
    observed: np.ndarray  # (sides, H), equation (2.2)
    ties: float  # among estimates
    reach: float  # of the histogram
    seed: int
    bounds: tails.Bracket | None = None

    @property
    def statistic_ties(self) -> float:
        """The distance within which two statistics are tied."""
        return self.ties / float(self.scales.min())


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
    bins: np.ndarray


def plan(
    sizes: SignSizes, curves: np.ndarray, null: np.ndarray, ties: float, seed: int
) -> SignTest:
    """Set up the sign-change test of `curves` (H, q, T): its scales, observed statistic and
    brackets.
    """
    shares = np.divide(curves.transpose(2, 0, 1), sizes.n_signs, order="C")
    gaps = shares - null[:, None, None] / sizes.n_signs
    scales = np.ones(gaps.shape[:2])
    if sizes.studentized:
        scales = sides.floored(np.hypot.reduce(gaps, axis=2) * math.sqrt(sizes.n_signs), ties)
    gaps /= scales[..., None]
    mean = gaps.sum(axis=2)
    observed = np.array([_sup(mean, sign) for sign in sizes.level.signs])
    usual = max(4 * np.hypot.reduce(gaps, axis=2).max(), np.abs(mean).max())
    reach = float(max(min(usual, np.abs(gaps).sum(axis=2).max()), 1e3 * ties / scales.min())) or 1.0
    test = SignTest(sizes, shares, null, scales, observed, ties, reach, seed)
    if sizes.n_series * sizes.level.size <= HELD_WHOLE:
        return test
    return test._replace(bounds=_bracket(test, MARGIN))


def tally(test: SignTest, start: int, stop: int) -> Part:
    """Evaluate sign changes `start` to `stop`, under every matching.

    The part counts those as extreme as the data, and keeps the values near each order statistic.
    """
    sizes = test.sizes
    parts = []
    for means, balance in _blocks(test, start, stop):
        statistics, series = _evaluate(test, means, balance)
        extreme = statistics >= test.observed[:, :, None] - test.statistic_ties
        part = tails.sift(series, sizes.level.allowed, test.bounds)
        part["extreme"] = np.array([np.count_nonzero(side) for side in extreme])
        part["unchanged"] = np.array([np.count_nonzero(balance == 1) * sizes.n_matchings])
        part["bins"] = np.array([sides.bin_counts(side, test.reach) for side in statistics])
        parts.append(part)
    return tails.merge(parts)


def conclude(test: SignTest, parts: Iterable[Part]) -> SignResult:
    """Merge the tallies into the p-value, the critical value and the ends of the intervals."""
    sizes, level = test.sizes, test.sizes.level
    total = tails.merge(list(parts))
    margin = MARGIN
    while (found := tails.select(total, level.allowed, test.bounds)) is None:
        margin = 4 * margin + 1
        test = test._replace(bounds=_bracket(test, margin))
        total = tally(test, 0, sizes.n_changes)
    found = found.reshape(len(level.signs), sizes.series_per_side)

    statistics = test.observed.sum(axis=1) / sizes.n_matchings
    side = sides.decisive_side(total["extreme"], statistics, test.statistic_ties)
    ends = dict.fromkeys((1, -1), np.full(1 + sizes.n_quantiles, -np.inf))
    if sizes.intervals and level.allowed:
        ends |= dict(zip(level.signs, found[:, -1 - sizes.n_quantiles :], strict=True))
        if sizes.studentized and sizes.constant_effect:
            blocks = zip(*_blocks(test, 0, sizes.n_changes), strict=True)
            means, balance = (np.concatenate(each, axis=-1) for each in blocks)
            for sign in level.signs:
                curves = sign * sizes.n_signs * test.curves
                ends[sign][0] = lowest_accepted(curves, sign * means, balance, level, test.ties)
    return SignResult(
        statistic=float(statistics[side]),
        critical_value=float(-found[side, 0]) if level.allowed and not sizes.between else None,
        p_value=level.p_value(total["extreme"][side]),
        smallest_p_value=level.p_value(total["unchanged"][0]),
        side=level.signs[side],
        lower=ends[1],
        upper=-ends[-1],
        bins=total["bins"][side],
    )


@cache
def _all_signs(n_signs: int) -> np.ndarray:
    """Return all 2^n sign vectors as columns."""
    return sign_vectors(n_signs, 0, 2**n_signs, None)


def _blocks(test: SignTest, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the mean curves m_g (T, H, B) and mean signs s_g (1, B), for B sign changes
    at a time.
    """
    n_quantiles, n_matchings, n_signs = test.curves.shape
    # The last row, of ones, sums the signs themselves, and does so exactly.
    flat = np.ones((n_quantiles * n_matchings + 1, n_signs))
    flat[:-1] = test.curves.reshape(-1, n_signs)
    bits = min(max(4, (BLOCK // max(len(flat), n_signs)).bit_length() - 1), n_signs)
    step = 2**bits
    if test.sizes.enumerated:
        # Within a block only the first signs vary, and they do so alike in every block.
        varying = flat[:, :bits] @ _all_signs(bits)
    for first in range(start - start % step, stop, step):
        low, high = max(first, start), min(first + step, stop)
        if test.sizes.enumerated:
            sums = varying[:, low - first : high - first]
            if bits < n_signs:
                fixed = sign_vectors(n_signs - bits, first >> bits, (first >> bits) + 1, None)
                sums = sums + flat[:, bits:] @ fixed
        else:
            sums = flat @ sign_vectors(n_signs, low, high, test.seed)
        yield sums[:-1].reshape(n_quantiles, n_matchings, -1), sums[-1:] / n_signs


def _evaluate(
    test: SignTest, means: np.ndarray, balance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistics (sides, H, B) of `means` (T, H, B), and the series to be ranked.

    Each series is turned so that the value wanted lies in its lower tail.
    """
    sizes, signs = test.sizes, test.sizes.level.signs
    gaps = means - test.null[:, None, None] * balance if np.count_nonzero(test.null) else means
    if sizes.studentized:
        gaps = gaps / test.scales[..., None]
    statistics = np.array([_sup(gaps, sign) for sign in signs])
    series = np.empty((len(signs), sizes.series_per_side, *means.shape[1:]))
    if sizes.series_per_side and not sizes.between:
        series[:, 0] = -statistics
    if sizes.series_per_side and sizes.intervals:
        original = test.curves.sum(axis=2, keepdims=True)
        unchanged = balance == 1
        rate = 1 / np.where(unchanged, 1, 1 - balance)
        for side, sign in enumerate(signs):
            breakpoints = series[side, -1 - sizes.n_quantiles :]
            highest = statistics[side] if gaps is means else _sup(means, sign)
            np.subtract(_sup(original, sign), highest, out=breakpoints[0])
            larger, smaller = (original, means) if sign == 1 else (means, original)
            np.subtract(larger, smaller, out=breakpoints[1:])
            breakpoints *= rate
            if unchanged.any():
                np.copyto(breakpoints, -np.inf, where=unchanged)
    return statistics, series.reshape(sizes.n_series, means[0].size)


def _sup(means: np.ndarray, sign: int) -> np.ndarray:
    """Return the highest point over the quantiles of the mean curves, or of their negatives."""
    return means.max(axis=0) if sign == 1 else -means.min(axis=0)


def _bracket(test: SignTest, margin: float) -> tails.Bracket:
    """Bracket each order statistic, from a pilot of sign changes drawn afresh for each matching."""
    sizes = test.sizes
    changes, low, high = sizes.pilot(margin)
    random = generator(test.seed, "pilot")
    step = max(1, BLOCK // (sizes.n_matchings * max(sizes.n_signs, sizes.n_quantiles)))
    sample = []
    for first in range(0, changes, step):
        shape = (sizes.n_matchings, sizes.n_signs, min(step, changes - first))
        signs = 1.0 - 2.0 * random.integers(0, 2, shape, np.uint8)
        means = (test.curves.transpose(1, 0, 2) @ signs).transpose(1, 0, 2)
        sample.append(_evaluate(test, means, signs.mean(axis=1))[1])
    return tails.bracket(np.concatenate(sample, axis=1), low, high, 1e-4 * test.ties)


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
