"""From the draws of each effect's distributions to its standard errors, intervals and bands."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.inference.randomness import generator
from quantinfer.engine.inference.relative import relative_draws
from quantinfer.engine.inference.student_draws import StudentDraws
from quantinfer.engine.methods.event_study.inputs import Inputs


class Effects(NamedTuple):
    """E effects in K summaries. Each array is (E, K), and NaN where there is no such number.

    `lower` and `upper` are the effects under changes-in-changes' two counterfactuals, or else both
    the estimate. `draws` tests the distance of that range from zero, and widens it at both ends.
    """

    estimates: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    draws: StudentDraws


def effects_of(inputs: Inputs, levels: np.ndarray, drawn: np.ndarray) -> dict[str, Effects]:
    """Set up inference on each term, from summaries `levels` (E, 1 + S, K) and their draws.

    A counterfactual that has no draws of its own moves as the first does.
    """
    values, moves = levels[:, :1] - levels[:, 1:], drawn - levels[:, : drawn.shape[2]]
    deviations = moves[:, :, :1] - moves[:, :, 1:]
    found = {inputs.term: _effects(inputs, values, deviations, _summary_units(inputs))}
    if inputs.spec.relative:
        ratios = relative_draws(values, deviations, levels[:, 1:], moves[:, :, 1:])
        found[f"{inputs.term} / control"] = _effects(inputs, *ratios, np.ones(levels.shape[2]))
    return found


def _effects(
    inputs: Inputs, values: np.ndarray, deviations: np.ndarray, units: np.ndarray
) -> Effects:
    """Do so for effects `values` (E, S, K) with `deviations` (B, E, S, K), for S bounds.

    `units` (K,) is the scale of each summary, beside which rounding error is judged.
    """
    spec, (shown, df) = inputs.spec, inputs.precision
    assert spec.seed is not None
    resolution = units * inputs.resolution / np.ptp(inputs.design.y)
    values = np.where(np.abs(values) <= resolution, 0.0, values)
    deviations = np.where(np.abs(deviations) <= resolution, 0.0, deviations)
    # Of two bounds, the one that varies more stands for both.
    noisier = deviations.std(axis=0).argmax(axis=1)[None, :, None]
    deviations = np.take_along_axis(deviations, noisier, axis=2)[:, :, 0]
    deviations /= np.sqrt(np.where(inputs.precision.has_intervals, shown, np.nan))[:, None]

    lower, upper = values.min(axis=1), values.max(axis=1)
    rng = generator(spec.seed, "normal draws")
    least = units * _step(inputs) / np.sqrt(len(deviations))
    nearest = np.clip(0.0, lower, upper)
    draws = StudentDraws(nearest, deviations, df[:, None], rng, spec.alpha, least)
    return Effects(values[:, 0], lower, upper, draws)


def _summary_units(inputs: Inputs) -> np.ndarray:
    """Return the scale (K,) of each summary: the outcome's range, its square, or 1."""
    powers = [1] * len(inputs.summaries.quantiles)
    powers += [{"variance": 2, "gini": 0}.get(each.kind, 1) for each in inputs.summaries.measures]
    return np.ptp(inputs.design.y) ** np.array(powers)


def _step(inputs: Inputs) -> float:
    """Return the mean gap between the outcome's values, as a share of its range."""
    return 1 / (np.unique(inputs.design.y).size - 1)
