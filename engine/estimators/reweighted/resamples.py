"""Propensity scores and reweighted quantiles of many resamples at once."""

import numpy as np
from scipy.special import logit

from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.estimators.reweighted.propensity import Propensity
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.logit import CONVERGED
from quantinfer.engine.stats.shared_rows import SharedBasis, quantile_ranks

# From the whole sample's fit, Newton's method ends within this many steps unless the arms are
# nearly separated.
_STEPS = 8
# Log odds beyond this are on their way to infinity, and their exponential is still finite.
_LONGEST = 100.0


class ArmResamples:
    """Refits a whole sample's logit, on rows that are sorted by arm and then by outcome."""

    def __init__(
        self, whole: Propensity, y: np.ndarray, weights: np.ndarray, options: EstimatorSpec
    ) -> None:
        treated, within = whole.treated[0], Within(whole.terms, weights)
        self._order, self._n_controls = np.lexsort((y, treated)), np.count_nonzero(~treated)
        self._y, self._shares = y[self._order], within.shares[0, self._order]
        # The controls are negated, so that each row's index is its log odds of its own arm.
        self._signs = 2.0 * treated[self._order] - 1
        self._shared = SharedBasis(within.basis[0, within.kept[0]][:, self._order] * self._signs)
        self._start, self._options = whole.log_odds.values[0, self._order] * self._signs, options

    def __call__(self, factors: np.ndarray, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the arms' quantiles (B, 2, T) under (B, n) weight factors, and which of them can
        be relied on.
        """
        weights = factors.take(self._order, axis=1)
        weights *= self._shares
        index, sound = self._logits(weights)
        everyone, odds = self._options.effect_on == "all", np.exp(-index)
        if self._options.trim:
            against = np.abs(index) if everyone else index * self._signs
            weights *= against <= -logit(self._options.trim)
        if everyone:
            odds += 1
        else:
            odds[:, self._n_controls :] = 1
        weights *= odds
        values = []
        for arm in (slice(self._n_controls), slice(self._n_controls, None)):
            values.append(self._y[arm][quantile_ranks(weights[:, arm], quantiles)])
            sound &= weights[:, arm].any(axis=1)
        return np.stack(values, axis=1), sound

    def _logits(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the resamples' fitted indices (B, n), and whether Newton's method converged."""
        basis, found = self._shared.basis, np.zeros(weights.shape)
        sound, active = np.zeros(len(weights), bool), np.arange(len(weights))
        index = self._start[None]
        for _ in range(_STEPS):
            misses = 1 / (1 + np.exp(index))
            scores = weights * misses
            inverses, going = self._shared.inverses(scores - scores * misses)
            steps = np.matvec(inverses, scores @ basis.T)
            index = index + steps @ basis
            going &= (index.max(axis=1) < _LONGEST) & (index.min(axis=1) > -_LONGEST)
            done = going & (np.abs(steps).max(axis=1) < CONVERGED)
            found[active[done]], sound[active[done]] = index[done], True
            going &= ~done
            if not going.any():
                break
            if not going.all():
                active, index, weights = active[going], index[going], weights[going]
        return found, sound
