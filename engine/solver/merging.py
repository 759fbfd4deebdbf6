"""Merges rows that are equal in every column into one, with their total weight.

That leaves the objective as it is. With a tied outcome and dummies, it shortens each pass and
thins the crowd of rows that lie on the fit.
"""

import numpy as np

from quantinfer.engine.solver.problem import Problem

# Shorter problems are quick as they are.
_LEAST_ROWS = 2048
# Merging must leave no more than this share of the rows.
_WORTHWHILE = 0.8
# This many outcomes tell whether any merging is likely.
_SAMPLE = 2**14


def merged(problem: Problem) -> tuple[Problem, np.ndarray | None]:
    """Return the shorter problem and each row's place in it, or the problem itself and None."""
    x, y, weights, groups, dummies = problem
    sample = y[:: 1 + len(y) // _SAMPLE]
    if len(y) < _LEAST_ROWS or len(np.unique(sample)) > _WORTHWHILE * len(sample):
        return problem, None
    columns = [y, *x.T] if groups is None else [y, groups, *x.T]
    if dummies is not None:
        columns.extend(dummies.codes)
    hashes = np.zeros(len(y), np.uint64)
    for column in columns:
        hashes ^= column.astype(float).view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    _, firsts, merged_into = np.unique(hashes, return_index=True, return_inverse=True)
    if len(firsts) > _WORTHWHILE * len(y):
        return problem, None
    if not all(np.array_equal(column[firsts][merged_into], column) for column in columns):
        return problem, None
    totals = np.bincount(merged_into, weights).astype(float)
    groups = None if groups is None else groups[firsts]
    shorter = Problem(x[firsts], y[firsts], totals, groups, dummies and dummies.take(firsts))
    return shorter, merged_into
