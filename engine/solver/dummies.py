"""Finds the sets of dummies among the columns, such as a second set of fixed effects.

The solvers keep one index a row for each set, so a pass over the rows costs no more for a thousand
dummies than for one.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts are slow to import, and are loaded at their first use.

from quantinfer.engine.solver.problem import Problem
from quantinfer.engine.solver.scaling import OUTLIER, Scaled, plain_tie_break, turned

# A smaller set is quicker as dense columns.
FEWEST = 16
_STRETCH = 1024
# Lets the factorisation through a singular design, and moves the tie-break by no more than this.
_RIDGE = 1e-12


class Dummies(NamedTuple):
    dense: np.ndarray  # the other columns
    columns: np.ndarray
    codes: np.ndarray  # (S, n): the place in `columns` of each row's dummy, or -1


def of_problem(problem: Problem) -> Dummies | None:
    """Return the sets of dummies among a problem's columns, and then those that it has as codes."""
    found, given, (n, p) = find(problem.x), problem.dummies, problem.x.shape
    if given is None:
        return found
    dense, columns, codes = found or (np.arange(p), np.arange(0), np.empty((0, n), np.int32))
    further = np.where(given.codes < given.width, given.codes + len(columns), -1)
    return Dummies(
        dense, np.append(columns, p + np.arange(given.width)), np.vstack([codes, further])
    )


def find(x: np.ndarray) -> Dummies | None:
    """Return the long runs of columns of 0 and 1 in which no row has two ones, if there are any."""
    n, m = x.shape
    if m < FEWEST:
        return None
    binary, parts = np.ones(m, bool), []
    for first in range(0, n, _STRETCH):
        ones = x[first : first + _STRETCH] == 1
        binary &= (ones | (x[first : first + _STRETCH] == 0)).all(0)
        if binary.sum() < FEWEST:
            return None
        parts.append(np.flatnonzero(ones) + first * m)
    rows, columns = np.divmod(np.concatenate(parts), m)
    members = np.split(rows[np.argsort(columns)], np.bincount(columns, minlength=m).cumsum())
    runs: list[list[int]] = [[]]
    last_run = np.full(n, -1)
    for j in np.flatnonzero(binary).tolist():
        if (last_run[members[j]] == len(runs)).any():
            runs.append([])
        runs[-1].append(j)
        last_run[members[j]] = len(runs)
    if not (runs := [run for run in runs if len(run) >= FEWEST]):
        return None
    # The solvers need one dense column.
    if sum(map(len, runs)) == m:
        runs[0].pop(0)
    listed = [(k, j) for k, run in enumerate(runs) for j in run]
    codes = np.full((len(runs), n), -1, np.int32)
    for code, (k, j) in enumerate(listed):
        codes[k, members[j]] = code
    chosen = np.array([j for _, j in listed])
    return Dummies(np.setdiff1d(np.arange(m), chosen), chosen, codes)


def joined(scaled: Scaled, dummies: Dummies) -> Scaled:
    """Add the dummies, as they are, to one problem that was scaled without them."""
    (_, p, n), q = scaled.x.shape, len(dummies.columns)
    width, columns = scaled.constant.shape[1] + q, np.append(dummies.dense, dummies.columns)
    places = np.full((len(dummies.codes), n), width, np.int32)
    places[:, : dummies.codes.shape[1]] = np.where(dummies.codes < 0, width, dummies.codes + p)
    transform = np.zeros((1, p + q, p + q))
    transform[0][:, columns] = scipy.linalg.block_diag(scaled.transform[0], np.eye(q))
    origin = np.insert(scaled.origin, [p] * q, 0, axis=1)
    origin[0, columns] = origin[0, : p + q].copy()
    whole = scaled._replace(
        places=np.concatenate([places[None], scaled.places + q], axis=1),
        tie_break=np.zeros((1, p + q)),
        constant=np.insert(scaled.constant, [p] * q, 0, axis=1),
        transform=transform,
        origin=origin,
        columns=columns[None],
    )
    shares = scaled.weights[0] / max(scaled.weights.sum(), 1)
    sizes = np.append(scaled.column_sizes, np.sqrt(shares @ design(whole)[:, p : p + q]))
    order = np.argsort(columns)
    return whole._replace(
        tie_break=_tie_break(whole, shares)[None], column_sizes=sizes[None, order]
    )


def design(scaled: Scaled) -> "scipy.sparse.csc_array":
    """Return one scaled problem's whole design, with a column for each entry of a point."""
    (_, p, n), width = scaled.x.shape, scaled.constant.shape[1]
    sets, rows = np.nonzero(scaled.places[0] < width)
    entries = np.ones(len(rows)), (rows, scaled.places[0, sets, rows] - p)
    others = scipy.sparse.csc_array(entries, shape=(n, width - p))
    return scipy.sparse.hstack([scipy.sparse.csc_array(scaled.x[0].T), others], "csc")


def _tie_break(scaled: Scaled, shares: np.ndarray) -> np.ndarray:
    """Return the tie-break that `scale` gives dense dummies, so that one optimum is chosen.

    The Cholesky factor of the columns' products maps coefficients to those of orthonormal columns.
    """
    m, order, whole = scaled.n_terms, np.argsort(scaled.columns[0]), design(scaled)
    outcome = scipy.sparse.csc_array(np.clip(scaled.y[0], -OUTLIER, OUTLIER)[:, None])
    terms, groups = scipy.sparse.hstack([whole[:, order], outcome], "csc"), whole[:, m:]
    weighted = terms * shares[:, None]
    by_group, masses = groups.T @ weighted, np.maximum(shares @ groups, 1e-300)
    products = (terms.T @ weighted - by_group.T @ (by_group / masses[:, None])).toarray()
    factor = np.linalg.cholesky(products[:m, :m] + _RIDGE * np.eye(m))
    slopes = scipy.linalg.solve_triangular(factor, products[:m, m], lower=True)
    # A dense column may have been turned already.
    before = np.sign(scaled.transform[0, order, np.arange(m)])
    tie_break = np.empty(m)
    tie_break[order] = factor @ (before * turned(before * slopes) * plain_tie_break(m))
    return tie_break
