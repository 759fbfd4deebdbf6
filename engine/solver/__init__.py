"""Batched, exact quantile regression. NumPy arrays in and out; see docs/solver.md."""

from quantinfer.engine.solver.cost import seconds_per_fit
from quantinfer.engine.solver.fitting import fit, fit_many, fit_stacked, residuals
from quantinfer.engine.solver.problem import Fits, PerturbedFits, Problem
from quantinfer.engine.solver.resampler import Resampler

__all__ = [
    "Fits",
    "PerturbedFits",
    "Problem",
    "Resampler",
    "fit",
    "fit_many",
    "fit_stacked",
    "residuals",
    "seconds_per_fit",
]
