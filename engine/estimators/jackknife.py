"""The split-panel jackknife: Dhaene and Jochmans (2015).

Fixed effects bias a slope in proportion to one over the number of periods. Half the periods have
twice the bias, so twice the whole less the mean of the halves has none, to that order. In that
mean a half counts by its share of the weight, so that halves of unequal length cancel it too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails
from quantinfer.engine.diagnostics.panels import Half, halves, shares_of
from quantinfer.engine.estimators.protocol import Fitted, HasInfluence
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.influence import row_weights


class Split(NamedTuple):
    """The fits to the whole panel and to its halves, and the corrected `fits` made of them."""

    design: Design
    whole: Fitted
    halves: list[tuple[Half, Fitted]]
    fits: Fits


class Jackknife(HasInfluence[Split]):
    """Wraps another estimator, and corrects its reported terms by the split-panel jackknife."""

    unidentified = (
        "cannot tell the target from the controls in one half of the periods",
        "Leave `time` out",
    )

    def __init__(self, inner: HasInfluence[Any]) -> None:
        self._inner = inner

    def fit_full_sample(self, designs: Sequence[Design], quantiles: Sequence[float]) -> list[Split]:
        """Fit each design and its halves, and correct the estimates."""
        return [self._start(design, quantiles) for design in designs]

    def _start(self, design: Design, quantiles: Sequence[float]) -> Split:
        """Fit one design and its halves, correct the slopes, and keep each unit's fitted level."""
        assert design.groups is not None
        cut = halves(design)
        whole, *parts = self._inner.fit_full_sample(
            [design, *(half.design for half in cut)], quantiles
        )
        shares = shares_of(design, cut, np.ones(design.y.size))
        fits = _corrected(whole.fits, [part.fits for part in parts], shares, design.n_reported)
        # Each unit's fitted level stays where it was.
        moved = (fits.coefficients - whole.fits.coefficients)[:, : design.x.shape[1]] @ design.x.T
        weights = row_weights(design)[0]
        masses = np.bincount(design.groups, weights)
        shifts = [np.bincount(design.groups, weights * row) / masses for row in moved]
        fits = fits._replace(effects=fits.effects - shifts)
        return Split(design, whole, list(zip(cut, parts, strict=True)), fits)

    def reweighted(self, full: Split, factors: np.ndarray, share: float) -> Fits:
        """Refit the whole and the halves under each row of (B, n) weight factors, and
        correct each.
        """
        refit = self._inner.reweighted
        parts = [refit(part, factors[:, half.rows], share) for half, part in full.halves]
        shares = shares_of(full.design, [half for half, _ in full.halves], factors)
        whole = refit(full.whole, factors, share)
        return _corrected(whole, parts, shares, full.design.n_reported)

    def influence(self, design: Design, full: Split, index: int, rule: str) -> np.ndarray:
        """Return each row's influence on the corrected estimate: twice the whole's, less its
        half's.
        """
        found = 2 * self._inner.influence(design, full.whole, index, rule)
        shares = shares_of(design, [half for half, _ in full.halves], np.ones(design.y.size))
        for ((rows, own), part), share in zip(full.halves, shares, strict=True):
            found[:, rows] -= share * self._inner.influence(own, part, index, rule)
        return found

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        """Return the inner estimator's residuals."""
        return self._inner.residuals(design, fits)

    def notices(self, full: Split) -> list[Notice]:
        """Return the inner estimator's warnings about the whole panel."""
        return self._inner.notices(full.whole)

    def details(self, full: Split) -> EstimatorDetails:
        """Return the inner estimator's details, with the estimates before the correction."""
        terms, curves = full.design.terms[: full.design.n_reported], full.whole.fits.coefficients
        uncorrected = dict(zip(terms, curves.T.tolist(), strict=False))
        return EstimatorDetails(**self._inner.details(full.whole), uncorrected=uncorrected)

    def seconds_per_fit(self, design: Design) -> float:
        """Estimate the seconds of a fit to the whole and its halves, at one quantile."""
        return 3 * self._inner.seconds_per_fit(design)

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        """Estimate the seconds of a refit of the whole and its halves, at one quantile."""
        return 3 * self._inner.seconds_per_refit(design, share)


def _corrected(whole: Fits, parts: Sequence[Fits], shares: np.ndarray, shown: int) -> Fits:
    """Return twice the whole's first `shown` coefficients, less the `shares`-weighted mean of the
    halves'.
    """
    at = np.s_[..., :shown]
    coefficients, identified = whole.coefficients.copy(), whole.identified.copy()
    each = np.array([part.coefficients[at] for part in parts])
    coefficients[at] += coefficients[at] - np.sum(shares[..., None, None] * each, axis=0)
    identified[at] &= np.all([part.identified[at] for part in parts], axis=0)
    verified = whole.verified & np.all([part.verified for part in parts], axis=0)
    return Fits(coefficients, whole.effects, np.full(verified.shape, np.nan), verified, identified)
