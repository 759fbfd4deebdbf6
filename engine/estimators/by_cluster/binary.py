"""Probit and logit by maximum likelihood in every cluster at once, with a check for separation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.estimators.by_cluster.regressions import (
    Regressions,
    StackedRegressions,
    stacks,
)
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets
from quantinfer.engine.stats.logit import Likelihoods, maximise

# The basis is orthonormal, so the information is of order 1 unless rows are fitted perfectly.
FLAT = 1e-8


class BinaryFits(NamedTuple):
    """The probits or logits of P subsets."""

    coefficient: np.ndarray  # (P,), of the target
    separated: np.ndarray  # (P,), bool: the likelihood has no maximum
    converged: np.ndarray  # (P,), bool


def fit_binary(regressions: Regressions, link: str) -> BinaryFits:
    """Fit a probit or logit in every subset, and find those whose outcome is separated.

    The targets must be identified, and no fixed effects may be absorbed.
    """
    count = len(regressions.subsets)
    fits = BinaryFits(np.zeros(count), np.zeros(count, bool), np.zeros(count, bool))
    for stack in stacks(regressions):
        signed, weights, unit = _signed_design(stack, regressions.y)
        likelihoods = Likelihoods(signed, weights, stack.lengths == 0)
        coefficients, _, _, converged, information = maximise(likelihoods, link)
        curvature = np.linalg.eigvalsh(information)[:, 0]
        fits.coefficient[stack.subsets] = coefficients[:, -1] * unit / stack.lengths[:, -1]
        fits.converged[stack.subsets] = converged
        # A curved stationary point of a concave likelihood is its maximum: no need to look further.
        for index in np.flatnonzero(~converged | (curvature < FLAT)):
            fits.separated[stack.subsets[index]] = _separated(signed[index].T[weights[index] > 0])
    return fits


class Binary(FitsSubsets[Regressions]):
    """Estimates the target by a probit or logit, in subsets where `fit_binary` finds a maximum."""

    def __init__(self, link: str) -> None:
        self._link = link

    def seconds_per_subset(self, model: Regressions, n_quantiles: int) -> float:
        """Estimate the seconds that one cluster or pair takes."""
        return 1e-7 * float(model.lengths.mean()) * model.x.shape[1] ** 2

    def fit_subsets(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the target's probit or logit coefficient in the chosen subsets of each model."""
        return [
            Curves.exact(fit_binary(model.chosen(chosen), self._link).coefficient[:, None])
            for model, chosen in requests
        ]


PROBIT, LOGIT = Binary("probit"), Binary("logit")


def _signed_design(
    stack: StackedRegressions, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns scaled to mean square 1 and negated where y = 0, the weights, and that
    scale.
    """
    weights = np.square(stack.roots)
    totals = weights.sum(axis=1, keepdims=True)
    factors = (2 * y[stack.rows] - 1) * np.sqrt(totals) / np.where(weights > 0, stack.roots, np.inf)
    return stack.basis * factors[:, None], weights / totals, np.sqrt(totals[:, 0])


def _separated(signed: np.ndarray) -> bool:
    """Return whether the outcome is separated, by Konis's linear program.

    It is if some direction improves the fit of a row and harms none.
    """
    # Imported here because it is slow to load, and well-behaved data never come this far.
    from scipy.optimize import linprog

    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return bool(best.success and -best.fun > 1e-6)
