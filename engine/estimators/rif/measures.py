"""RIF regressions of the mean, the variance, the Gini coefficient and gaps between quantiles.

Firpo, Fortin and Lemieux (2018), Section 3. They share the samples and the least squares of the
quantiles' regressions.
"""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.measures import Measure
from quantinfer.engine.estimators.rif.estimator import ESTIMATOR, Rif
from quantinfer.engine.estimators.samples import at_once, resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.influence import row_weights
from quantinfer.engine.stats.measures import incomes, recentred_influence, summed_distances


class MeasureRegressions:
    """The regressions of M measures on a design. `estimates` (M, p) are of its reported terms."""

    def __init__(self, design: Design, measures: Sequence[Measure]) -> None:
        self._design, self.measures = design, measures
        self._logged = design.recipe.formula.outcome_is_log
        # With no gap, the fit at the median serves only for its least squares.
        self._levels = sorted({tau for each in measures for tau in each.levels}) or [0.5]
        (self._full,) = ESTIMATOR.fit_full_sample([design], self._levels)
        self._order = np.argsort(design.y)
        self._ranks = np.argsort(self._order)
        self.estimates = self.reweighted(np.ones((1, design.y.size)))[0]

    def reweighted(self, factors: np.ndarray) -> np.ndarray:
        """Refit under each row of (B, n) weight factors: (B, M, p), NaN where not identified."""
        design, found = self._design, []
        step = at_once(design, design.y.size, len(self._levels))
        for first in range(0, len(factors), step):
            some = factors[first : first + step]
            samples = resamples(design, some)
            fits, steps = ESTIMATOR.estimate(samples, self._full.quantiles, self._full)
            weights = some * row_weights(design)
            each = [self._fit(m, fits, steps, weights, samples.rows) for m in self.measures]
            found.append(np.stack(each, axis=1)[..., : design.n_reported])
        return np.concatenate(found)

    def _fit(
        self, measure: Measure, fits: Fits, steps: Rif, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return one measure's coefficients (K, p) in samples that hold `rows` of the design."""
        if measure.kind == "gap":
            upper, lower = map(self._levels.index, measure.levels)
            known = np.where(fits.identified, fits.coefficients, np.nan)
            return known[:, upper] - known[:, lower]
        values = np.take_along_axis(self._outcomes(measure, weights), rows, axis=1)
        coefficients = steps.within.fit(values[:, None]).coefficients[:, 0]
        return np.where(steps.within.identified, coefficients, np.nan)

    def _outcomes(self, measure: Measure, weights: np.ndarray) -> np.ndarray:
        """Return the recentred influence (K, n) of each of the design's rows, under weights."""
        shares = weights[:, self._order] / weights.sum(axis=1, keepdims=True)
        found = recentred_influence(self._design.y[self._order], shares, measure.kind, self._logged)
        return found[:, self._ranks]

    def influence(self, measure: Measure) -> np.ndarray:
        """Return each row's influence (p, n) on a measure's coefficients.

        That is least squares' own, plus the row's effect on what the regression's outcome is made
        of: the mean, and for the Gini coefficient also itself and the mean distances E|y - Y|.
        """
        design, within = self._design, self._full.steps.within
        if measure.kind == "gap":
            upper, lower = (
                ESTIMATOR.influence(design, self._full, self._levels.index(tau), "")
                for tau in measure.levels
            )
            return upper - lower
        weights = row_weights(design)
        shares, values = weights[0] / weights.sum(), self._outcomes(measure, weights)[0]
        # The coefficients are these times the outcomes, summed over the rows.
        loadings = within.directions()[0, : design.n_reported] * weights
        own = loadings * within.fit(values[None, None]).residuals[0]
        if measure.kind == "mean":
            return own
        if measure.kind == "variance":
            centred = design.y - shares @ design.y
            return own - 2 * np.outer(loadings @ centred, shares * centred)
        y = incomes(design.y, self._logged)
        distances = summed_distances(y[self._order], loadings[:, self._order])[:, self._ranks]
        through = distances - (distances @ shares)[:, None]
        through -= np.outer(loadings @ y, values - shares @ values)
        through -= np.outer(loadings @ values, y - shares @ y)
        return own + through * shares / (shares @ y)
