"""Censored quantile regression in three steps: Chernozhukov and Hong (2002).

A row informs a quantile only if its own quantile lies beyond the censoring point. A probit finds
some such rows, a fit on those finds nearly all, and a fit on these is the estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import Censoring, EstimatorDetails, RowsUsed
from quantinfer.engine import solver
from quantinfer.engine.data.messages import listing, warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.censored.hausman import hausman_test
from quantinfer.engine.estimators.multi_step import FullSampleFit, MultiStepEstimator
from quantinfer.engine.estimators.samples import Samples, resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits, Problem, Stack, Variants
from quantinfer.engine.solver.merging import merged
from quantinfer.engine.stats import influence
from quantinfer.engine.stats.densities import densities_at_fit, kernel_widths
from quantinfer.engine.stats.groups import group_sums, row_totals
from quantinfer.engine.stats.logit import Index, fit_index
from quantinfer.engine.stats.quantiles import weighted_mean, weighted_quantiles

# The shares of the rows that pass which the first step and the second leave out, to be safe.
_FIRST_TRIM, _SECOND_TRIM = 0.10, 0.03
# A fit this many of the outcome's spreads from the point is safe. The paper trims such rows too,
# which moves estimates that the censoring does not touch.
_SAFE = 0.25
# Probabilities this close are equal, and so are fitted values this close in the outcome's spreads.
_EQUAL = 1e-8


class DistinctRows(NamedTuple):
    """A sample's rows, grouped into cells that differ only in their outcomes.

    A step that reads no outcome can take each cell as one row.
    """

    members: Samples  # one sample, with a row of each cell
    places: np.ndarray  # (n,): the cell of each of the design's rows

    def of(self, resamples: Samples) -> tuple[Samples, np.ndarray]:
        """Return the cells under each resample's weights, and the cells (K, n) of its rows."""
        count, size, places = len(resamples.y), self.members.y.size, self.places[resamples.rows]
        weights = group_sums(resamples.weights, places + size * np.arange(count)[:, None], size)
        return self.members.chosen(np.zeros(count, np.intp))._replace(weights=weights), places


def distinct_rows(whole: Samples, labels: np.ndarray) -> DistinctRows | None:
    """Group the rows of one sample whose regressors, censoring points and (n,) labels agree.

    Return None if that saves little.
    """
    groups = None if whole.groups is None else whole.groups[0]
    places = merged(Problem(np.vstack([whole.x[0], whole.auxiliary[0]]).T, labels, None, groups))[1]
    if places is None:
        return None
    rows = np.unique(places, return_index=True)[1]
    fields = {"x", "y", "weights", "auxiliary", "rows", "groups"}
    by_row = {name: each for name, each in whole._asdict().items() if name in fields}
    members = {name: each.take(rows, axis=-1) for name, each in by_row.items() if each is not None}
    return DistinctRows(whole._replace(**members), places)


class Selected(NamedTuple):
    """The rows that the steps selected, and the probits that chose the first of them."""

    rows: np.ndarray  # (K, T, n), those of the last fit
    probits: list[Index | None]  # of lying above the floor, and below the ceiling
    cells: DistinctRows | None = None


class Censored(MultiStepEstimator[Selected]):
    """The three-step estimator: a probit of being uncensored, and two quantile regressions."""

    unidentified = "is hidden by the censoring", "Use quantiles further from the censoring point"

    def fit_full_sample(
        self, designs: Sequence[Design], quantiles: Sequence[float]
    ) -> list[FullSampleFit[Selected]]:
        """Fit each design on all its rows, and group its like rows for the resamples."""
        starts = []
        for full in super().fit_full_sample(designs, quantiles):
            samples = resamples(full.design)
            sides = np.array([-1, 1]) @ (samples.y == samples.censoring_points[0])
            starts.append(
                replace(full, steps=full.steps._replace(cells=distinct_rows(samples, sides)))
            )
        return starts

    def estimate_all_rows(self, design: Design, quantiles: np.ndarray) -> tuple[Fits, Selected]:
        """Fit the whole sample some quantiles at a time, and join the rows that each selected."""
        fits, each = self.estimate_by_quantiles(design, quantiles)
        return fits, each[0]._replace(rows=np.concatenate([one.rows for one in each], axis=1))

    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Selected] | None
    ) -> tuple[Fits, Selected]:
        """Run the three steps in each sample, at each quantile.

        Rows are selected by their regressors alone, so a resample selects among cells of like rows.
        """
        y, weights = samples.y, samples.weights
        known = whole.steps.cells if whole else None
        cells, places = known.of(samples) if known else (samples, None)
        stack = Stack(samples.x, y, weights, samples.groups, samples.n_groups)
        starts, probits = stack.starts(quantiles), _probits(cells, whole)
        chances = [np.inf if each is None else ndtr(each.values) for each in probits]
        spread = weighted_mean(np.abs(y - weighted_mean(y, weights)), weights)
        spread[spread == 0] = 1.0
        safe = _SAFE if samples.options.corrections.keep_safe_rows else np.inf
        curves, selected = [], []
        for index, quantile in enumerate(quantiles):
            fit = _Step(stack, cells.weights, places, quantile, starts[:, index : index + 1])
            # A quantile lies above a floor if more than 1 - τ do, and below a ceiling if τ do.
            likely = np.minimum(chances[0] - (1 - quantile), chances[1] - quantile)
            first, rows = fit(likely, _FIRST_TRIM)
            clear = _clearance(cells.censoring_points, cells.fitted(first))[:, 0] / spread
            # Beyond the rows of a fit that is not unique, its values are arbitrary.
            clear[~first.identified.all(axis=2) & ~rows] = -np.inf
            clear = np.where(row_totals(rows, cells.groups, cells.n_groups) > 0, clear, -np.inf)
            last, rows = fit(clear, _SECOND_TRIM, safe)
            errors = y - _by_row(
                cells.fitted(last)[:, 0].clip(*cells.censoring_points.swapaxes(0, 1)), places
            )
            powell = np.vecdot(weights, errors * (quantile - (errors < 0)))[:, None]
            curves.append(last._replace(objective=powell, verified=first.verified & last.verified))
            selected.append(_by_row(rows, places))
        fits = Fits(*(np.concatenate(field, axis=1) for field in zip(*curves, strict=True)))
        return fits, Selected(np.stack(selected, axis=1), probits)

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        """Return (T, n) residuals, which are NaN for the censored rows."""
        assert design.setting is not None
        known = _clearance(design.setting.censoring_points.T[None], design.y[None, None])[0] > 0
        return np.where(known, super().residuals(design, fits), np.nan)

    def influence(
        self, design: Design, full: FullSampleFit[Selected], index: int, rule: str
    ) -> np.ndarray:
        """Return each row's influence at one quantile: Powell's (1986) sandwich on the selected
        rows.
        """
        return influence.regression_influence(design, *self._scored(full, index, rule))

    def _scored(
        self, full: FullSampleFit[Selected], index: int, rule: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's weight, density and ψ, (1, n). The kernel stops at the point."""
        design = full.design
        assert design.setting is not None
        fits, quantile = Fits(*(f[index : index + 1] for f in full.fits)), full.quantiles[index]
        residuals, (below, above) = (
            super().residuals(design, fits),
            design.setting.censoring_points.T,
        )
        weights = influence.row_weights(design) * full.steps.rows[:, index]
        censored, fitted = (design.y <= below) | (design.y >= above), design.y - residuals
        # A censored row lies further from the fit than it seems to.
        gaps = np.where(censored & (residuals != 0), np.inf, residuals)
        widths = kernel_widths(residuals, weights, quantile, rule)
        seen = np.nan_to_num(ndtr((above - fitted) / widths) - ndtr((below - fitted) / widths))
        groups = None if design.groups is None else design.groups[None]
        density = densities_at_fit(gaps, weights, widths, groups is not None)
        density /= np.maximum(seen, 0.5)
        psi = influence.quantile_scores(residuals, weights, quantile, groups, design.n_groups)
        return weights, density, psi

    def notices(self, full: FullSampleFit[Selected]) -> list[Notice]:
        """Warn of terms that the censoring hides, of few uncensored rows, and of estimates that
        depend on it.
        """
        design, quantiles = full.design, full.quantiles.tolist()
        hidden = ~full.fits.identified[:, : design.n_reported]
        terms = listing([design.terms[j] for j in np.flatnonzero(hidden.any(axis=0))])
        lost = (
            f"the censoring hides the quantile in all the rows that bear on {terms}, whose "
            "estimates are therefore left out. Use quantiles further from the censoring point."
        )
        share = weighted_mean(full.steps.rows[0], influence.row_weights(design))[:, 0]
        few = (
            f"the quantile is clear of the censoring in under {rules.UNCENSORED_SHARE:.0%} of the "
            "rows. The estimates rest on those alone, can be biased, and vary more than their "
            "standard errors say. Use quantiles further from the censoring point."
        )
        notices = warn_at("hidden_by_censoring", lost, quantiles, hidden.any(axis=1))
        thin = (share < rules.UNCENSORED_SHARE) & ~hidden.all(axis=1)
        return notices + warn_at("near_censoring", few, quantiles, thin) + self._drift(full)

    def _drift(self, full: FullSampleFit[Selected]) -> list[Notice]:
        """Warn of slopes that change when the rows nearest the censoring point are left out."""
        design, fits = full.design, full.fits
        assert design.setting is not None
        fitted = design.y - super().residuals(design, fits)
        clear = _clearance(design.setting.censoring_points.T[None], fitted[None])[0]
        moved = np.zeros((full.quantiles.size, design.n_reported), bool)
        partial = ~full.steps.rows[0].all(axis=1) & fits.identified.any(axis=1)
        for index in np.flatnonzero(partial).tolist():
            scored = self._scored(full, index, "hall_sheather")
            moved[index] = hausman_test(design, full.quantiles, index, clear[index], *scored)
        terms = listing([design.terms[j] for j in np.flatnonzero(moved.any(axis=0))])
        text = (
            f"the estimates of {terms} change as the rows nearest the censoring point are left "
            "out, so one line does not fit all the rows. They describe the rows that are clear of "
            "the censoring, and uncensored data would give others. Add interactions or powers, "
            "or use quantiles further from the censoring point."
        )
        return warn_at("depends_on_censoring", text, full.quantiles.tolist(), moved.any(axis=1))

    def details(self, full: FullSampleFit[Selected]) -> EstimatorDetails:
        """Return the censoring points, the share of rows at each, and the rows in each last fit."""
        design = full.design
        assert design.setting is not None
        points, weights = design.setting.censoring_points.T, influence.row_weights(design)
        below, above = (float(each[0]) if (each == each[0]).all() else None for each in points)
        shares = weighted_mean(design.y == points, weights)[:, 0].tolist()
        counts = zip(full.quantiles.tolist(), full.steps.rows[0].sum(axis=1).tolist(), strict=True)
        return EstimatorDetails(
            censoring=Censoring(
                below=below, above=above, share_below=shares[0], share_above=shares[1]
            ),
            rows_used=[RowsUsed(quantile=quantile, rows=rows) for quantile, rows in counts],
        )

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the seconds of the three steps in one sample at one quantile."""
        fits = 2 * solver.seconds_per_fit(int(n_rows), n_terms, n_groups, warm=False)
        return fits + 1e-9 * (20_000 + n_rows * (250 + n_terms * (10 + n_terms / 8)))


ESTIMATOR = Censored()


def _probits(samples: Samples, whole: FullSampleFit[Selected] | None) -> list[Index | None]:
    """Fit probits of being uncensored: one for the floor and one for the ceiling, or None.

    A censoring point that varies from row to row is a regressor too.
    """
    found: list[Index | None] = [None, None]
    for side, points in enumerate(samples.censoring_points.swapaxes(0, 1)):
        if np.isfinite(points).any():
            like = whole.steps.probits[side] if whole else None
            effects = samples.groups, samples.n_groups
            varying = like.coefficients.size > samples.x.shape[1] if like else np.ptp(points) > 0
            terms = np.concatenate([samples.x, points[:, None]], axis=1) if varying else samples.x
            free = samples.y != points
            found[side] = fit_index(terms, free, samples.weights, "probit", like, *effects)
    return found


def _clearance(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far (K, T, n) values lie inside the (K, 2, n) censoring points;
    negative outside.
    """
    return np.minimum(values - points[:, :1], points[:, 1:] - values)


def _by_row(values: np.ndarray, places: np.ndarray | None) -> np.ndarray:
    """Spread (K, m) values of cells to their (K, n) rows. With no `places`, each row is a cell."""
    if places is None:
        return values
    return values.take(places + values.shape[1] * np.arange(len(values))[:, None])


class _Step:
    """Fits one quantile of each sample on the cells whose margin is safely above zero."""

    def __init__(
        self,
        stack: Stack,
        weights: np.ndarray,
        places: np.ndarray | None,
        quantile: float,
        starts: np.ndarray,
    ) -> None:
        self._stack, self._weights, self._places = stack, weights, places
        self._quantile, self._starts = quantile, starts

    def __call__(
        self, margins: np.ndarray, trim: float, safe: float = np.inf
    ) -> tuple[Fits, np.ndarray]:
        """Fit on the cells with a positive margin, less the share `trim` with the least.

        Return the fits, and the cells used. A margin above `safe` is never trimmed, and trimming is
        given up where it would take all the rows that bear on some term.
        """
        passing = (margins > _EQUAL) & (self._weights > 0)
        least = weighted_quantiles(margins, self._weights * passing, np.array([trim]))
        rows = passing & (margins >= np.minimum(least, safe) - _EQUAL)
        fits = self._solve(np.arange(len(rows)), rows)
        again = np.flatnonzero(~fits.identified.all(axis=(1, 2)) & (rows != passing).any(axis=1))
        if again.size:
            wider = self._solve(again, passing[again])
            gained = (wider.identified & ~fits.identified[again]).any(axis=(1, 2))
            rows[again[gained]] = passing[again[gained]]
            for field, values in zip(fits, wider, strict=True):
                field[again[gained]] = values[gained]
        return fits, rows

    def _solve(self, owners: np.ndarray, rows: np.ndarray) -> Fits:
        """Fit the samples `owners` on the cells marked in `rows`, from their last solutions."""
        empty = np.count_nonzero(rows, axis=1, keepdims=True) == 0
        levels = np.full((owners.size, 1), self._quantile)
        factors = _by_row(rows | empty, None if self._places is None else self._places[owners])
        lanes = Variants(owners, levels, self._starts[owners], factors=factors)
        fits, self._starts[owners] = self._stack.solve(lanes)
        return fits._replace(identified=fits.identified & ~empty[:, None])
