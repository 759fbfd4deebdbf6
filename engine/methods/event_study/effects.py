"""The effects under any weighting of the clusters: mix the cells' distributions, then summarise."""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.inference.measures import Summaries
from quantinfer.engine.methods.event_study import counterfactuals
from quantinfer.engine.methods.event_study.conditional import Regressions, conditional_outcomes
from quantinfer.engine.methods.event_study.counterfactuals import (
    Outcomes,
    Samples,
    SecondRank,
    Weighted,
)
from quantinfer.engine.methods.event_study.inputs import Inputs
from quantinfer.engine.solver import Resampler


def resampled_levels(
    inputs: Inputs, resamplers: dict[int, Resampler], factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Summarise each effect's distributions under the clusters' weight `factors` (B, C).

    Return the summaries (B, E, 1 + S, K): of the actual distribution and of S counterfactuals, at
    the quantiles and then in the measures. Return too the resamples whose fits are all verified.
    """
    panel, weights = inputs.panel, inputs.design.weights
    own_factors, absent = [], []
    for rows in panel.samples:
        own = factors.take(inputs.scheme_units[rows], axis=1)
        # A sample of which no cluster is drawn stays as it is, so that every cell has an estimate.
        absent.append(~own.any(axis=1))
        own[absent[-1]] = 1.0
        own_factors.append(own)
    weighted = own_factors
    if weights is not None:
        weighted = [own * weights[rows] for own, rows in zip(weighted, panel.samples, strict=True)]
    samples = Samples(panel, inputs.design.y, weighted)

    verified, coefficients = np.ones(len(factors), bool), {}
    for sample, resampler in resamplers.items():
        fits = resampler.reweighted(own_factors[sample])
        coefficients[sample] = fits.coefficients
        verified &= fits.verified.all(axis=1)
    sizes = np.array(samples.totals) * ~np.array(absent)
    second: SecondRank | None = "lowest" if inputs.bounded else None
    return _levels(samples, Regressions(inputs, coefficients), sizes, second), verified


def observed_levels(inputs: Inputs, resamplers: dict[int, Resampler]) -> np.ndarray:
    """Return the summaries (E, 1 + S, K) of the data as they are.

    Changes-in-changes rounds each rank down to a control's, which biases the effects up by about
    half a step. If it has no bounds, a second counterfactual lies halfway to the next step.
    """
    panel, weights = inputs.panel, inputs.design.weights
    weights = np.ones(inputs.design.y.size) if weights is None else weights
    samples = Samples(panel, inputs.design.y, [weights[None, rows] for rows in panel.samples])
    coefficients = {sample: each.fits.coefficients[None] for sample, each in resamplers.items()}
    second: SecondRank = "lowest" if inputs.bounded else "next"
    (found,) = _levels(samples, Regressions(inputs, coefficients), np.array(samples.totals), second)
    if second == "next" and found.shape[1] > 2:
        found[:, 2] = (found[:, 1] + found[:, 2]) / 2
    return found


def _levels(
    samples: Samples, regressions: Regressions, sizes: np.ndarray, second: SecondRank | None
) -> np.ndarray:
    """Summarise every effect's mixtures, given each sample's weight (samples, B) in `sizes`."""
    inputs = regressions.inputs
    panel, summaries = inputs.panel, inputs.summaries
    cells = [_outcomes(samples, regressions, k, second) for k in range(len(panel.cells))]
    found = []
    for effect in panel.effects:
        own = [cells[k] for k in effect.cells]
        masses = sizes[[panel.cells[k].treated_before for k in effect.cells]]
        masses[:, ~masses.any(axis=0)] = 1.0
        masses *= np.array(effect.fractions)[:, None]
        sides = zip(*([each.actual, *each.counterfactuals] for each in own), strict=True)
        levels = np.stack([_summarise_mixture(summaries, side, masses) for side in sides], axis=1)
        if len(own) == 1 and inputs.spec.estimator == "quantile_did" and not inputs.controls:
            _use_shifted_quantiles(inputs, samples, effect.cells[0], levels[:, 1])
        found.append(levels)
    return np.stack(found, axis=1)


def _outcomes(
    samples: Samples, regressions: Regressions, index: int, second: SecondRank | None
) -> Outcomes:
    """Return one cell's distributions, by the job's estimator."""
    inputs = regressions.inputs
    cell = inputs.panel.cells[index]
    if inputs.controls:
        return conditional_outcomes(regressions, samples, index)
    if inputs.spec.estimator == "quantile_did":
        return counterfactuals.quantile_did(samples, cell, inputs.design.y[0])
    return counterfactuals.changes_in_changes(samples, cell, second)


def _summarise_mixture(
    summaries: Summaries, parts: Sequence[Weighted], masses: np.ndarray
) -> np.ndarray:
    """Return the summaries (B, K) of a mixture whose `parts` have `masses` (parts, B)."""
    values = np.concatenate([part.values for part in parts], axis=-1)
    weights = np.concatenate(
        [part.shares * mass[:, None] for part, mass in zip(parts, masses, strict=True)], axis=1
    )
    return summaries.of(values, weights)


def _use_shifted_quantiles(inputs: Inputs, samples: Samples, cell: int, found: np.ndarray) -> None:
    """Put the two-period formula of quantile DiD in place of the quantiles and gaps `found` (B, K).

    Only a mixture needs the counterfactual as a distribution, which sorts its quantiles.
    """
    quantiles, measures, _ = inputs.summaries

    def at(levels: Sequence[float]) -> np.ndarray:
        own = inputs.panel.cells[cell]
        return counterfactuals.shifted_quantiles(samples, own, np.array(levels))

    found[:, : len(quantiles)] = at(quantiles)
    for column, measure in enumerate(measures, len(quantiles)):
        if measure.kind == "gap":
            upper, lower = at(measure.levels).T
            found[:, column] = upper - lower
