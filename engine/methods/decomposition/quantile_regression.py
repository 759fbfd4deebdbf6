"""The counterfactual by quantile regression: Chernozhukov, Fernández-Val and Melly (2013).

Each group is fitted at R quantiles (k - 0.5) / R. Group j's conditional distribution over group m's
covariates is that of all R fitted values of j's fits, at all of m's rows.
"""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.inference.measures import Summaries
from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.solver import Fits, Problem, Resampler, seconds_per_fit
from quantinfer.engine.stats.quantiles import ON_STEP

# Fitted values are made about this many at a time, so that they stay in cache.
_PIECE = 2**15
# So few values are sorted whole, and as many serve to place the bins for more.
_FEW = 2**12
_BINS = 2**12


class QuantileRegressions:
    """Refits both groups' quantile regressions under other weights, from the full sample's fits."""

    def __init__(self, reference: Group, other: Group, regressions: int, wanted: Summaries) -> None:
        self._groups, self._wanted = (reference, other), wanted
        grid = (np.arange(regressions) + 0.5) / regressions
        self._resamplers = [
            Resampler(Problem(group.x[group.cells], group.y, group.weights), grid)
            for group in self._groups
        ]
        if not all(each.fits.verified.all() for each in self._resamplers):
            message = "A fit failed its optimality check. Try without extreme rows or weights."
            raise InputError("unverified_fits", message)

    def summaries(self, reference: np.ndarray, other: np.ndarray) -> np.ndarray:
        """See `Counterfactuals`."""
        first, second = self._groups
        own, others = self._fits(0, reference), self._fits(1, other)
        masses = first.masses(reference), second.masses(other)
        each = (
            (own, first.x, masses[0]),
            (own, second.x, masses[1]),
            (others, second.x, masses[1]),
        )
        curves = np.full((len(reference), self._wanted.size, 3), np.nan)
        for k in np.flatnonzero((own.verified & others.verified).all(axis=1)):
            for j, (fits, x, weights) in enumerate(each):
                curves[k, :, j] = pooled(fits.coefficients[k], x, weights[k], self._wanted)
        return curves

    def seconds(self) -> float:
        """See `Counterfactuals`."""
        first, second = self._groups
        fits = sum(2 * seconds_per_fit(each.y.size, each.x.shape[1]) for each in self._groups)
        sorts = any(measure.kind == "gini" for measure in self._wanted.measures)
        pooling = (len(first.x) + 2 * len(second.x)) * (6e-8 if sorts else 1e-8)
        return 3e-4 + self._resamplers[0].quantiles.size * (fits + pooling)

    def _fits(self, which: int, weights: np.ndarray) -> Fits:
        """Return one group's fits (K, R) under weights (K, n)."""
        resampler, own = self._resamplers[which], self._groups[which].weights
        if len(weights) == 1 and np.array_equal(weights[0], own):
            return Fits(*(field[None] for field in resampler.fits))
        return resampler.reweighted(weights / own)


def pooled(
    coefficients: np.ndarray, x: np.ndarray, masses: np.ndarray, wanted: Summaries
) -> np.ndarray:
    """Summarise the fitted values of R fits (R, p) at U rows (U, p), which have weights `masses`.

    Sorting all R U values would cost more than the fits, and only the Gini coefficient needs it.
    """
    count = len(coefficients)
    if count * len(x) <= _FEW or any(measure.kind == "gini" for measure in wanted.measures):
        return wanted.of((x @ coefficients.T).ravel(), masses.repeat(count)[None])[0]
    values, shares = x @ coefficients.T, masses / masses.sum()
    levels = wanted.levels
    quantiles = dict(zip(levels, _selected(values, shares, np.array(levels)), strict=True))
    found = [quantiles[level] for level in wanted.quantiles]
    mean = shares @ x @ coefficients.mean(axis=0)
    for measure in wanted.measures:
        if measure.kind == "gap":
            found.append(quantiles[measure.levels[0]] - quantiles[measure.levels[1]])
        elif measure.kind == "mean":
            found.append(mean)
        else:
            centred = values - mean
            found.append(shares @ np.vecdot(centred, centred) / count)
    return np.array(found)


def _selected(values: np.ndarray, shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the exact quantiles of (U, R) values, whose rows have `shares` of the weight.

    A weighted histogram finds the bin of each quantile, and only those bins are sorted.
    """
    count, flat = values.shape[1], values.ravel()
    # The stride is odd, and so passes through the fits as well as the rows.
    sample = np.sort(flat[:: (flat.size // _FEW) | 1])
    low, high = sample[sample.size // 200], sample[-1 - sample.size // 200]
    scale = _BINS / (high - low) if high > low else 0.0
    bins, masses = np.empty(values.shape, np.int16), np.zeros(_BINS)
    step = max(1, _PIECE // count)
    for first in range(0, len(values), step):
        rows = slice(first, first + step)
        scaled = values[rows] - low
        scaled *= scale
        bins[rows] = own = scaled.clip(0, _BINS - 1, out=scaled).astype(np.intp)
        masses += np.bincount(own.ravel(), shares[rows].repeat(count), _BINS)
    cumulative = masses.cumsum()
    targets = cumulative[-1] * (levels - ON_STEP)
    places = cumulative.searchsorted(targets)
    chosen = np.zeros(_BINS, bool)
    chosen[places] = True
    members = np.flatnonzero(chosen.take(bins))
    members = members[np.argsort(flat[members])]
    passed_over = np.where(chosen, 0.0, masses).cumsum()[places]
    ranks = shares[members // count].cumsum().searchsorted(targets - passed_over)
    # Rounding must not carry a quantile out of its bin.
    own = bins.ravel()[members]
    ranks = ranks.clip(own.searchsorted(places), own.searchsorted(places, "right") - 1)
    return flat[members[ranks]]
