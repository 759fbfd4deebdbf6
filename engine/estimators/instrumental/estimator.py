"""Instrumental quantile regression: Chernozhukov and Hansen (2006).

For a trial effect a, regress y - a d on the controls and on φ, the first stage's fit of d. The
estimate is the a at which φ's coefficient is zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails, Root
from quantinfer.api_schemas.specs.subsampling import SubsamplingSpec
from quantinfer.engine import solver
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.instrumental.checks import ROBUST_REMEDY, first_stage_of
from quantinfer.engine.estimators.instrumental.effect_search import (
    EffectSearch,
    SearchRange,
    count_of_trials,
)
from quantinfer.engine.estimators.instrumental.weak_instruments import confidence_sets
from quantinfer.engine.estimators.multi_step import FullSampleFit, MultiStepEstimator
from quantinfer.engine.estimators.samples import Samples, density_weights, resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats import influence, two_way
from quantinfer.engine.stats.densities import silverman_densities
from quantinfer.engine.stats.least_squares import Within

# Closing in on a root takes about this many fits.
_CLOSING = 9
# Beyond this many rows times terms times quantiles, the sets are made only if a warning needs them.
_MOST_FOR_SETS = 2**23


class Search(NamedTuple):
    """What the search for the effect found in K samples."""

    scale: SearchRange
    phi: np.ndarray  # (K, n)
    roots: list[np.ndarray]  # by sample and then by quantile; none are listed for resamples
    notices: tuple[Notice, ...] = ()  # of a fit to all the rows


class Instrumental(MultiStepEstimator[Search]):
    """Finds the effect a at which the instruments have no coefficient in the fit of y - a d."""

    unidentified = (
        "finds no effect that fits the instruments",
        "Use stronger instruments or quantiles nearer the median",
    )

    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Search] | None
    ) -> tuple[Fits, Search]:
        """Search for the effect in each sample: on the grid, in full, or next to the full-sample
        estimate.
        """
        trials, found = EffectSearch(samples, quantiles), []
        if samples.options.grid is not None:
            found = trials.on_grid(np.unique(samples.options.grid))
        elif whole is None:
            found = trials.everywhere()
        else:
            trials.near(whole.fits.coefficients[:, samples.column])
        return trials.fits(), Search(trials.scale, trials.stage.phi, found)

    def estimate_all_rows(self, design: Design, quantiles: np.ndarray) -> tuple[Fits, Search]:
        """Fit the whole sample some quantiles at a time, and join the roots that each found."""
        fits, searches = self.estimate_by_quantiles(design, quantiles)
        return fits, searches[0]._replace(roots=[own for one in searches for own in one.roots])

    def fit_full_sample(
        self, designs: Sequence[Design], quantiles: Sequence[float]
    ) -> list[FullSampleFit[Search]]:
        """Fit each design on all its rows, and work out its warnings once."""
        return [
            replace(each, steps=each.steps._replace(notices=tuple(self._faults(each))))
            for each in super().fit_full_sample(designs, quantiles)
        ]

    def influence(
        self, design: Design, full: FullSampleFit[Search], index: int, rule: str
    ) -> np.ndarray:
        """Return each row's influence at one quantile, J⁻¹ P ψ.

        J = Σ f P R', with instruments P = (φ, x) and regressors R = (d, x). It is solved by blocks.
        """
        samples, quantile = resamples(design), full.quantiles[index]
        weights, groups, n_groups = samples.weights, samples.groups, samples.n_groups
        residuals = self._residuals_at(full, index)
        if not samples.options.corrections.local_bandwidth:
            curvature = weights * silverman_densities(residuals, weights)
        else:
            curvature = density_weights(residuals, samples, quantile, rule)
        scores = weights * influence.quantile_scores(residuals, weights, quantile, groups, n_groups)
        within = Within(samples.others, curvature, groups, n_groups)
        pair = within.fit(np.stack([samples.x[:, samples.column], full.steps.phi], 1))
        term, phi = pair.residuals[0]
        own = phi * scores[0] / (curvature[0] @ (phi * term) or np.nan)
        others = within.directions()[0] * scores - pair.coefficients[0, 0, :, None] * own
        return np.insert(others, samples.column, own, axis=0)[: design.n_reported]

    def notices(self, full: FullSampleFit[Search]) -> list[Notice]:
        """Return the warnings of missing or several roots, weak instruments and a poor grid."""
        return list(full.steps.notices)

    def details(self, full: FullSampleFit[Search]) -> EstimatorDetails:
        """Return the first stage, the roots, and the confidence sets that allow for weak
        instruments.
        """
        design, quantiles = full.design, full.quantiles.tolist()
        scale, found = full.steps.scale, full.steps.roots
        cheap = design.x.size * len(quantiles) <= _MOST_FOR_SETS
        wanted = cheap or _weak_throughout(design) or self.notices(full)
        return EstimatorDetails(
            first_stage=first_stage_of(design),
            roots=[
                Root(quantile=quantile, estimate=root)
                for quantile, own in zip(quantiles, found, strict=True)
                for root in own.tolist()
            ],
            weak_instrument_set=confidence_sets(design, quantiles, scale, found)
            if wanted
            else None,
        )

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the seconds of one sample's search at one quantile."""
        each = solver.seconds_per_fit(int(n_rows), n_terms, n_groups, warm=False)
        fits = _CLOSING + (0 if guided else count_of_trials(n_rows, n_terms))
        return fits * (each + 1e-9 * (5000 + 2 * n_rows * n_terms))

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        """Estimate the seconds of one refit at one quantile, which a grid lengthens."""
        assert design.setting is not None
        grid = design.setting.options.grid
        return super().seconds_per_refit(design, share) * (len(grid) / _CLOSING if grid else 1)

    def _faults(self, full: FullSampleFit[Search]) -> list[Notice]:
        """Warn of quantiles with no root, several roots, locally weak instruments or a
        poor grid.
        """
        assert full.design.setting is not None
        quantiles, (scale, _, found, _) = full.quantiles.tolist(), full.steps
        grid = full.design.setting.options.grid
        none = (
            "no effect makes the instruments' coefficient zero, so the estimates are left out. "
            f"The instruments may not move the rows near that quantile. {ROBUST_REMEDY}"
            if grid is None
            else "no effect within the grid makes the instruments' coefficient zero. The nearest "
            "is shown: widen `grid`, or leave it out."
        )
        several = (
            "effects that lie far apart all make the instruments' coefficient zero: see `roots` in "
            "the details. The estimate is one of them, and its interval may leave the others out. "
            f"{ROBUST_REMEDY}"
        )
        rooted = np.array([each.size > 0 for each in found])
        apart = [
            each.size > 1 and np.ptp(each) > rules.DISTINCT_ROOTS * scale.errors[0]
            for each in found
        ]
        notices = warn_at("no_root", none, quantiles, ~rooted)
        notices += warn_at("several_roots", several, quantiles, np.array(apart))
        if not _weak_throughout(full.design):
            notices += self._weak_nearby(full, rooted)
        return notices if grid is None else notices + self._poor_grid(full, np.unique(grid))

    def _residuals_at(self, full: FullSampleFit[Search], index: int) -> np.ndarray:
        """Return the (1, n) residuals at one of the quantiles."""
        return self.residuals(full.design, Fits(*(f[index : index + 1] for f in full.fits)))

    def _weak_nearby(self, full: FullSampleFit[Search], rooted: np.ndarray) -> list[Notice]:
        """Warn of quantiles at which the instruments are weak among the rows near the fit.

        It repeats the first stage with each row weighted by its density at that fit.
        """
        samples, strengths = resamples(full.design), np.full(rooted.size, np.inf)
        pair = np.stack([samples.x[:, samples.column], full.steps.phi], 1)
        for index in np.flatnonzero(rooted).tolist():
            residuals, quantile = self._residuals_at(full, index), full.quantiles[index]
            near = density_weights(residuals, samples, quantile, "bofinger")
            within = Within(samples.others, near, samples.groups, samples.n_groups)
            term, phi = within.fit(pair).residuals[0]
            if (moved := near[0] @ (phi * term)) != 0:
                errors = near[0] * phi * (term - phi * moved / (near[0] @ phi**2))
                strengths[index] = moved**2 / max(_variance(full.design, errors), 1e-20 * moved**2)
        text = (
            "the instruments are weak among the rows near the fit, though not on average: the "
            f"first stage's F statistic there is as low as {strengths.min():.2g}, below "
            f"{rules.FIRST_STAGE_F_NEAR_FIT:g}. Intervals and tests there can be far off. "
            f"{ROBUST_REMEDY}"
        )
        quantiles = full.quantiles.tolist()
        return warn_at(
            "weak_instruments", text, quantiles, strengths < rules.FIRST_STAGE_F_NEAR_FIT
        )

    def _poor_grid(self, full: FullSampleFit[Search], grid: np.ndarray) -> list[Notice]:
        """Warn where the grid's steps exceed a standard error, or its ends would hold the draws
        back.
        """
        design, samples = full.design, resamples(full.design)
        each = (self.influence(design, full, t, "hall_sheather") for t in range(len(full.fits[0])))
        errors = np.sqrt([_variance(design, found[samples.column]) for found in each])
        estimates = full.fits.coefficients[:, samples.column]
        steps, places = (
            np.diff(grid, prepend=grid[0], append=grid[-1]),
            grid.searchsorted(estimates),
        )
        poor = np.maximum(steps[places], steps[places + 1]) > errors
        if isinstance(samples.options, SubsamplingSpec) and samples.options.sampling != "scores":
            poor |= (
                np.minimum(estimates - grid[0], grid[-1] - estimates) < rules.GRID_REACH * errors
            )
        text = (
            "the grid is too coarse or too short for intervals and tests. Its steps must be under "
            f"a standard error, and draws need it to reach {rules.GRID_REACH:g} of those to either "
            "side of the estimate. Leave `grid` out for an exact search."
        )
        return warn_at("poor_grid", text, full.quantiles.tolist(), poor)


ESTIMATOR = Instrumental()


def _weak_throughout(design: Design) -> bool:
    """Return whether the design already has the warning that its instruments are weak."""
    return any(each.code == "weak_instruments" for each in design.warnings)


def _variance(design: Design, scores: np.ndarray) -> float:
    """Return the cluster-robust variance of the sum of the rows' (n,) scores."""
    sums = [np.bincount(codes, scores) for codes in two_way.groupings(design)] or [scores]
    return float(two_way.variances([each[:, None] for each in sums])[0])
