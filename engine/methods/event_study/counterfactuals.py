"""Each cell's actual and counterfactual distributions in a stack of resamples, with no controls.

Athey and Imbens (2006). Every sample was sorted once, so a resample only changes its weights.
"""

from typing import Literal, NamedTuple

import numpy as np

from quantinfer.engine.methods.event_study.cohorts import Cell, Panel
from quantinfer.engine.stats.quantiles import ON_STEP

SecondRank = Literal["lowest", "next"]


class Weighted(NamedTuple):
    """B distributions: `shares` (B, n), which add to 1, on `values` that are (n,) or (B, n)."""

    values: np.ndarray
    shares: np.ndarray


class Outcomes(NamedTuple):
    """A cell's distribution with the policy, and that without: one, or the two that bound it."""

    actual: Weighted
    counterfactuals: list[Weighted]


class Samples:
    """A panel's samples under each of B weightings. `weights` has a (B, n) array for each."""

    def __init__(self, panel: Panel, y: np.ndarray, weights: list[np.ndarray]) -> None:
        self.values = [y[rows] for rows in panel.samples]
        self.totals = [each.sum(axis=1) for each in weights]
        self.shares = [w / total[:, None] for w, total in zip(weights, self.totals, strict=True)]
        self._functions: dict[int, np.ndarray] = {}
        self._integrals: dict[int, np.ndarray] = {}
        # Added to each draw's distribution function, so that one search serves all the draws.
        self._offsets = 2.0 * np.arange(len(weights[0]))[:, None]
        self._ladders: dict[int, np.ndarray] = {}

    def weighted(self, sample: int) -> Weighted:
        """Return a sample's distributions."""
        return Weighted(self.values[sample], self.shares[sample])

    def function(self, sample: int) -> np.ndarray:
        """Return the share (B, n + 1) of a sample's weight in its lowest 0, 1, ..., n rows."""
        if sample not in self._functions:
            self._functions[sample] = _running_sums(self.shares[sample])
        return self._functions[sample]

    def ranks(self, sample: int, values: np.ndarray, strictly: bool = False) -> np.ndarray:
        """Return the share (B, L) of a sample at or below some values, or `strictly` below."""
        below = self.values[sample].searchsorted(values, "left" if strictly else "right")
        return self.function(sample).take(below, axis=1)

    def quantiles(self, sample: int, levels: np.ndarray) -> np.ndarray:
        """Return a sample's left-continuous quantiles (B, L) at levels (L,) or (B, L).

        That at 0 is the lowest value with any weight.
        """
        return self.values[sample].take(self._rows_at(sample, levels)[1])

    def integrals(self, sample: int, levels: np.ndarray, origin: float) -> np.ndarray:
        """Integrate a sample's quantile function, less `origin`, from 0 to each level (B, L)."""
        values = self.values[sample] - origin
        if sample not in self._integrals:
            self._integrals[sample] = _running_sums(self.shares[sample] * values)
        places, rows = self._rows_at(sample, levels)
        beyond = self.function(sample).take(places) - levels
        return self._integrals[sample].take(places) - beyond * values.take(rows)

    def _rows_at(self, sample: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the first row at which the distribution function reaches each level.

        Return its place in the flattened `function`, and its position in the sample.
        """
        function = self.function(sample)
        if sample not in self._ladders:
            self._ladders[sample] = (function + self._offsets).ravel()
        wanted = np.maximum(levels - ON_STEP, ON_STEP) + self._offsets
        places = self._ladders[sample].searchsorted(wanted)
        return places, places - (1 + function.shape[1] * np.arange(len(function))[:, None])


def changes_in_changes(samples: Samples, cell: Cell, second: SecondRank | None) -> Outcomes:
    """Map each treated outcome y of the base period to Q₁(F₀(y)).

    F₀ is the controls' distribution function then, and Q₁ their quantile function afterwards. A
    `second` counterfactual may take another rank than F₀(y). A value that controls share has a
    whole range, whose `lowest` gives the other bound: Athey and Imbens (2006), Theorem 4.1. A value
    between two controls' could as well have the rank of the `next` one.
    """
    y, shares = samples.weighted(cell.treated_before)
    ranks = [samples.ranks(cell.control_before, y)]
    if second == "lowest":
        lowest = samples.ranks(cell.control_before, y, strictly=True) + 2 * ON_STEP
        ranks.append(np.minimum(lowest, ranks[0]))
    elif second == "next":
        ranks.append(np.minimum(ranks[0] + 1 / samples.values[cell.control_before].size, 1.0))
    mapped = [Weighted(samples.quantiles(cell.control_after, each), shares) for each in ranks]
    return Outcomes(samples.weighted(cell.treated_after), mapped)


def quantile_did(samples: Samples, cell: Cell, origin: float) -> Outcomes:
    """Add to each treated outcome of the base period the controls' change at its quantile.

    A row takes up a range of quantiles, and gets the mean of Q₁ - Q₀ over it. So the effect on the
    mean is exactly the difference in differences. `origin` is a typical outcome, against rounding.
    """
    y, shares = samples.weighted(cell.treated_before)
    edges = samples.function(cell.treated_before)
    integrals = samples.integrals(cell.control_after, edges, origin)
    integrals -= samples.integrals(cell.control_before, edges, origin)
    changes = np.diff(integrals, axis=1) / np.where(shares > 0, shares, np.inf)
    return Outcomes(samples.weighted(cell.treated_after), [Weighted(y + changes, shares)])


def shifted_quantiles(samples: Samples, cell: Cell, levels: np.ndarray) -> np.ndarray:
    """Return the counterfactual quantiles (B, L) of quantile DiD in one cell, unsorted."""
    before, earlier, later = (
        samples.quantiles(each, levels)
        for each in (cell.treated_before, cell.control_before, cell.control_after)
    )
    return before + (later - earlier)


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Return the sums (B, n + 1) of the first 0, 1, ..., n columns."""
    sums = np.empty((len(values), values.shape[1] + 1))
    sums[:, 0] = 0.0
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums
