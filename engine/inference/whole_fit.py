"""A spec's estimator on all the rows, as `fit` and `subsampling` use it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails, EstimatorSpec
from quantinfer.engine.estimators.influence import ClusterSums
from quantinfer.engine.estimators.protocol import Fitted, Scores
from quantinfer.engine.estimators.registry import load_estimator, pooled_estimator
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.density_faults import check_heaps, fit_shows_ties
from quantinfer.engine.solver import Fits


class WholeFit(NamedTuple):
    """`rival` is the ordinary fit, from which a test of exogeneity measures the distance."""

    spec: EstimatorSpec
    design: Design
    start: Fitted
    rival: Fitted | None

    @property
    def estimator(self) -> Scores[Any]:
        return pooled_estimator(self.spec)

    @property
    def fits(self) -> Fits:
        return self.start.fits

    @property
    def objective(self) -> list[float] | None:
        """The loss at each quantile, if the estimator has one and reached its minimum."""
        fits = self.fits
        sound = fits.verified & fits.identified.any(axis=1) & np.isfinite(fits.objective)
        return fits.objective.tolist() if sound.all() else None

    def notices(self, scored: bool) -> list[Notice]:
        """`scored` says whether errors come from the scores, and so from a density estimate."""
        notices, y = self.estimator.notices(self.start), self.design.y
        if scored and fit_shows_ties(self.spec) and np.unique(y).size < y.size:
            residuals = self.estimator.residuals(self.design, self.fits)
            notices += check_heaps(self.spec, self.design, residuals)
        return notices

    def details(self) -> EstimatorDetails:
        return self.estimator.details(self.start)

    def rival_refits(self, factors: np.ndarray, share: float) -> Fits:
        return _ordinary().reweighted(self.rival, factors, share)

    def scores(self, summed: ClusterSums, index: int, rule: str) -> list[np.ndarray]:
        """Return each grouping's scores (1, C, p) at a quantile, or (2, C, p) with the rival's."""
        each = [self.estimator.influence(self.design, self.start, index, rule)]
        if self.rival is not None:
            each.append(_ordinary().influence(self.design, self.rival, index, rule))
        return summed(np.array(each))

    def without_unidentified(self, rows: list[Estimate]) -> list[Estimate]:
        """Blank the terms that are not identified. The rows are by term, and then by quantile."""
        for row in np.flatnonzero(~self.fits.identified[:, : self.design.n_reported].T):
            rows[row] = Estimate(term=rows[row].term, quantile=rows[row].quantile, estimate=None)
        return rows


def whole_fits(specs: Sequence[EstimatorSpec], designs: Sequence[Design]) -> list[WholeFit]:
    """Fit designs whose specs differ in nothing but their seeds."""
    spec, rivals = specs[0], [None] * len(specs)
    starts = pooled_estimator(spec).start(designs, spec.quantiles)
    if getattr(spec, "hypothesis", None) == "exogeneity":
        rivals = _ordinary().start(designs, spec.quantiles)
    return list(map(WholeFit, specs, designs, starts, rivals))


def _ordinary() -> Scores[Any]:
    return load_estimator("quantile_regression", Scores)
