"""What methods have to know and say about one quantile regression on all the rows."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits

# A continuous outcome puts one row on the fitted plane for each parameter. This share of the
# rows beyond those is a mass point that matters.
_TIED_SHARE = 0.05
# Two fits of the same vertex differ by less than this share of a coefficient's natural size.
_ROUNDING = 1e-11
# A matrix of this many numbers fits in cache, so a copy of it costs little.
_SMALL = 2**16


def median(values: np.ndarray) -> float:
    """Return `np.median` of finite values, in a fraction of its time."""
    middle = values.size // 2
    parted = np.partition(values, middle)
    return float(
        parted[middle] if values.size % 2 else (parted[:middle].max() + parted[middle]) / 2
    )


def rounding(design: Design, estimates: np.ndarray) -> np.ndarray:
    """Return, for estimates (T, p) of the first p terms, the differences that are only rounding."""
    x, outcomes = design.x[:, : estimates.shape[1]], np.abs(design.y[design.y != 0])
    ranges = _ranges(x)
    typical = median(outcomes) if outcomes.size else 0.0
    return _ROUNDING * (typical / np.where(ranges > 0, ranges, np.abs(x[0])) + np.abs(estimates))


def _ranges(x: np.ndarray) -> np.ndarray:
    # NumPy is slow to reduce over many short rows, so a small matrix is turned over first.
    columns = x.T.copy() if x.size <= _SMALL else x.T
    return np.subtract(columns.max(axis=1), columns.min(axis=1))


def tied(design: Design, residuals: np.ndarray) -> np.ndarray:
    """Return whether, at each quantile, the outcome has a mass point on the fitted plane."""
    extra = (residuals == 0).sum(axis=1) - design.n_parameters
    return extra > max(2, _TIED_SHARE * len(design.y))


def warn_at(code: str, text: str, quantiles: Sequence[float], where: np.ndarray) -> list[Notice]:
    """Return a warning that names the quantiles `where` it holds, if there are any."""
    if not np.count_nonzero(where):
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


def require_verified(quantiles: Sequence[float], fits: Fits) -> None:
    text = "the fit to the data failed its optimality check. Try without extreme rows or weights."
    for notice in warn_at("unverified_fits", text, quantiles, ~fits.verified):
        raise InputError(notice.code, notice.message)
