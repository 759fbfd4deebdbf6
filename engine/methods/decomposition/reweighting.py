"""The counterfactual by reweighting: DiNardo, Fortin and Lemieux (1996). Imports no JAX.

It is the reference group, with each row's weight times the odds p / (1 - p), where p is a logit's
chance that a row with its covariates is of the other group.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from quantinfer.engine.inference.measures import Summaries
from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.logit import Likelihoods, fit_index, maximise

# Odds beyond the exponential of this are as good as infinite, and can still be squared.
_LONGEST = 100.0
# A Newton step that gains less than this in the mean log-likelihood is the last. It moves the log
# odds by about 1e-4, and leaves an error of about the square of that.
_SETTLED = 1e-8
# A first step that moves some log odds by more than this is left to the guarded search.
_LONGEST_FIRST_STEP = 1.0
# The designs of the logits that are fitted together hold about this many numbers.
_BLOCK = 2**17


class Odds(NamedTuple):
    """The log odds of the other group, in each group's cells. They are infinite in a cell that has
    no like in the opposite group.
    """

    reference: np.ndarray
    other: np.ndarray

    def factors(self, group: Group) -> np.ndarray:
        """Return the odds of each row of the reference `group`."""
        return np.exp(self.reference.clip(max=_LONGEST))[group.cells]


def fit_odds(reference: Group, other: Group) -> Odds:
    """Fit the weighted logit of the group on the covariates."""
    masses = np.hstack([group.masses(group.weights[None]) for group in (reference, other)])
    terms = np.vstack([reference.x, other.x]).T[None]
    is_other = np.arange(masses.size)[None] >= len(reference.x)
    return Odds(
        *np.split(fit_index(terms, is_other, masses, "logit").values[0], [len(reference.x)])
    )


class Reweighting:
    """Refits the logit under other weights, from the full sample's `odds`."""

    def __init__(self, reference: Group, other: Group, odds: Odds, wanted: Summaries) -> None:
        self._groups, self._wanted = (reference, other), wanted
        signed_odds = np.concatenate([-odds.reference, odds.other])
        # Positive weights leave a cell with no like at infinity, where it informs nothing.
        self._informing = np.flatnonzero(np.isfinite(signed_odds))
        self._start = signed_odds[self._informing]
        self._matched = np.flatnonzero(np.isfinite(odds.reference))
        terms = np.vstack([reference.x, other.x])[self._informing].T[None]
        within = Within(terms, self._shares(reference.weights[None], other.weights[None]))
        signs = np.where(self._informing < len(reference.x), -1.0, 1.0)
        self._signed = within.basis[0, within.kept[0]] * signs
        # The full sample's slopes and curvature give each draw a cheap first step.
        slopes = expit(-self._start)
        information = (self._signed * (within.shares * slopes * (1 - slopes))) @ self._signed.T
        self._first_step = (np.linalg.pinv(information) @ (self._signed * slopes)).T

    def summaries(self, reference: np.ndarray, other: np.ndarray) -> np.ndarray:
        """See `Counterfactuals`."""
        first, second = self._groups
        shares, step = self._shares(reference, other), max(1, _BLOCK // self._signed.size)
        odds = np.zeros((len(shares), len(first.x)))
        for at in range(0, len(shares), step):
            odds[at : at + step, self._matched] = self._odds(shares[at : at + step])
        reweighted = reference * odds.take(first.cells, axis=1)
        each = ((first.y, reference), (first.y, reweighted), (second.y, other))
        curves = np.stack([self._wanted.of_sorted(y, weights) for y, weights in each], axis=2)
        curves[np.isnan(odds).any(axis=1)] = np.nan
        return curves

    def _odds(self, shares: np.ndarray) -> np.ndarray:
        """Refit the logit. Return the matched reference cells' odds, or NaN if it fails."""
        signed = np.broadcast_to(self._signed, (len(shares), *self._signed.shape))
        problems = Likelihoods(signed, shares, np.zeros(signed.shape[:2], bool))
        moves = (shares @ self._first_step) @ self._signed
        moves[np.abs(moves).max(axis=1) > _LONGEST_FIRST_STEP] = 0.0
        found = maximise(problems, "logit", self._start + moves, _SETTLED)
        odds = np.exp(-found.values[:, : self._matched.size].clip(-_LONGEST))
        odds[~found.converged] = np.nan
        return odds

    def seconds(self) -> float:
        """See `Counterfactuals`."""
        n_terms, n_cells = self._signed.shape
        n_rows = sum(group.y.size for group in self._groups)
        steps = n_cells * (100 + n_terms * (10 + n_terms / 5))
        return 1e-9 * (2e4 + steps + n_rows * (25 + 5 * len(self._wanted.measures)))

    def _shares(self, reference: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the informing cells' shares of the weight."""
        first, second = self._groups
        masses = np.hstack([first.masses(reference), second.masses(other)])
        masses = masses.take(self._informing, axis=1)
        return masses / masses.sum(axis=1, keepdims=True)
