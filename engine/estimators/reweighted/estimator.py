"""Quantile treatment effects by inverse propensity weights: Firpo (2007).

The intercept is the untreated outcome's quantile in the population, and the target's coefficient
is how far the treated outcome's lies above it.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from quantinfer.api_schemas.specs.estimators import ArmOverlap, EstimatorDetails
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.multi_step import (
    FullSampleFit,
    MultiStepEstimator,
    Shortcut,
    closed_form,
)
from quantinfer.engine.estimators.reweighted.propensity import Propensity, propensity
from quantinfer.engine.estimators.reweighted.resamples import ArmResamples
from quantinfer.engine.estimators.samples import Samples, stack_subsets
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats import influence
from quantinfer.engine.stats.densities import densities_at_fit, kernel_widths
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import effective_rows, weighted_quantiles
from quantinfer.engine.stats.shared_rows import SharedBasis


class Arms(NamedTuple):
    """The propensity scores of K samples, and their arms' weighted quantiles."""

    propensity: Propensity
    values: np.ndarray  # (K, 2, T), the quantiles of the controls and of the treated


class Reweighted(MultiStepEstimator[Arms]):
    """Takes the difference of the two arms' quantiles, under inverse propensity weights."""

    shortcut_gain = 15.0
    unidentified = "has arms that do not overlap", "Remove controls, set `trim`"

    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Arms] | None
    ) -> tuple[Fits, Arms]:
        """Fit each sample's propensity scores, and take the difference of its arms' weighted
        quantiles.

        A resample in which a few rows have no like in the other arm keeps them, at weight 1.
        """
        found = propensity(samples, whole.steps.propensity if whole else None)
        arms = found.weights.swapaxes(0, 1)
        values = np.stack([weighted_quantiles(samples.y, arm, quantiles) for arm in arms], axis=1)
        overlapping = (arms * ~found.unmatched).any(axis=2).all(axis=0)
        return _fits(values, samples.x.shape[1], samples.column, overlapping), Arms(found, values)

    def shortcut(self, full: FullSampleFit[Arms]) -> Shortcut | None:
        """Refit the logit in one basis, and take quantiles of rows that are sorted once."""
        design, whole = full.design, full.steps.propensity
        separated = np.isinf(whole.log_odds.values).any()
        if separated or not SharedBasis.fits_in_memory(*whole.terms.shape[1:]):
            return None
        assert design.setting is not None
        arms = ArmResamples(whole, design.y, influence.row_weights(design), design.setting.options)
        column = design.terms.index(str(design.setting.term))
        return partial(_refit, arms, full.quantiles, len(design.terms), column)

    def subset_samples(
        self, model: Regressions, rows: Sequence[np.ndarray], wholes: Sequence[np.ndarray]
    ) -> Samples:
        """Stack sets of rows as samples, with each arm's weights scaled up to its total in
        `wholes`.

        An arm that was cut down then keeps its weight, so that the population stays the same.
        """
        samples, target = stack_subsets(model, rows), model.x[:, model.target]
        for weights, part, whole in zip(samples.weights, rows, wholes, strict=True):
            before, after = (target[each] > target[whole].min() for each in (whole, part))
            growth = np.bincount(before, minlength=2) / np.maximum(
                np.bincount(after, minlength=2), 1
            )
            weights[: part.size] *= growth[after.astype(np.intp)]
        return samples

    def influence(
        self, design: Design, full: FullSampleFit[Arms], index: int, rule: str
    ) -> np.ndarray:
        """Return each row's influence on the controls' quantile and on the effect, (2, n).

        It is each arm's weighted score, less what the logit's own error takes out of it.
        """
        assert design.setting is not None
        found, quantile = full.steps.propensity, full.quantiles[index]
        weights, score = influence.row_weights(design), expit(found.log_odds.values)
        arms, gaps = found.weights[0], design.y - full.steps.values[0, :, index, None]
        scores, slopes = arms * influence.quantile_scores(gaps, arms, quantile), []
        for own, arm in zip(gaps[:, None], arms[:, None], strict=True):
            widths = kernel_widths(own, arm, quantile, rule)
            slopes.append(np.vecdot(arm, densities_at_fit(own, arm, widths, False)))
        # The derivatives of the logarithms of the arms' weights in the log odds.
        everyone = design.setting.options.effect_on == "all"
        rates = np.vstack([score, score - 1]) if everyone else np.array([[1.0], [0.0]])
        logit = Within(found.terms, weights * score * (1 - score)).directions()[0]
        scores += (scores * rates) @ found.terms[0].T @ logit * (weights * (found.treated - score))
        control, treated = scores / np.where(np.array(slopes) > 0, slopes, np.nan)
        return np.array([control, treated - control])

    def details(self, full: FullSampleFit[Arms]) -> EstimatorDetails:
        """Return each arm's rows, trimmed rows, effective rows and range of propensity scores."""
        found, rows = full.steps.propensity, []
        for arm, weights in enumerate(found.weights[0]):
            own = found.treated == arm
            scores = expit(found.log_odds.values[own])
            rows.append(
                ArmOverlap(
                    arm=("control", "treated")[arm],
                    rows=scores.size,
                    trimmed=int(np.count_nonzero(~found.kept[own])),
                    effective_rows=float(effective_rows(weights)),
                    lowest_score=float(scores.min()),
                    highest_score=float(scores.max()),
                )
            )
        return EstimatorDetails(overlap=rows)

    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the seconds of one sample at one quantile."""
        return 1e-9 * (5000 + n_rows * (120 + n_terms * (10 + n_terms / 8)))


ESTIMATOR = Reweighted()


def _fits(values: np.ndarray, n_terms: int, column: int, overlapping: np.ndarray) -> Fits:
    """Write the arms' quantiles (K, 2, T) as an intercept, and an effect in the given `column`."""
    coefficients = np.zeros((*values[:, 0].shape, n_terms))
    coefficients[..., 0] = values[:, 0]
    coefficients[..., column] = values[:, 1] - values[:, 0]
    identified = overlapping[:, None].repeat(n_terms, axis=1)
    return closed_form(coefficients, coefficients[..., :0], identified)


def _refit(
    arms: ArmResamples, quantiles: np.ndarray, n_terms: int, column: int, factors: np.ndarray
) -> tuple[Fits, np.ndarray]:
    """Return the fits under (B, n) weight factors, and which of them can be relied on."""
    values, sound = arms(factors, quantiles)
    return _fits(values, n_terms, column, sound), sound
