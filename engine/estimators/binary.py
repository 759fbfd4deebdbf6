"""Probit and logit by maximum likelihood in every cluster at once, with a check for separation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from quantinfer.engine.estimators.protocol import Curves, FitsSubsets
from quantinfer.engine.estimators.regressions import Regressions, Stack, stacks
from quantinfer.engine.estimators.within import Within

# Newton's method needs under ten steps unless the maximum is at, or close to, infinity.
MAX_STEPS = 100
MAX_HALVINGS = 30
# In units of the linear predictor. Convergence is quadratic, so the error left is its square.
CONVERGED = 1e-7
# The basis is orthonormal, so the information is of order 1 unless rows are fitted perfectly.
FLAT = 1e-8
# A step that gains less than this in the mean log-likelihood moves no probability that matters.
_SETTLED = 1e-13


class BinaryFits(NamedTuple):
    coefficient: np.ndarray  # (P,), of the target
    separated: np.ndarray  # (P,), bool: the likelihood has no maximum
    converged: np.ndarray  # (P,), bool


def fit_binary(regressions: Regressions, link: str) -> BinaryFits:
    """Fit every piece of regressions whose targets are identified and that absorb no effects."""
    count = len(regressions.pieces)
    fits = BinaryFits(np.zeros(count), np.zeros(count, bool), np.zeros(count, bool))
    for stack in stacks(regressions):
        signed, weights, unit = _signed_design(stack, regressions.y)
        coefficients, converged, curvature = _newton(signed, weights, stack.lengths == 0, link)
        fits.coefficient[stack.pieces] = coefficients[:, -1] * unit / stack.lengths[:, -1]
        fits.converged[stack.pieces] = converged
        # A curved stationary point of a concave likelihood is its maximum: no need to look further.
        for index in np.flatnonzero(~converged | (curvature < FLAT)):
            fits.separated[stack.pieces[index]] = _separated(signed[index].T[weights[index] > 0])
    return fits


class Binary(FitsSubsets[Regressions]):
    """For pieces in which `fit_binary` is known to find a maximum."""

    def __init__(self, link: str) -> None:
        self._link = link

    def seconds_per_piece(self, model: Regressions, n_quantiles: int) -> float:
        return 1e-7 * float(model.lengths.mean()) * model.x.shape[1] ** 2

    def fit_pieces(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        return [
            Curves.exact(fit_binary(model.chosen(chosen), self._link).coefficient[:, None])
            for model, chosen in requests
        ]


PROBIT, LOGIT = Binary("probit"), Binary("logit")


def fit_index(within: Within, outcome: np.ndarray, link: str) -> np.ndarray:
    """Return the fitted linear predictor (K, n) of outcomes that are true or false.

    Where the outcome is separated it is far out, so that the probability is 0 or 1 to rounding.
    """
    signed = within.basis * (2.0 * outcome - 1)[:, None]
    found = _newton(signed, within.shares, ~within.kept, link, _SETTLED)[0]
    return np.vecmat(found, within.basis)


def _signed_design(stack: Stack, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale columns to mean square 1 and negate the rows with y = 0: the links are symmetric."""
    weights = np.square(stack.roots)
    totals = weights.sum(axis=1, keepdims=True)
    factors = (2 * y[stack.rows] - 1) * np.sqrt(totals) / np.where(weights > 0, stack.roots, np.inf)
    return stack.basis * factors[:, None], weights / totals, np.sqrt(totals[:, 0])


def _log_likelihoods(index: np.ndarray, link: str) -> np.ndarray:
    return special.log_ndtr(index) if link == "probit" else special.log_expit(index)


def _newton(
    signed: np.ndarray, weights: np.ndarray, dropped: np.ndarray, link: str, settled: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    coefficients = np.zeros(dropped.shape)
    index = np.zeros(weights.shape)
    logs = _log_likelihoods(index, link)
    # The small ridge keeps a flat direction solvable. It moves no stationary point.
    ridge = (dropped[:, None] + 1e-15) * np.eye(dropped.shape[1])
    for _ in range(MAX_STEPS):
        if link == "probit":
            slopes = np.exp(-np.square(index) / 2 - logs) / np.sqrt(2 * np.pi)
            curves = slopes * (slopes + index)
        else:
            slopes = special.expit(-index)
            curves = slopes * special.expit(index)
        information = (signed * (weights * curves)[:, None]) @ signed.mT + ridge
        gradient = np.matvec(signed, weights * slopes)
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        converged = np.abs(step).max(axis=1) < CONVERGED
        converged |= np.abs(np.vecdot(step, gradient)) < settled
        before = np.vecdot(weights, logs)
        for _ in range(MAX_HALVINGS):
            index = np.vecmat(coefficients + step, signed)
            logs = _log_likelihoods(index, link)
            worse = np.vecdot(weights, logs) < before - 1e-13
            if not worse.any():
                break
            step[worse] /= 2
        coefficients += step
        if converged.all():
            break
    return coefficients, converged, np.linalg.eigvalsh(information)[:, 0]


def _separated(signed: np.ndarray) -> bool:
    """Whether some direction improves the fit of a row and harms none: Konis's linear program."""
    # Imported here because it is slow to load, and well-behaved data never come this far.
    from scipy.optimize import linprog

    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return bool(best.success and -best.fun > 1e-6)
