"""Newton's method for many probits or logits, each of which stops by itself. Imports no JAX.

The links are symmetric, so the rows with outcome 0 are negated, and every index should be high.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from quantinfer.engine.stats.groups import group_sums, row_totals
from quantinfer.engine.stats.least_squares import Within

# Newton's method needs under ten steps unless the maximum is at, or close to, infinity.
MAX_STEPS = 100
MAX_HALVINGS = 30
# In units of the linear predictor. Convergence is quadratic, so the error left is its square.
CONVERGED = 1e-7
# A step that gains less than this in the mean log-likelihood moves no probability that matters.
_SETTLED = 1e-13
# A row that such a step still moves by this much is on its way to infinity.
_ESCAPING = 0.01
# Beside such rows, so is one whose probability is within 1e-9 of 1, though it happened to pause.
_ESCAPED = {"probit": 6.0, "logit": 20.7}
# No step takes an index down by more than its size and this. Further out there is no curvature
# to find the way back by.
_REACH = 4.0
# It keeps a flat direction solvable, and moves no stationary point.
_RIDGE = 1e-15
# Below this the normal distribution function is about to underflow.
_FAR = -30.0


class Likelihoods(NamedTuple):
    """K probit or logit problems, with the rows whose outcome is 0 negated."""

    signed: np.ndarray  # (K, p, n), orthonormal under the weights
    weights: np.ndarray  # (K, n), adding up to at most 1
    dropped: np.ndarray  # (K, p): the columns that are zero
    # With fixed effects, each row's code and its sign.
    groups: np.ndarray | None = None
    signs: np.ndarray | None = None


class Maxima(NamedTuple):
    """Where Newton's method ended in each of K problems."""

    coefficients: np.ndarray  # (K, p), counted from the start
    values: np.ndarray  # (K, n), of the signed index
    moves: np.ndarray  # (K, n), of the index in the last step
    converged: np.ndarray  # (K,)
    information: np.ndarray  # (K, p, p)


class Index(NamedTuple):
    """Fitted linear predictors. Where the outcome is separated they are infinite."""

    values: np.ndarray  # (K, n)
    # Of the first sample, and finite: a start for samples like it.
    coefficients: np.ndarray  # (p,)
    effects: np.ndarray  # (G,)


def fit_index(
    terms: np.ndarray,
    outcome: np.ndarray,
    weights: np.ndarray,
    link: str,
    like: Index | None = None,
    groups: np.ndarray | None = None,
    n_groups: int = 0,
) -> Index:
    """Fit a probit or logit in each of K samples, and return its linear predictors.

    `outcome` (K, n) is true or false, and `terms` (K, p, n) span the constant. The search starts
    from `like`, a fit to a similar sample, if one is given.
    """
    signs = 2.0 * outcome - 1
    # A fixed effect, or a whole sample, with one outcome is fitted perfectly and informs nothing.
    ones, zeros = (row_totals(weights * each, groups, n_groups) for each in (outcome, ~outcome))
    mixed = (ones > 0) & (zeros > 0)
    within = Within(terms, weights * mixed, groups, n_groups)
    informing, start = signs * (within.shares > 0), None
    if like is not None:
        start = like.coefficients @ terms + (0.0 if groups is None else like.effects[groups])
        start *= informing
    signed = within.basis * informing[:, None]
    absorbed = () if groups is None else (groups, informing)
    likelihoods = Likelihoods(signed, within.shares, ~within.kept, *absorbed)
    found = maximise(likelihoods, link, start, _SETTLED)
    escaping = (np.abs(found.moves) > _ESCAPING) & (found.values > _REACH)
    escaping |= escaping.any(axis=1, keepdims=True) & (found.values > _ESCAPED[link])
    values = signs * np.where(escaping | ~mixed, np.inf, found.values)
    if like is not None:
        return like._replace(values=values)
    own = within.fit((signs * found.values)[:, None])
    return Index(values, own.coefficients[0, 0], own.effects[0, 0])


def maximise(
    problems: Likelihoods, link: str, start: np.ndarray | None = None, settled: float = 0.0
) -> Maxima:
    """Maximise each likelihood by Newton's method, from the signed index `start`.

    A problem ends when its step is tiny, or gains less than `settled`.
    """
    (count, p), shape = problems.dropped.shape, problems.weights.shape
    index, active = np.zeros(shape) if start is None else start, np.arange(count)
    found = Maxima(
        np.zeros((count, p)),
        np.empty(shape),
        np.empty(shape),
        np.zeros(count, bool),
        np.empty((count, p, p)),
    )
    logs = _log_likelihoods(index, link)
    for left in reversed(range(MAX_STEPS)):
        slopes, curves = _derivatives(index, logs, link)
        slopes *= problems.weights
        curves *= problems.weights
        steps, moves, found.information[active] = _direction(problems, slopes, curves)
        sizes = np.abs(steps if problems.groups is None else moves).max(axis=1)
        converged = (sizes < CONVERGED) | (np.abs(np.vecdot(slopes, moves)) < settled)
        if (done := converged | (left == 0)).any():
            ended, going = active[done], ~done
            found.coefficients[ended] += steps[done]
            found.values[ended], found.moves[ended] = index[done] + moves[done], moves[done]
            found.converged[ended] = converged[done]
            if not going.any():
                break
            problems = Likelihoods._make(each if each is None else each[going] for each in problems)
            active, index, logs, steps, moves = (
                each[going] for each in (active, index, logs, steps, moves)
            )
        lengths, index, logs = _climb(index, logs, moves, problems.weights, link)
        found.coefficients[active] += lengths * steps
    return found


def _direction(
    problems: Likelihoods, slopes: np.ndarray, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Newton's step, what it adds to the index, and the information net of fixed effects."""
    signed, _, dropped, groups, signs = problems
    shifts: np.ndarray | float = 0.0
    if groups is not None and signs is not None:
        n_groups = int(groups.max()) + 1
        cells = groups + n_groups * np.arange(len(groups))[:, None]
        masses = group_sums(curves, cells, n_groups) + _RIDGE**2

        def explained(values: np.ndarray) -> np.ndarray:
            """Return the part of weighted `values` that the fixed effects explain."""
            return signs * (group_sums(signs * values, cells, n_groups) / masses).take(cells)

        shifts, signed = explained(slopes), signed.copy()
        for column in signed.swapaxes(0, 1):
            column -= explained(curves * column)
    information = (signed * curves[:, None]) @ signed.mT
    information += (dropped[:, None] + _RIDGE) * np.eye(dropped.shape[1])[None]
    steps = np.linalg.solve(information, signed @ slopes[..., None])
    return steps[..., 0], (steps.mT @ signed)[:, 0] + shifts, information


def _climb(
    index: np.ndarray, logs: np.ndarray, moves: np.ndarray, weights: np.ndarray, link: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take a Newton step, halved until the likelihood does not fall.

    Return its length (K, 1), the new index, and the rows' log-likelihoods there.
    """
    lengths, least = np.ones((len(index), 1)), np.vecdot(weights, logs) - _SETTLED
    if moves.min() < -_REACH:
        lengths /= (-moves / (np.abs(index) + _REACH)).max(axis=1, keepdims=True).clip(1)
    reached = index + lengths * moves
    logs = _log_likelihoods(reached, link)
    for _ in range(MAX_HALVINGS):
        if not (worse := np.vecdot(weights, logs) < least).any():
            break
        lengths[worse] /= 2
        reached[worse] = index[worse] + lengths[worse] * moves[worse]
        logs[worse] = _log_likelihoods(reached[worse], link)
    return lengths, reached, logs


def _log_likelihoods(index: np.ndarray, link: str) -> np.ndarray:
    """Return each row's log-likelihood at its signed index.

    SciPy's own logarithms take twice as long, so only the far tail uses them.
    """
    near = np.maximum(index, _FAR)
    logs = np.log(special.ndtr(near)) if link == "probit" else -np.log(1 + np.exp(-near))
    if (far := index < _FAR).any():
        logs[far] = (special.log_ndtr if link == "probit" else special.log_expit)(index[far])
    return logs


def _derivatives(index: np.ndarray, logs: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the first derivative of each row's log-likelihood, and minus the second."""
    if link == "probit":
        # Subnormal numbers are slow.
        slopes = np.exp(np.maximum(-np.square(index) / 2 - logs, -200)) / np.sqrt(2 * np.pi)
        return slopes, slopes * (slopes + index)
    odds = np.exp(index.clip(-200, 200))
    slopes = 1 / (1 + odds)
    return slopes, odds * slopes * slopes
