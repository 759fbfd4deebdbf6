"""Exact order statistics of series that are too long to hold and arrive in blocks.

As in the selection algorithm of Floyd and Rivest, a sample brackets the order statistic. Each
block then keeps the few values inside the bracket and only counts the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.jobs.protocol import Part


class Bracket(NamedTuple):
    """Bounds for each series. A value within `slack` of a bound is counted as that bound."""

    low: np.ndarray
    high: np.ndarray
    slack: float


def bracket(sample: np.ndarray, low_share: float, high_share: float, slack: float) -> Bracket:
    """Bracket each row of `sample` by its quantiles at two shares. A share past either end leaves
    it open.
    """
    size = sample.shape[1]

    def bound(share: float) -> np.ndarray:
        """Return each row's order statistic at a share, or an infinity past either end."""
        rank = int(np.floor(share * size))
        if not 0 <= rank < size:
            return np.full(len(sample), np.inf if rank > 0 else -np.inf)
        return np.array([np.partition(row, rank)[rank] for row in sample])

    return Bracket(bound(low_share), bound(high_share), slack)


def sift(block: np.ndarray, rank: int, bounds: Bracket | None) -> Part:
    """Keep the values of each series, a row of `block`, that may be its order statistic; count the
    rest.

    The columns of `counts` are the values under the bracket, at its foot and at its top.
    """
    n_series, length = block.shape
    counts = np.zeros((n_series, 3), np.int64)
    narrow = np.min_scalar_type(n_series)  # Small, and sorted in linear time.
    if bounds is None:
        kept = np.partition(block, rank, axis=1)[:, : rank + 1] if rank < length else block
        series = np.arange(n_series, dtype=narrow).repeat(kept.shape[1])
        return {"counts": counts, "series": series, "values": kept.ravel()}
    positions = np.flatnonzero(block <= (bounds.high + bounds.slack)[:, None])
    values, series = block.ravel()[positions], (positions // length).astype(narrow)
    low, high = bounds.low[series], bounds.high[series]
    under = values < low - bounds.slack
    past_foot = values > low + bounds.slack
    inside = past_foot & (values < high - bounds.slack)
    for column, chosen in enumerate((under, ~under & ~past_foot, past_foot & ~inside)):
        counts[:, column] = np.bincount(series[chosen], minlength=n_series)
    return {"counts": counts, "series": series[inside], "values": values[inside]}


def merge(parts: Sequence[Part]) -> Part:
    """Combine what `sift` left of several blocks. Further arrays are counts, and are added."""
    if len(parts) == 1:
        return parts[0]
    return {
        name: np.concatenate([part[name] for part in parts])
        if name in ("series", "values")
        else np.sum([part[name] for part in parts], axis=0)
        for name in parts[0]
    }


def select(part: Part, rank: int, bounds: Bracket | None) -> np.ndarray | None:
    """Return each series' value with `rank` values below it, or None if a bracket missed it."""
    found = np.empty(len(part["counts"]))
    grouped = part["values"][part["series"].argsort(kind="stable")]
    if bounds is None and found.size:
        # Every series then keeps as many values.
        return np.partition(grouped.reshape(found.size, -1), rank, axis=1)[:, rank]
    sizes, end = np.bincount(part["series"], minlength=len(found)).tolist(), 0
    for series, (under, foot, top) in enumerate(part["counts"].tolist()):
        values = grouped[end : end + sizes[series]]
        end += values.size
        place = rank - under - foot
        if 0 <= place < values.size:
            values.partition(place)
            found[series] = values[place]
        elif bounds is not None and -foot <= place < values.size + top:
            found[series] = bounds.low[series] if place < 0 else bounds.high[series]
        else:
            return None
    return found
