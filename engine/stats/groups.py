"""Sums and means within groups of rows, which integer codes from 0 identify."""

import numpy as np


def group_sums(values: np.ndarray, cells: np.ndarray, n_groups: int) -> np.ndarray:
    """Sum (K, n) values within each sample's groups, into (K, G).

    Sample k's `cells` are its groups' codes plus k G.
    """
    return np.bincount(cells.ravel(), values.ravel(), len(values) * n_groups).reshape(-1, n_groups)


def row_totals(values: np.ndarray, groups: np.ndarray | None, n_groups: int) -> np.ndarray:
    """Give each row the sum of (K, n) values over its group, or over its sample if
    there are none.
    """
    if groups is None:
        return values.sum(axis=1, keepdims=True)
    cells = groups + n_groups * np.arange(len(values))[:, None]
    return group_sums(values, cells, n_groups).take(cells)


def cluster_starts(codes: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return the first row of each cluster, and then the number of rows, from sorted codes."""
    return codes.searchsorted(np.arange(n_clusters + 1))


def run_starts(codes: np.ndarray) -> np.ndarray:
    """Return the first row of each run of equal codes."""
    first = np.ones(codes.size, bool)
    np.not_equal(codes[1:], codes[:-1], out=first[1:])
    return first.nonzero()[0]


def is_dummy(column: np.ndarray) -> bool:
    """Return whether every value is 0 or 1."""
    return column[0] in (0, 1) and bool(((column == 0) | (column == 1)).all())


def demeaned(values: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract from each value the weighted mean of its cell, which `cells` codes."""
    totals = np.bincount(cells.ravel(), weights.ravel())
    sums = np.bincount(cells.ravel(), (values * weights).ravel())
    return values - (sums / np.where(totals > 0, totals, 1))[cells]


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each row the mean of its group. Every code up to the largest occurs."""
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


def column_sums(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum each column of (n, p) values within the groups that `codes` give, into (G, p)."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])
