"""Roots of many continuous functions at once, each known only where it is evaluated."""

from collections.abc import Callable

import numpy as np

# Takes the positions of some of the functions and a point for each, and returns their values.
Functions = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Halving alone would end sooner than this.
_MOST_STEPS = 120
# The first step goes this much beyond where a slope of -1 puts the root. A later one is at
# most so many times the last.
_OVERSHOOT, _GROWTH, _EXPANSIONS = 1.3, 4.0, 10


def bracket(
    functions: Functions, guesses: np.ndarray, zero: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Walk from each guess toward the root of a function that falls about as fast as -x does.

    Return the last two points (2, L) and their values, whose signs differ if a root was passed.
    """
    points = np.array([guesses, guesses])
    values = np.tile(functions(np.arange(guesses.size), guesses), (2, 1))
    steps = _OVERSHOOT * values[0]
    for _ in range(_EXPANSIONS):
        at = np.flatnonzero(~encloses(values, zero))
        if not at.size:
            break
        points[0, at], values[0, at] = points[1, at], values[1, at]
        points[1, at] += steps[at]
        values[1, at] = functions(at, points[1, at])
        # Past a stretch of no slope the next value is no guide to how far the root is.
        ahead = (
            _OVERSHOOT
            * np.abs(values[1, at])
            / np.maximum(np.abs(values[0, at] - values[1, at]), zero[at])
        )
        steps[at] *= ahead.clip(0.5, _GROWTH)
    return points, values


def encloses(values: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Return whether a root lies between each two points with these values, or at the second."""
    return (np.abs(values[1]) <= zero) | (values[0] * np.sign(values[1]) < -zero)


def stretches(
    functions: Functions,
    at: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    zero: np.ndarray,
    fine: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the roots that values of the functions `at` show, sorted by function and by point.

    Return each root's function and the ends (2, R), to within `fine`, of the stretch over which
    that stays zero. Those of a plain root are equal.
    """
    signs, same = np.sign(values) * (np.abs(values) > zero[at]), at[1:] == at[:-1]
    pairs = np.flatnonzero(same & (signs[1:] * signs[:-1] < 0)) + np.array([[0], [1]])
    crossing = at[pairs[0]]
    found = refine(
        lambda some, x: functions(crossing[some], x), points[pairs], values[pairs], zero[crossing]
    )
    null, before, after = signs == 0, np.append(False, same), np.append(same, False)
    firsts = np.flatnonzero(null & ~(before & np.roll(null, 1)))
    lasts = np.flatnonzero(null & ~(after & np.roll(null, -1)))
    inner = np.concatenate([found, points[firsts], found, points[lasts]])
    beyond = pairs[0], firsts - before[firsts], pairs[1], lasts + after[lasts]
    owners, outer = np.concatenate([crossing, at[firsts]]), points[np.concatenate(beyond)]
    both = np.tile(owners, 2)
    for step in range(_MOST_STEPS):
        gaps = outer - inner
        some = np.flatnonzero(np.abs(gaps) > 2 * fine[both])
        if not some.size:
            break
        # The first step is short, and shows most roots to be plain.
        trial = (inner + (gaps / 2 if step else np.sign(gaps) * fine[both]))[some]
        still = np.abs(functions(both[some], trial)) <= zero[both[some]]
        inner[some[still]], outer[some[~still]] = trial[still], trial[~still]
    return owners, inner.reshape(2, -1)


def refine(
    functions: Functions,
    points: np.ndarray,
    values: np.ndarray,
    zero: np.ndarray,
    fine: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Close in on the root between each pair of points (2, L), until the value is within `zero`
    or the pair is within `fine`.

    This is the false position of Anderson and Björck (1973). It ends on a piecewise linear function
    as soon as two points lie on the root's piece. The last point evaluated is the one returned.
    """
    (old, new), (at_old, at_new) = points.copy(), values.copy()
    for step in range(_MOST_STEPS):
        apart = np.abs(new - old) > fine + 4e-16 * np.abs(new)
        at = np.flatnonzero((np.abs(at_new) > zero) & apart)
        if not at.size:
            break
        # Halving now and then bounds the work where a function jumps.
        share = 0.5 if step >= 12 and step % 2 else at_new[at] / (at_new[at] - at_old[at])
        trial = new[at] + share * (old[at] - new[at])
        found = functions(at, trial)
        crossed, kept = found * np.sign(at_new[at]) < 0, 1 - found / at_new[at]
        at_old[at] = np.where(crossed, at_new[at], at_old[at] * np.where(kept > 1e-3, kept, 0.5))
        old[at] = np.where(crossed, new[at], old[at])
        new[at], at_new[at] = trial, found
    return new
