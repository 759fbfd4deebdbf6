"""What a design offers to a test of one fit on all its rows, known before anything is fitted."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.rules import ties_matter
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.stats.partialling import Partialled, effect_sets

# A row stands out if its share of a variance is this many times the share-weighted mean share.
_STANDS_OUT = 1.5


class Diagnosis:
    """What a design offers to a test: its effective size, fixed effects, ties and gaps.

    Effective counts are those of the tested term that has the fewest. Each measure is taken when it
    is first read, since a method reads only some and a study diagnoses every replication.
    """

    def __init__(self, design: Design, tested: Sequence[int], quantiles: Sequence[float]) -> None:
        self._design, self._quantiles = design, quantiles
        self._partialled = partialled = Partialled(design, *effect_sets(design, tested))
        self._directions = partialled.along(np.equal.outer(tested, partialled.columns))
        # The share beyond the outermost quantile.
        self.tail = min(min(quantiles), 1 - max(quantiles))
        # In the typical level of the finest fixed effect, however it is spelt; infinite with none.
        self.rows_per_effect = np.inf
        self.nested = False  # every level of that effect lies within one cluster
        if partialled.sets:
            finest = max(partialled.sets, key=np.max)
            self.rows_per_effect = design.y.size / (int(finest.max()) + 1)
            self.nested = any(is_nested(finest, each.codes) for each in design.dimensions)

    @cached_property
    def effective_rows(self) -> float:
        """The effective number of rows."""
        return float(self._partialled.effective(self._directions, rows=True).min())

    @cached_property
    def effective_clusters(self) -> float:
        """The effective number of clusters, or of rows if there are no clusters."""
        if self._design.clusters is None:
            return self.effective_rows
        ways = self._partialled.by_each(self._design)
        return min(float(way.effective(self._directions).min()) for way in ways)

    @cached_property
    def tied(self) -> bool:
        """Whether the outcome's commonest value has enough rows to matter at a quantile."""
        return _tied(self._design.y, self.tail)

    @cached_property
    def gap(self) -> bool:
        """Whether the errors are much sparser at a quantile than around it, as between modes."""
        return _gap(self._residuals, np.array(self._quantiles))

    @cached_property
    def flattened(self) -> bool:
        """Whether small fixed effects may bias a tested curve by a harmful amount."""
        return self._small_effects and _flattened(
            self, self._partialled, self._directions, self._residuals
        )

    @cached_property
    def displaced(self) -> bool:
        """Whether they bias the one tested quantile, as a term plainly changes the spread."""
        if not self._small_effects or len(self._quantiles) > 1:
            return False
        return _displaced(self.tail, self._partialled, self._directions, self._residuals)

    @cached_property
    def heaviest(self) -> tuple[int, ...]:
        """The clusters, or rows, that weigh most, if a few weigh far more than the rest."""
        design = self._design
        units = design.n_clusters or design.y.size
        even = min(rules.UNEVEN_SHARE * units, rules.UNEVEN_CLUSTERS)
        if design.two_way or self.effective_clusters >= even:
            return ()
        parts = self._partialled.variance_parts(self._directions, rows=design.clusters is None)
        shares = parts / parts.sum(axis=1, keepdims=True)
        # Rounded, so that equal shares keep the rows' canonical order whatever the units.
        order = np.argsort(-shares.max(axis=0).round(9), kind="stable")
        return tuple(order[: rules.CLUSTERS_LEFT_OUT].tolist())

    @cached_property
    def linked(self) -> str | None:
        """How the weight of the `heaviest` is linked to their errors, in words."""
        if not self.heaviest:
            return None
        return _link(self._design, self._directions * self._partialled.weights, self._residuals)

    @property
    def skews_draws(self) -> bool:
        """Whether so little lies in a tail that resampled estimates are noticeably skewed."""
        few = self.effective_rows * self.tail < rules.TAIL_ROWS_FOR_SKEWED_DRAWS
        return few or bool(self.heaviest)

    def assuming(self, **measures: object) -> Self:
        """Return a copy in which some measures have the given values."""
        other = copy(self)
        vars(other).update(measures)
        return other

    @property
    def _small_effects(self) -> bool:
        return self.rows_per_effect * self.tail < rules.TAIL_ROWS_IN_FIXED_EFFECT

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self._partialled.residuals(self._design.y)


def diagnose(design: Design, tested: Sequence[int], quantiles: Sequence[float]) -> Diagnosis:
    """Measure a design for a test of the `tested` columns at these quantiles, before any fit."""
    return Diagnosis(design, tested, quantiles)


def _flattened(
    found: Diagnosis, partialled: Partialled, directions: np.ndarray, residuals: np.ndarray
) -> bool:
    """Return whether small fixed effects may bias a tested term's outer quantiles.

    The bias is in proportion to the term's effect on the spread. Where an effect has no row beyond
    the quantile at all, that is not measured well enough to rely on.
    """
    if found.rows_per_effect * found.tail < 1:
        return True
    weighted = directions * partialled.weights
    noise = np.linalg.norm(partialled.sums(weighted * residuals), axis=1)
    bias = rules.FLATTENING * -ndtri(found.tail) / (found.rows_per_effect - 1)
    return bool(np.any(bias * np.abs(weighted @ np.abs(residuals)) > rules.PANEL_BIAS * noise))


def _displaced(
    tail: float, partialled: Partialled, directions: np.ndarray, residuals: np.ndarray
) -> bool:
    """Return whether small fixed effects bias a tested term's estimate at a single quantile.

    They do if the term changes the spread, by Glejser's test, unless the quantile is the median of
    symmetric errors. A term can do that and have no effect at the quantile, so even the test of a
    zero effect there fails. At several quantiles, that hypothesis would be false.
    """
    # The sign test, of residuals whose mean is zero.
    skewed = abs(np.sign(residuals).sum()) > rules.UNEVEN_SIGNS * np.sqrt(residuals.size)
    if tail == 0.5 and not skewed:
        return False
    weighted, sizes = directions * partialled.weights, np.abs(residuals)
    noise = np.linalg.norm(partialled.sums(weighted * partialled.residuals(sizes)), axis=1)
    return bool(np.any(np.abs(weighted @ sizes) > rules.DISTINCT_SPREADS * noise))


def _link(design: Design, directions: np.ndarray, residuals: np.ndarray) -> str | None:
    """Say how the clusters, or rows, that weigh most also have unusual errors, if they do."""
    if (codes := design.cluster_codes) is None:
        outlier = deciding_rows(directions, residuals).any()
        return "one row with much leverage lies far from the fit" if outlier else None
    sizes = np.bincount(codes)
    levels = np.bincount(codes, np.sign(residuals - np.median(residuals))) / sizes
    if not (np.ptp(sizes) and np.ptp(levels)):
        return None
    correlation = np.corrcoef(np.log(sizes), levels)[0, 1]
    if abs(correlation) * np.sqrt(sizes.size) <= rules.INFORMATIVE_SIZES:
        return None
    return f"large clusters have {'higher' if correlation > 0 else 'lower'} outcomes"


def deciding_rows(directions: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Mark the rows with much leverage that move a least squares slope more than all the rest.

    `directions` (k, n) are the rows' weights in the slopes. The rows of a small arm all have much
    leverage, and an outlier among them moves no quantile, so a row must stand out in that too.
    """
    squares = directions**2
    scores, total = squares * residuals**2, squares.sum(axis=1, keepdims=True)
    typical = np.sum(squares**2, axis=1, keepdims=True) / np.where(total > 0, total, 1.0)
    heavy = squares > np.maximum(rules.HIGH_LEVERAGE * total, _STANDS_OUT * typical)
    return np.asarray((heavy & (2 * scores > scores.sum(axis=1, keepdims=True))).any(axis=0))


def _tied(y: np.ndarray, tail: float) -> bool:
    """Return whether the outcome's commonest value has enough rows to matter at the outermost
    quantile.
    """
    ordered = np.sort(y)
    runs = np.diff(np.flatnonzero(ordered[1:] != ordered[:-1]), prepend=-1, append=y.size - 1)
    return bool(ties_matter(int(runs.max()) - 1, y.size, tail))


def _gap(residuals: np.ndarray, quantiles: np.ndarray) -> bool:
    """Return whether the residuals are much sparser at some quantile than around it."""
    ordered, n = np.sort(residuals), residuals.size
    steps = np.sqrt(quantiles * (1 - quantiles) * n)[:, None] * np.array([-6, -2, 2, 6])
    ranks = np.clip(n * quantiles[:, None] + steps, 0, n - 1).astype(np.intp)
    (near, wide), (inner, outer) = (
        (each[:, 2] - each[:, 1], each[:, 3] - each[:, 0]) for each in (ordered[ranks], ranks)
    )
    return bool(
        np.any((near * outer > rules.GAP_STEEPNESS * wide * inner) & (inner >= rules.GAP_ROWS))
    )
