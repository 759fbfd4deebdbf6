"""What the estimators of unconditional quantiles truly estimate in drawn outcomes.

An outcome that depends on the controls alone still gives the target a small coefficient, as far as
a linear model or a logit fails to balance them on these rows.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

from quantinfer.engine.check.margins import RankDiscretizer
from quantinfer.engine.estimators.reweighted.propensity import propensity
from quantinfer.engine.estimators.samples import resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.influence import row_weights
from quantinfer.engine.stats.least_squares import Within

# Each row's chance that its outcome, before any recording, is at most some value.
Chances = Callable[[float], np.ndarray]
# A density is taken over this share of the nearer tail, on either side of the quantile.
_SPAN = 0.05


class Population:
    """The mixture of the rows' laws of drawn outcomes, given by their `chances`, within
    `bounds`.
    """

    def __init__(
        self, chances: Chances, bounds: tuple[float, float], discretizer: RankDiscretizer | None
    ) -> None:
        self._chances, self._bounds, self._discretizer = chances, bounds, discretizer

    def rif(self, design: Design, quantiles: Sequence[float]) -> np.ndarray:
        """Return the population's coefficients (T, p) in the regression of the recentred influence
        function.
        """
        weights, means = row_weights(design), []
        for level in quantiles:
            span = _SPAN * min(level, 1 - level)
            found = [self._quantile(weights[0], level + k * span) for k in (-1, 0, 1)]
            low, value, high = self._recorded(found)
            means.append(value + (level - self._chances(found[1])) * (high - low) / (2 * span))
        within = Within.of_design(design, weights)
        return within.fit(np.array([means])).coefficients[0]

    def reweighted(self, arms: Design, quantiles: Sequence[float]) -> np.ndarray:
        """Return the reweighted controls' quantiles, and how far those of the treated lie above,
        (T, 2).
        """
        control, treated = (
            self._recorded([self._quantile(weights, level) for level in quantiles])
            for weights in propensity(resamples(arms)).weights[0]
        )
        return np.column_stack([control, treated - control])

    def _quantile(self, weights: np.ndarray, level: float) -> float:
        """Return the quantile at `level` of the rows' laws, mixed with these weights."""

        def excess(value: float) -> float:
            """Return the mixture's distribution function at `value`, less the level."""
            return float(weights @ (self._chances(value) - level))

        low, high = self._bounds
        return float(brentq(excess, low, high, xtol=1e-13 * (high - low)))

    def _recorded(self, values: list[float]) -> np.ndarray:
        """Map continuous values to the observed ones, if the outcome is tied."""
        return self._discretizer(np.array(values)) if self._discretizer else np.array(values)
