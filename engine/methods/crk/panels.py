"""From rows of units and periods to the panel of quantile difference in differences."""

import re

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.diagnostics.arms import tail_share
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.estimators.by_cluster.panel_differences import Panel
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.few_clusters.cluster_subsets import listed
from quantinfer.engine.methods.crk.model import is_skewed
from quantinfer.engine.stats.groups import cluster_starts

# Labels whose canonical order is their order in time: numbers and ISO dates.
_CHRONOLOGICAL = re.compile(r"-?\d+(\.\d+)?|\d{4}-\d\d(-\d\d.*)?")


def build_panel(spec: CrkSpec, design: Design, subsets: np.ndarray) -> tuple[Panel, list[Notice]]:
    """Arrange the outcomes by unit and period, keeping the units that are seen in all three
    periods.

    A unit id may recur in other clusters.
    """
    codes, names = cluster_labels(design)
    units, times = design.labels["unit"], design.labels["time"]
    periods = _periods(spec, times.names)
    position = np.full(len(times.names), -1)
    position[periods] = range(3)
    rows = np.flatnonzero(position[times.codes] >= 0)
    keys = codes[rows].astype(np.int64) * len(units.names) + units.codes[rows]
    keys, owners = np.unique(keys, return_inverse=True)
    clusters, ids = np.divmod(keys, len(units.names))

    def some(chosen: np.ndarray) -> str:
        """Name some units, with their clusters, for a message."""
        return listed(f"{units.names[ids[k]]} (cluster {names[clusters[k]]})" for k in chosen)

    cells = 3 * owners + position[times.codes[rows]]
    seen = np.bincount(cells, minlength=3 * keys.size).reshape(-1, 3)
    if (seen > 1).any():
        message = (
            f"Some units have several rows in one period: "
            f"{some(np.flatnonzero((seen > 1).any(axis=1)))}. Keep one row per unit and period."
        )
        raise InputError("duplicate_periods", message, "unit")
    complete = seen.all(axis=1)
    shown = listed(times.names[period] for period in periods)
    if not complete.any():
        message = (
            f"No unit is seen in all of {shown}. Quantile difference in differences follows the "
            "same units over time; for repeated cross-sections, use placebo with `post`."
        )
        raise InputError("unbalanced_panel", message, "unit")
    notices = []
    if not complete.all():
        message = (
            f"{np.count_nonzero(~complete):,} of {complete.size:,} units are not seen in all of "
            f"{shown} and were left out: {some(np.flatnonzero(~complete))}."
        )
        notices.append(Notice(code="unbalanced_panel", message=message))

    grid = np.zeros(seen.shape, np.intp)
    grid.flat[cells] = rows
    grid = grid[complete]
    weights = None if design.weights is None else design.weights[grid]
    if weights is not None and (varying := (weights != weights[:, :1]).any(axis=1)).any():
        message = (
            f"The weights change over time for {some(np.flatnonzero(complete)[varying])}. "
            "Give each unit one weight."
        )
        raise InputError("invalid_weights", message, "weights")
    starts = cluster_starts(clusters[complete], len(names))
    return Panel(
        design.y[grid], None if weights is None else weights[:, 0], starts, subsets
    ), notices


def skew_notices(panel: Panel, quantiles: list[float]) -> list[Notice]:
    """Warn if a skewed outcome and few units would bias every pair's outer quantiles alike.

    The estimator adds two samples' quantiles, and no balancing removes the bias of that.
    """
    units = np.diff(panel.starts)
    n_signs = min(np.unique(side).size for side in panel.subsets.T)
    if np.median(units[panel.subsets[:, 0]]) * tail_share(quantiles) >= n_signs:
        return []
    cells = 3 * np.arange(units.size).repeat(units)[:, None] + np.arange(3)
    message = (
        "The outcome is skewed and the clusters have few units, so the estimates at the outer "
        "quantiles are biased alike, which the test can read as an effect. Use quantiles nearer "
        "the median, take the outcome's logarithm, or use placebo with `post`."
    )
    skewed = is_skewed(panel.outcomes.ravel(), cells.ravel())
    return [Notice(code="small_clusters", message=message)] if skewed else []


def _periods(spec: CrkSpec, names: list[str]) -> list[int]:
    """Return the positions of the three periods among `names`: two before treatment, then one
    after.
    """
    ordered = all(_CHRONOLOGICAL.fullmatch(name) for name in names)
    if spec.periods is None:
        if len(names) == 3 and ordered:
            return [0, 1, 2]
        message = (
            f"The column {spec.time} has the periods {listed(names)}. The estimator needs three: "
            "list in `periods` two before treatment and then one after."
        )
        raise InputError("invalid_periods", message, "periods")
    texts = [str(period).removesuffix(".0") for period in spec.periods]
    if absent := [text for text in texts if text not in names]:
        message = f"The column {spec.time} has no period {listed(absent)}, only {listed(names)}."
        raise InputError("invalid_periods", message, "periods")
    periods = [names.index(text) for text in texts]
    if len(set(periods)) < 3 or (ordered and periods != sorted(periods)):
        message = "List three different periods, in order: two before treatment, then one after."
        raise InputError("invalid_periods", message, "periods")
    return periods
