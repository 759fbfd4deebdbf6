"""Hagemann (2018) and (2023) as printed, in plain loops, and our methods to set beside them."""

import itertools
import math
import statistics

import numpy as np
from scipy.optimize import linprog

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import Table, table_from_columns
from quantinfer.engine.jobs import job

LIMITS = Limits()
TIE = 1e-11


def _table(data):
    if isinstance(data, Table):
        return data
    return table_from_columns({k: np.asarray(v).tolist() for k, v in data.items()}, LIMITS)


def run(method, data, step=None, **fields):
    spec = parse_spec({"method": method, "cluster": "cluster", "seed": 0, **fields})
    return job.run(spec, _table(data), LIMITS, step=step)


def submit(method, data, **fields):
    """Make only the checks that the service makes before it accepts a job."""
    spec = parse_spec({"method": method, "cluster": "cluster", "seed": 0, **fields})
    return job.validate(spec, _table(data), LIMITS)


def codes(result):
    return {warning.code for warning in result.warnings}


def curves_of(result):
    values = [row["estimate"] for row in result.details["clusters"]]
    return np.reshape(values, (-1, max(1, len(result.quantiles))))


def supplied(curves, **by_cluster):
    """Return the data and the spec fields that supply `curves`, a row for each cluster."""
    count, width = np.shape(curves)
    quantiles = [(k + 1) / (width + 1) for k in range(width)]
    data = {
        "cluster": np.repeat(range(count), width),
        "tau": np.tile(quantiles, count),
        "b": np.ravel(curves),
        **{name: np.repeat(values, width) for name, values in by_cluster.items()},
    }
    return data, {"estimate_column": "b", "quantile_column": "tau", "quantiles": quantiles}


def quantile_regression(x, y, quantile, weights=None):
    """Solve the dual linear program with HiGHS, just below the quantile."""
    weights = np.ones(len(y)) if weights is None else weights
    below = quantile - 1e-6
    bounds = np.column_stack([(below - 1) * weights, below * weights])
    return -linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).eqlin.marginals


def sided(p_greater, values, alternative):
    """Apply a test of `greater` to the values, their negatives, or both."""
    values = np.asarray(values, float)
    if alternative == "two_sided":
        return min(1, 2 * min(p_greater(values), p_greater(-values)))
    return p_greater(values if alternative == "greater" else -values)


def sign_statistics(curves):
    rows = np.asarray(curves).tolist()
    return [
        max(
            sum(g * row[u] for g, row in zip(signs, rows, strict=True)) / len(rows)
            for u in range(len(rows[0]))
        )
        for signs in itertools.product((1, -1), repeat=len(rows))
    ]


def share_as_large(values):
    return sum(value >= values[0] - TIE for value in values) / len(values)


def p_within(curves):
    return share_as_large(sign_statistics(curves))


def p_between(pairs):
    """Equation (3.9), from `pairs[treated, control]`."""
    if pairs.shape[0] > pairs.shape[1]:
        pairs = pairs.swapaxes(0, 1)
    matchings = itertools.permutations(range(pairs.shape[1]), pairs.shape[0])
    each = [p_within([pairs[j, k] for j, k in enumerate(h)]) for h in matchings]
    return min(1, 2 * statistics.fmean(each))


def placebo_statistics(values, treated, adjusted):
    """Equation (2.4) for every assignment, the real one first."""
    ordered = [*np.asarray(values)[treated], *np.asarray(values)[~treated]]
    differences, spreads = [], []
    for chosen in itertools.combinations(range(len(ordered)), int(treated.sum())):
        ones = [ordered[k] for k in chosen]
        zeros = [value for k, value in enumerate(ordered) if k not in chosen]
        differences.append(statistics.fmean(ones) - statistics.fmean(zeros))
        variances = (np.var(side, ddof=1) / len(side) for side in (ones, zeros))
        spreads.append(math.sqrt(sum(variances)) if adjusted else 1.0)
    return [t * spreads[0] / s for t, s in zip(differences, spreads, strict=True)]


def p_placebo(values, treated, adjusted, alternative):
    return sided(
        lambda v: share_as_large(placebo_statistics(v, treated, adjusted)), values, alternative
    )


def quantile_did(treated, control, quantiles):
    """Callaway and Li's estimator, from arrays with a row per unit and a column per period."""

    def at_rank(values, rank, size):
        return sorted(values)[-(-rank * len(values) // size) - 1]

    first, before, after = treated.T
    size, trend = len(treated), control[:, 2] - control[:, 1]
    untreated = [
        at_rank(trend, int(sum(before - first <= before[i] - first[i])), size)
        + at_rank(before, int(sum(first <= first[i])), size)
        for i in range(size)
    ]
    percents = [round(100 * quantile) for quantile in quantiles]
    return [at_rank(after, k, 100) - at_rank(untreated, k, 100) for k in percents]


def assert_inverts(p_value, lower, upper, alternative, alpha):
    """Check that each end is accepted, and that the values beyond it are rejected."""
    assert (lower is None, upper is None) == (alternative == "less", alternative == "greater")
    for end, outward in ((lower, -1), (upper, 1)):
        if end is not None:
            assert p_value(end - outward * 1e-7) > alpha
            assert all(p_value(end + outward * gap) <= alpha for gap in (1e-7, 0.03, 0.3, 3))
