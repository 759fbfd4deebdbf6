"""The usable draws, as deviations on the scale of the estimate's own error."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.pooled_fit import PooledFit
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.jobs.protocol import Part, concatenate
from quantinfer.engine.methods.subsampling.inputs import Inputs
from quantinfer.engine.methods.subsampling.nuisance import inference_process, nuisance
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.rounding import rounding


class Resamples(NamedTuple):
    """The estimates and their usable draws, scaled to mimic the estimates' own error.

    Rounding noise is exactly zero in `deviations`, `process` and `mimicking`.
    """

    estimates: np.ndarray  # (T, p)
    deviations: Spool  # (B, T, p)
    identified: np.ndarray  # (B, p)
    process: np.ndarray  # (T, h), the paper's v_n
    mimicking: np.ndarray  # (B, T, h), the scaled v_b - v_n


def build_draws(
    inputs: Inputs, pooled: PooledFit, parts: Iterable[Part], deviations: Spool
) -> tuple[Resamples, Part]:
    """Read the parts, write the usable draws' scaled deviations to `deviations`, and form the
    tested process.

    Return too which of all the draws were `verified` or `singular`.
    """
    design, fits = inputs.design, pooled.fits
    estimates = fits.coefficients[:, : design.n_reported]
    resolution = rounding(replace(design, y=design.y - np.median(design.y)), estimates)
    batched = Fits(*(field[None] for field in fits))
    exogenous_fit = None if pooled.exogenous_fit is None else pooled.exogenous_fit.fits
    observed = nuisance(inputs, np.ones((1, design.y.size)), batched, exogenous_fit)
    process = inference_process(inputs, estimates[None], observed)

    noise = np.einsum("thp,tp->th", np.abs(inputs.hypothesis.matrix), resolution)
    if inputs.spec.hypothesis != "no_effect":
        noise = noise + noise.mean(axis=0, keepdims=True)
    scale = inputs.scheme.scale

    def spooled(part: Part) -> Part:
        kept = part["verified"] & part["identified"][:, inputs.tested].all(axis=1)
        coefficients = part["coefficients"][kept]
        deviations.append(scale * _without_noise(coefficients - estimates[None], resolution))
        mimicking = inference_process(inputs, coefficients, part["nuisance"][kept]) - process
        return {
            "identified": part["identified"][kept],
            "mimicking": scale * _without_noise(mimicking, noise),
            "verified": part["verified"],
            "singular": part["singular"],
        }

    rest = concatenate(map(spooled, parts))
    identified, mimicking = rest.pop("identified"), rest.pop("mimicking")
    return Resamples(
        estimates, deviations, identified, _without_noise(process, noise)[0], mimicking
    ), rest


def varies(deviations: np.ndarray) -> np.ndarray:
    """Return whether draws, along the first axis, have a variance that can be divided by."""
    return np.count_nonzero(deviations, axis=0) > rules.MOVING_SHARE * len(deviations)


def _without_noise(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Set to zero the values that are no larger than their rounding noise."""
    return np.where(np.abs(values) <= noise[None], 0.0, values)
