"""What methods have to know and say about one quantile regression on all the rows."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.methods.sandwich import n_parameters
from quantinfer.engine.solver import Problem

# A continuous outcome puts one row on the fitted plane for each parameter. This share of the
# rows beyond those is a mass point that matters.
_TIED_SHARE = 0.05
# Two fits of the same vertex differ by less than this share of a coefficient's natural size.
_ROUNDING = 1e-11


def rounding(problem: Problem, estimates: np.ndarray) -> np.ndarray:
    """Return, for estimates (T, p) of the first p terms, the differences that are only rounding."""
    x, outcomes = problem.x[:, : estimates.shape[1]], np.abs(problem.y[problem.y != 0])
    ranges = np.ptp(x, axis=0)
    typical = np.median(outcomes) if outcomes.size else 0.0
    return _ROUNDING * (typical / np.where(ranges > 0, ranges, np.abs(x[0])) + np.abs(estimates))


def tied(problem: Problem, residuals: np.ndarray) -> np.ndarray:
    """Return whether, at each quantile, the outcome has a mass point on the fitted plane."""
    extra = np.count_nonzero(residuals == 0, axis=1) - n_parameters(problem)
    return extra > max(2, _TIED_SHARE * len(problem.y))


def warn_at(code: str, text: str, quantiles: Sequence[float], where: np.ndarray) -> list[Notice]:
    """Return a warning that names the quantiles `where` it holds, if there are any."""
    if not where.any():
        return []
    listed = [f"{quantile:g}" for quantile, hit in zip(quantiles, where, strict=True) if hit]
    place = f"quantile{'s' * (len(listed) > 1)} {', '.join(listed)}"
    return [Notice(code=code, message=f"At {place}, {text}")]


def warn_of_ties(quantiles: Sequence[float], where: np.ndarray) -> list[Notice]:
    text = (
        "many rows lie exactly on the fitted quantile. Standard errors, intervals and tests "
        "assume a continuous outcome, and are unreliable there."
    )
    return warn_at("tied_outcome", text, quantiles, where)
