"""Batched, exact quantile regression. NumPy arrays in and out; see docs/reference/solver.md."""

from quantinfer.engine.solver.batch import host_slowdown, solver_name
from quantinfer.engine.solver.cost import draws_per_chunk, seconds_per_fit
from quantinfer.engine.solver.fitting import (
    batches,
    fit,
    fit_each,
    fit_many,
    fit_spans,
    fit_stacked,
)
from quantinfer.engine.solver.problem import Fits, MultiplierMatrix, PerturbedFits, Problem
from quantinfer.engine.solver.resampler import Resampler
from quantinfer.engine.solver.scaling import median
from quantinfer.engine.solver.scores import rank_scores, residuals
from quantinfer.engine.solver.small import Spans
from quantinfer.engine.solver.stack import Stack, Variants

__all__ = [
    "Fits",
    "MultiplierMatrix",
    "PerturbedFits",
    "Problem",
    "Resampler",
    "Spans",
    "Stack",
    "Variants",
    "batches",
    "draws_per_chunk",
    "fit",
    "fit_each",
    "fit_many",
    "fit_spans",
    "fit_stacked",
    "host_slowdown",
    "median",
    "rank_scores",
    "residuals",
    "seconds_per_fit",
    "solver_name",
]
