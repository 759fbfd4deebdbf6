"""What a design offers to a test of one fit on all its rows, known before anything is fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.rules import ties_matter
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.stats.partialling import Partialled, effect_sets

# A row stands out if its share of a variance is this many times the share-weighted mean share.
_STANDS_OUT = 1.5


class Diagnosis(NamedTuple):
    """What a design offers to a test: its effective size, fixed effects, ties and gaps.

    Effective counts are those of the tested term that has the fewest.
    """

    effective_clusters: float  # of rows, if there are no clusters
    effective_rows: float
    tail: float  # the share beyond the outermost quantile
    # In the typical level of the finest fixed effect, however it is spelt; infinite with none.
    rows_per_effect: float
    nested: bool  # every level of that effect lies within one cluster
    tied: bool
    gap: bool  # the errors are much sparser at a quantile than around it, as between two modes
    # The clusters, or rows, that weigh most, if a few weigh far more than the rest.
    heaviest: tuple[int, ...] = ()
    linked: str | None = None  # how the weight of those is linked to their errors, in words
    flattened: bool = False  # small fixed effects may bias a tested curve by a harmful amount
    # They bias the one quantile that is tested, since a tested term plainly changes the spread.
    displaced: bool = False

    @property
    def skews_draws(self) -> bool:
        """Whether so little lies in a tail that resampled estimates are noticeably skewed."""
        few = self.effective_rows * self.tail < rules.TAIL_ROWS_FOR_SKEWED_DRAWS
        return few or bool(self.heaviest)


def diagnose(design: Design, tested: Sequence[int], quantiles: Sequence[float]) -> Diagnosis:
    """Measure a design for a test of the `tested` columns at these quantiles, before any fit."""
    partialled = Partialled(design, *effect_sets(design, tested))
    directions = partialled.along(np.equal.outer(tested, partialled.columns))
    rows = clusters = float(partialled.effective(directions, rows=True).min())
    if design.clusters is not None:
        clusters = min(float(way.effective(directions).min()) for way in partialled.by_each(design))
    rows_per_effect, nested = np.inf, False
    if partialled.sets:
        finest = max(partialled.sets, key=np.max)
        rows_per_effect = design.y.size / (int(finest.max()) + 1)
        nested = any(is_nested(finest, each.codes) for each in design.dimensions)
    tail = min(min(quantiles), 1 - max(quantiles))
    residuals = partialled.residuals(design.y)
    gap = _gap(residuals, np.array(quantiles))
    found = Diagnosis(clusters, rows, tail, rows_per_effect, nested, _tied(design.y, tail), gap)
    if rows_per_effect * tail < rules.TAIL_ROWS_IN_FIXED_EFFECT:
        found = found._replace(
            flattened=_flattened(found, partialled, directions, residuals),
            displaced=len(quantiles) == 1 and _displaced(tail, partialled, directions, residuals),
        )
    units = design.n_clusters or design.y.size
    if design.two_way or clusters >= min(rules.UNEVEN_SHARE * units, rules.UNEVEN_CLUSTERS):
        return found
    parts = partialled.variance_parts(directions, rows=design.clusters is None)
    shares = parts / parts.sum(axis=1, keepdims=True)
    # Rounded, so that equal shares keep the rows' canonical order whatever the units.
    order = np.argsort(-shares.max(axis=0).round(9), kind="stable")
    return found._replace(
        heaviest=tuple(order[: rules.CLUSTERS_LEFT_OUT].tolist()),
        linked=_link(design, directions * partialled.weights, residuals),
    )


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
