"""Quantile regression written out as a linear program for HiGHS, and data to try it on."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from quantinfer.engine.solver import Problem

KINDS = ["normal", "heavy", "ties", "dummies", "zeros", "trend"]
_EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def loss(x, y, weights, quantile, coefficients):
    residuals = y - x @ coefficients
    return (weights * residuals * (quantile - (residuals < 0))).sum()


def highs(x, y, weights, quantile):
    """Return an optimum, from the primal program with split residuals."""
    n, p = x.shape
    costs = np.concatenate([np.zeros(p), quantile * weights, (1 - quantile) * weights])
    rows = sparse.hstack([sparse.csr_array(x), sparse.eye(n), -sparse.eye(n)])
    bounds = [(None, None)] * p + [(0, None)] * (2 * n)
    found = linprog(costs, A_eq=rows, b_eq=y, bounds=bounds, method="highs-ds", options=_EXACT)
    assert found.success, found.message
    return found.x[:p]


def least_loss(x, y, weights, quantile):
    return loss(x, y, weights, quantile, highs(x, y, weights, quantile))


def written_out(problem):
    """Return x with the fixed effects as dummies, y and the weights."""
    x = problem.x
    if problem.groups is not None:
        x = np.hstack([x, np.eye(problem.groups.max() + 1)[problem.groups]])
    weights = np.ones(len(x)) if problem.weights is None else problem.weights
    return x, problem.y, weights


def sample(rng, kind, n, p, n_groups=0, weighted=False):
    x = rng.normal(size=(n, p))
    if kind in ("dummies", "zeros"):
        x = (rng.random((n, p)) < rng.uniform(0.15, 0.6, p)).astype(float)
    elif kind == "ties":
        x = rng.integers(0, 4, (n, p)).astype(float)
    elif kind == "heavy":
        x = rng.standard_t(2, (n, p))
    groups = None
    signal = x @ rng.normal(size=p) * (1e3 if kind == "trend" else 1)
    if n_groups:
        groups = np.concatenate([np.arange(n_groups), rng.integers(0, n_groups, n - n_groups)])
        signal += rng.normal(size=n_groups)[groups]
    else:
        x[:, 0] = 1
    y = signal + (rng.standard_cauchy(n) if kind == "heavy" else rng.normal(size=n))
    if kind in ("ties", "dummies"):
        y = np.round(y)
    elif kind == "zeros":
        y = np.where(rng.random(n) < 0.7, 0.0, np.exp(y))
    weights = rng.integers(1, 4, n) * rng.choice([1, 0.37]) if weighted else None
    return Problem(x, y, None if weights is None else weights.astype(float), groups)


def added_row(problem, quantile, coefficients, clusters, multipliers):
    """Return the data of Hagemann (2017), Algorithm 3.2, step 2, for weights of mean 1."""
    x, y, weights = written_out(problem)
    weights = weights / weights.mean()
    scores = weights * (quantile - (y - x @ coefficients < -1e-9))
    row = -(multipliers[clusters] * scores) @ x / quantile
    counts = np.bincount(clusters)
    outcome = len(counts) * counts.max() * np.abs(y).max()
    return np.vstack([x, row]), np.append(y, outcome), np.append(weights, 1.0)


def two_way(rng, n_units, n_periods, decimals):
    """Return a balanced panel with staggered treatment, whose optimum is far from unique."""
    units, periods = np.divmod(np.arange(n_units * n_periods), n_periods)
    treated = periods >= rng.integers(2, 2 * n_periods, n_units)[units]
    x = np.column_stack([treated, rng.random(len(units)) < 0.5, np.eye(n_periods)[periods][:, 1:]])
    y = rng.normal(size=n_units)[units] + rng.normal(size=n_periods)[periods]
    return Problem(x, (y + rng.normal(size=len(y))).round(decimals), None, units)
