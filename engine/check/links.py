"""The links between a design and its errors, which errors drawn afresh would cut."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.check import margins
from quantinfer.engine.check.layout import NullModel
from quantinfer.engine.check.regression import MeanRegression
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.diagnosis import deciding_rows
from quantinfer.engine.formula.dimensions import is_nested

# A column of which the model leaves less than this is absorbed by it.
_ABSORBED = 1e-6
# Clusters' sizes explain at most this share of the scores' variance.
_MOST_EXPLAINED = 0.9
# No row's spread is less than this share of the mean spread.
_LEAST_SPREAD = 0.1


class Links(NamedTuple):
    """A drawn normal score is `means` + `spreads` × a fresh one, row by row."""

    means: np.ndarray
    spreads: np.ndarray

    def applied(self, scores: np.ndarray) -> np.ndarray:
        return self.means + self.spreads * scores

    def removed(self, scores: np.ndarray) -> np.ndarray:
        """Return what is fresh in observed scores. A row that keeps its score has nothing."""
        return (scores - self.means) / np.where(self.spreads > 0, self.spreads, 1.0)


def fit_links(
    layout: NullModel,
    regression: MeanRegression,
    clusters: np.ndarray | None,
    errors: np.ndarray,
    scores: np.ndarray,
) -> Links | None:
    """Find how the `errors`' normal `scores` depend on clusters' sizes or rows' leverage, if so.

    A cluster keeps the part of its shock that its size predicts. With no clusters, an outlier with
    much leverage on a tested term keeps its error.
    """
    if clusters is not None:
        return _of_sizes(regression, clusters, scores)
    kept = deciding_rows(regression.directions()[layout.tested], errors)
    return Links(scores * kept, 1.0 - kept) if kept.any() else None


def _of_sizes(regression: MeanRegression, clusters: np.ndarray, scores: np.ndarray) -> Links | None:
    """Regress the scores on the log of their cluster's size, beside the model's terms."""
    sizes = np.log(np.bincount(clusters))[clusters]
    own = regression.residuals(sizes)
    if own.std() < _ABSORBED:
        return None
    slope = own @ scores / (own @ own)
    left = regression.residuals(scores) - slope * own
    error = np.linalg.norm(np.bincount(clusters, own * left)) / (own @ own)
    # With a handful of clusters, that standard error can be next to nothing.
    if clusters.max() + 1 < rules.MANY_CLUSTERS or abs(slope) <= rules.INFORMATIVE_SIZES * error:
        return None
    means = slope * (sizes - sizes.mean())
    return Links(means, np.full(means.size, np.sqrt(1 - min(means.var(), _MOST_EXPLAINED))))


def spreads_with_trend(
    errors: np.ndarray, layout: NullModel, written: np.ndarray, clusters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's relative spread, with and without what the tested columns add to it.

    It is linear in the fixed effects, such as those of years, and then in the `written` columns.
    """
    effects = layout.x[:, ~written]
    groups = layout.groups
    # The absorbed effects may be the periods, which have no dummies: allow for a trend in them.
    if clusters is not None and groups is not None and not is_nested(groups, clusters):
        effects = np.column_stack([effects, groups])
    trend = np.ones(errors.size)
    if effects.shape[1]:
        trend = margins.linear_spread(errors, effects, np.zeros(effects.shape[1], bool))[0]
    full, null = margins.linear_spread(errors / trend, layout.x[:, written], layout.tested[written])
    added = trend - 1
    return np.maximum(full + added, _LEAST_SPREAD), np.maximum(null + added, _LEAST_SPREAD)
