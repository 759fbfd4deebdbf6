"""What a design offers to a test of one fit on all its rows, known before anything is fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.rules import ties_matter
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.stats.partialling import Partialled, effect_sets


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
    gap = _gap(partialled.residuals(design.y), np.array(quantiles))
    return Diagnosis(clusters, rows, tail, rows_per_effect, nested, _tied(design.y, tail), gap)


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
