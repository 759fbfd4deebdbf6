"""A spec's estimator on all the rows, as `fit` and `subsampling` use it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails, EstimatorSpec
from quantinfer.engine.data.messages import refuse_at
from quantinfer.engine.diagnostics.densities import check_heaps, fit_shows_ties
from quantinfer.engine.estimators.protocol import Fitted, HasInfluence
from quantinfer.engine.estimators.registry import load_estimator, pooled_estimator
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.influence import ClusterSums


class PooledFit(NamedTuple):
    """A spec's estimator fitted to all the rows.

    `exogenous_fit` is ordinary quantile regression of the same model, with which a test of
    exogeneity compares it.
    """

    spec: EstimatorSpec
    design: Design
    full: Fitted
    exogenous_fit: Fitted | None

    @property
    def estimator(self) -> HasInfluence[Any]:
        """The spec's estimator, in the jackknife if it asks for that."""
        return pooled_estimator(self.spec)

    @property
    def fits(self) -> Fits:
        """The coefficients at each quantile."""
        return self.full.fits

    @property
    def objective(self) -> list[float] | None:
        """The loss at each quantile, if the estimator has one and reached its minimum."""
        fits = self.fits
        sound = fits.verified & fits.identified.any(axis=1) & np.isfinite(fits.objective)
        return fits.objective.tolist() if sound.all() else None

    def notices(self, scored: bool) -> list[Notice]:
        """Return the estimator's warnings. If errors come from its scores, add those of their
        density.
        """
        notices, y = self.estimator.notices(self.full), self.design.y
        if scored and fit_shows_ties(self.spec) and np.unique(y).size < y.size:
            residuals = self.estimator.residuals(self.design, self.fits)
            notices += check_heaps(self.spec, self.design, residuals)
        return notices

    def details(self) -> EstimatorDetails:
        """Return what the estimator adds to a result's details."""
        return self.estimator.details(self.full)

    def exogenous_refits(self, factors: np.ndarray, share: float) -> Fits:
        """Refit ordinary quantile regression under each row of (B, n) weight factors."""
        return _ordinary().reweighted(self.exogenous_fit, factors, share)

    def scores(self, summed: ClusterSums, index: int, rule: str) -> list[np.ndarray]:
        """Return the clusters' summed influence at one quantile, (1, C, p) for each grouping.

        In a test of exogeneity it is (2, C, p), with that on the ordinary fit second.
        """
        each = [self.estimator.influence(self.design, self.full, index, rule)]
        if self.exogenous_fit is not None:
            each.append(_ordinary().influence(self.design, self.exogenous_fit, index, rule))
        return summed(np.array(each))

    def without_unidentified(self, rows: list[Estimate]) -> list[Estimate]:
        """Blank the terms that are not identified. The rows are by term, and then by quantile."""
        for row in np.flatnonzero(~self.fits.identified[:, : self.design.n_reported].T):
            rows[row] = Estimate(term=rows[row].term, quantile=rows[row].quantile, estimate=None)
        return rows


def pooled_fits(specs: Sequence[EstimatorSpec], designs: Sequence[Design]) -> list[PooledFit]:
    """Fit each spec's estimator to all the rows of its design. The specs differ only in their
    seeds.
    """
    spec, exogenous_fits = specs[0], [None] * len(specs)
    starts = pooled_estimator(spec).fit_full_sample(designs, spec.quantiles)
    if spec.tested_hypothesis == "exogeneity":
        exogenous_fits = _ordinary().fit_full_sample(designs, spec.quantiles)
    return list(map(PooledFit, specs, designs, starts, exogenous_fits))


def _ordinary() -> HasInfluence[Any]:
    """Return ordinary quantile regression."""
    return load_estimator("quantile_regression", HasInfluence)


def require_verified(quantiles: Sequence[float], fits: Fits) -> None:
    """Refuse a fit that failed its optimality check at any quantile."""
    text = "the fit to the data failed its optimality check. Try without extreme rows or weights."
    refuse_at("unverified_fits", text, quantiles, ~fits.verified)
