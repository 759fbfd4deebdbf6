"""Event studies of quantile effects: Athey and Imbens (2006), Callaway and Sant'Anna (2021).

Each cohort's counterfactual in each period comes from its controls' change. The cells' actual and
counterfactual distributions are mixed, and only then are quantiles taken. A unit of work is a draw,
which repeats all that on a resample of the clusters.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work, concatenate
from quantinfer.engine.methods.event_study import effects
from quantinfer.engine.methods.event_study.inputs import Inputs, build
from quantinfer.engine.methods.event_study.memory import draws_per_block, footprint, values_per_draw
from quantinfer.engine.methods.event_study.report import report
from quantinfer.engine.solver import Problem, Resampler, seconds_per_fit

# For each value that a draw sums, searches or sorts; and for each of its mixtures.
_VALUE_SECONDS, _MIXTURE_SECONDS = 2e-8, 4e-6


class Prepared(NamedTuple):
    """The samples' quantile regressions, if there are controls, and the estimated `levels`."""

    inputs: Inputs
    resamplers: dict[int, Resampler]
    levels: np.ndarray


def prepare(inputs: Inputs) -> Prepared:
    """Fit the regressions, and summarise each effect's actual and counterfactual distributions."""
    resamplers = _fit(inputs) if inputs.controls else {}
    return Prepared(inputs, resamplers, effects.observed_levels(inputs, resamplers))


def work(prepared: Prepared) -> Work:
    """Count the draws, and how many take about a second."""
    inputs = prepared.inputs
    seconds = _VALUE_SECONDS * values_per_draw(inputs)
    seconds += _MIXTURE_SECONDS * prepared.levels[..., 0].size
    for sample in prepared.resamplers:
        size = inputs.panel.samples[sample].size, inputs.x.shape[1]
        seconds += inputs.spec.regressions * seconds_per_fit(*size, warm=False)
    return Work(inputs.spec.draws, max(1, int(1 / seconds)))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Repeat the estimates on resamples `start` to `stop`, a block at a time."""
    inputs, step = prepared.inputs, draws_per_block(prepared.inputs)
    assert inputs.spec.seed is not None
    parts = []
    for first in range(start, stop, step):
        factors = inputs.scheme.drawn(inputs.spec.seed, first, min(first + step, stop))
        levels, verified = effects.resampled_levels(inputs, prepared.resamplers, factors)
        parts.append({"levels": levels, "verified": verified})
    return concatenate(parts)


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Turn the draws into intervals, bands and tests, and report them."""
    draws = concatenate(parts)
    return report(prepared.inputs, prepared.levels, draws["levels"][draws["verified"]])


METHOD = Method(build, footprint, prepare, work, chunk, finish)


def _fit(inputs: Inputs) -> dict[int, Resampler]:
    """Fit each sample that needs it at the quantiles (k - 0.5) / J."""
    design, samples = inputs.design, inputs.fitted_samples
    problems = []
    for sample in samples:
        rows = inputs.panel.samples[sample]
        weights = None if design.weights is None else design.weights[rows]
        problems.append(Problem(inputs.x[rows], design.y[rows], weights))
    grid = (np.arange(inputs.spec.regressions) + 0.5) / inputs.spec.regressions
    resamplers = Resampler.many(problems, grid, [None] * len(problems))
    if not all(each.fits.verified.all() for each in resamplers):
        message = (
            "A quantile regression on the controls failed its optimality check. Remove controls "
            "that are nearly collinear, or rescale extreme values."
        )
        raise InputError("unverified_fits", message, "formula")
    return dict(zip(samples, resamplers, strict=True))
