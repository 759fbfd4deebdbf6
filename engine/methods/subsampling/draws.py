"""The usable draws, as deviations on the scale of the estimate's own error."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.engine.inference.bands import MOST_PIECES, SECONDS_A_DEVIATION
from quantinfer.engine.inference.pooled_fit import PooledFit
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.jobs.protocol import Part, concatenate
from quantinfer.engine.methods.subsampling.inputs import Inputs
from quantinfer.engine.methods.subsampling.intervals import Summary, summarise
from quantinfer.engine.methods.subsampling.nuisance import inference_process, nuisance
from quantinfer.engine.pieces import in_pieces
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.rounding import rounding, without_noise

# Robust spreads make the last step about this much slower than the wild bootstrap's.
_SLOWER = 2


class Resamples(NamedTuple):
    """The estimates and what is kept of their usable draws, scaled to mimic their own error.

    Rounding noise is exactly zero in `process` and `mimicking`.
    """

    estimates: np.ndarray  # (T, p)
    summaries: list[Summary]  # of consecutive quantiles
    identified: np.ndarray  # (B, p)
    process: np.ndarray  # (T, h), the paper's v_n
    mimicking: np.ndarray  # (B, T, h), the scaled v_b - v_n


def build_draws(inputs: Inputs, pooled: PooledFit, parts: Iterable[Part]) -> tuple[Resamples, Part]:
    """Read the parts into summaries of the usable draws, and form the tested process.

    Return too which of all the draws were `verified`, `singular` or `kept`.
    """
    design, fits = inputs.design, pooled.fits
    estimates = without_noise(design, fits.coefficients[:, : design.n_reported])
    resolution = rounding(replace(design, y=design.y - np.median(design.y)), estimates)
    batched = Fits(*(field[None] for field in fits))
    exogenous_fit = None if pooled.exogenous_fit is None else pooled.exogenous_fit.fits
    observed = nuisance(inputs, np.ones((1, design.y.size)), batched, exogenous_fit)
    process = inference_process(inputs, estimates[None], observed)

    noise = np.einsum("thp,tp->th", np.abs(inputs.hypothesis.matrix), resolution)
    if inputs.spec.hypothesis != "no_effect":
        noise = noise + noise.mean(axis=0, keepdims=True)
    scale = inputs.scheme.scale

    def read(span: slice) -> tuple[Summary | None, Part]:
        """Summarise a span of quantiles. The first also keeps what concerns them all."""
        kept_parts = []
        with Spool(inputs.draws, *estimates[span].shape) as deviations:
            for part in parts:
                kept = part["verified"] & part["identified"][:, inputs.tested].all(axis=1)
                moves = part["coefficients"][kept, span] - estimates[None, span]
                deviations.append(scale * _without_noise(moves, resolution[span]))
                kept_parts.append({"identified": part["identified"][kept]})
                if span.start == 0:
                    kept_parts[-1] |= for_tests(part, kept)
            rest = concatenate(kept_parts)
            return summarise(inputs, span, estimates[span], deviations, rest["identified"]), rest

    def for_tests(part: Part, kept: np.ndarray) -> Part:
        """Reduce a part to its draws of the tested process, centred and scaled to mimic
        the null.
        """
        drawn = inference_process(inputs, part["coefficients"][kept], part["nuisance"][kept])
        mimicking = scale * _without_noise(drawn - process, noise)
        marks = {"verified": part["verified"], "singular": part["singular"], "kept": kept}
        return {"mimicking": mimicking} | marks

    seconds = _SLOWER * SECONDS_A_DEVIATION * inputs.draws * estimates.size
    readings = in_pieces(read, len(estimates), seconds, MOST_PIECES)
    summaries, rest = [summary for summary, _ in readings if summary], readings[0][1]
    tested = _without_noise(process, noise)[0]
    return Resamples(estimates, summaries, rest["identified"], tested, rest["mimicking"]), rest


def _without_noise(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Set to zero the values that are no larger than their rounding noise."""
    return np.where(np.abs(values) <= noise[None], 0.0, values)
