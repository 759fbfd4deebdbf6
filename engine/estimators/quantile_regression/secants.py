"""The influence of rows on a regression quantile whose fixed effects have few rows each.

Each effect then follows one of its rows, and a kernel misjudges how fast the scores change with a
slope. Moving the score by a known amount and refitting measures that, as rank inversion does.
"""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.estimators.quantile_regression.estimator import Original, QuantileRegression
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Resampler, rank_scores
from quantinfer.engine.stats import influence
from quantinfer.engine.stats.densities import kernel_weights
from quantinfer.engine.stats.partialling import Partialled
from quantinfer.engine.stats.rounding import rounding

# Standard deviations by which a score is moved each way. A long secant is the less noisy, and a
# shorter one serves where the data cannot move so far.
_STEPS = (3.0, 1.5, 0.5)


class SecantRegression(QuantileRegression):
    """Quantile regression whose influence function comes from refits, and not from a density."""

    def seconds_per_fit(self, design: Design) -> float:
        """Estimate the seconds of a fit and its secants at one quantile."""
        return (2 + design.n_reported) * super().seconds_per_fit(design)

    def influence(self, design: Design, full: Original, index: int, rule: str) -> np.ndarray:
        """Return each row's influence at one quantile: its score times the slope of a secant.

        It needs no bandwidth. A term that no step moves, or that none bounds, has NaN.
        """
        resampler, shown = full.resampler.at(index), design.n_reported
        near = kernel_weights(self.residuals(design, resampler.fits)[0], resampler.quantiles[0])
        partialled = Partialled(design, design.effects, list(range(shown)))
        net, density = partialled.at_density(near)
        psi = rank_scores(full.problem, resampler.fits, resampler.quantiles)
        scores = net.along(np.eye(shown), density) * (influence.row_weights(design) * psi)
        # The sums of the few clusters that a term may rest on nearly vanish, and its rows' do not.
        spreads = np.maximum(
            *(np.linalg.norm(s, axis=1) for s in (scores, partialled.sums(scores)))
        )
        slopes = np.full(shown, np.nan)
        for step in _STEPS:
            if (pending := np.flatnonzero(np.isnan(slopes) & (spreads > 0))).size:
                slopes[pending] = _secants(resampler, pending, step * spreads[pending])
        moved = slopes * spreads > rounding(design, resampler.fits.coefficients[:, :shown])[0]
        return scores * np.where(moved, slopes, np.nan)[:, None]


ESTIMATOR = SecantRegression()


def _secants(resampler: Resampler, columns: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return how far each coefficient goes per unit of its score, or NaN if it has no bound."""
    each = np.arange(columns.size)
    gradients = np.zeros((each.size, *resampler.fits.coefficients.shape))
    gradients[each, 0, columns] = moves
    ends = resampler.perturbed(np.vstack([np.eye(each.size), -np.eye(each.size)]), gradients)
    if not (ends.verified | ends.reached).all():
        message = (
            f"At quantile {resampler.quantiles[0]:g} a fit for the jackknife's standard errors "
            "failed its optimality check. Try without extreme rows or weights."
        )
        raise InputError("unverified_fits", message, "formula")
    values = np.where(~ends.reached, ends.coefficients[:, 0, columns], np.nan)
    return (values[each.size + each, each] - values[each, each]) / (2 * moves)
