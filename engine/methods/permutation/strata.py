"""Strata with different shares treated, whose arms are different mixtures of the strata.

The pooled quantile effect is then not flat even if the effect is constant. Permuting within strata
does not make up for that, because the constant that is subtracted first is itself confounded.
"""

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.permutations import Assignments
from quantinfer.engine.stats.least_squares import LeastSquares

# Strata that explain less than this share of the treatment are in the model, but for rounding.
_CONTROLLED = 1e-12
# A stratum with one arm should have no weight, but the solver's weights are positive.
_LEAST_WEIGHT = 1e-9
# A treatment that keeps less than this share of its length is collinear with the controls.
_COLLINEAR = 1e-9


def balancing_weights(controls: LeastSquares, assignments: Assignments) -> np.ndarray | None:
    """Return each row's weight (2, n) as a control and as treated, or None if none is needed.

    A row counts by its chance of being in the other arm, so both arms have one mixture of strata.
    """
    sizes, treated = assignments.counts()
    shares = (treated / sizes)[assignments.strata[assignments.units]]
    if np.ptp(shares) == 0 or _explained(controls, assignments) <= _CONTROLLED:
        return None
    return np.maximum([shares, 1 - shares], _LEAST_WEIGHT) * controls.weights[None]


def check_strata(
    column: str, controls: LeastSquares, assignments: Assignments, level_holds: bool
) -> list[Notice]:
    """Warn if the share treated differs between strata that the model does not control for."""
    least = min(rules.CONFOUNDED_SHARE, rules.CONFOUNDED_CHI_SQUARE / assignments.strata.size)
    if _explained(controls, assignments) <= least:
        return []
    test = "The test allows for that" if level_holds else "The test can reject far too often"
    message = (
        f"The share treated differs between the values of {column}, so the estimated effects mix "
        f"the treatment with differences between strata. {test}. Add | {column} to the formula."
    )
    return [Notice(code="strata_not_controlled", message=message, level_holds=level_holds)]


def _explained(controls: LeastSquares, assignments: Assignments) -> float:
    """Return the share of the treatment's variance, net of the controls, that the
    strata explain.
    """
    left = controls.residuals(assignments.observed[None].astype(float))[0]
    strata, weights = assignments.strata[assignments.units], controls.weights
    between = np.sum(np.bincount(strata, weights * left) ** 2 / np.bincount(strata, weights))
    return float(between / (weights @ left**2))


def treatment_precision(controls: LeastSquares, treated: np.ndarray) -> np.ndarray:
    """Return the precision of the treatment's coefficient under each of (B, n) assignments.

    It is √(mn/N) for two plain samples, and 0 for a treatment that the controls span. Times the
    density, it gives the coefficient the variance τ(1 - τ).
    """
    squares = controls.residuals(treated.astype(float)) ** 2
    own = squares @ controls.weights
    identified = own > _COLLINEAR**2 * controls.weights.sum()
    return identified * own / np.sqrt(np.where(identified, squares @ controls.weights**2, 1.0))
