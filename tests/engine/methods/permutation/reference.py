"""The permutation test of Chung and Olivares in plain loops, with HiGHS for the fits."""

import math

import numpy as np
from scipy import stats

from tests.engine.solver.reference import highs


def quantile(values, weights, level):
    """The smallest value at which the distribution function reaches the level."""
    total, reached = sum(weights), 0.0
    for value, weight in sorted(zip(values, weights, strict=True)):
        reached += weight
        if reached >= (level - 1e-12) * total:
            return value
    raise AssertionError


def transform(process, density, quantiles):
    """One weighted regression for each increment, on those from it to the end."""
    widths = np.diff([0, *quantiles, 1])
    outcome = np.diff([0, *process, 0])
    regressors = np.column_stack([widths, np.diff([0, *density, 0])])
    residuals = []
    for j in range(len(quantiles) - 1):
        roots = np.sqrt(widths[j:])
        fitted = np.linalg.lstsq(regressors[j:] / roots[:, None], outcome[j:] / roots)[0]
        residuals.append(outcome[j] - regressors[j] @ fitted)
    return np.cumsum(residuals)


def density(errors, d, weights, quantiles):
    """A local line through the arms' average quantile function, against normal scores."""
    bandwidth = len(d) ** -0.2
    low, high = stats.norm.ppf([0.2 * quantiles[0], 1 - 0.2 * (1 - quantiles[-1])])
    scores = np.linspace(low, high, math.ceil(4 * (high - low) / bandwidth) + 1)
    average = [
        sum(np.mean(d == a) * quantile(errors[d == a], weights[d == a], level) for a in (0, 1))
        for level in stats.norm.cdf(scores)
    ]
    found = []
    for z in stats.norm.ppf(quantiles):
        kernel = np.exp(-0.5 * ((scores - z) / bandwidth) ** 2 - 0.5 * scores**2)
        slope = np.polyfit(scores, average, 1, w=np.sqrt(kernel))[0]
        found.append(math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / slope)
    return np.array(found)


def effects(y, d, controls, weights, quantiles):
    if controls.shape[1] > 1:
        return np.array(
            [highs(np.column_stack([d, controls]), y, weights, q)[0] for q in quantiles]
        )
    arms = [[quantile(y[d == a], weights[d == a], q) for q in quantiles] for a in (0, 1)]
    return np.subtract(arms[1], arms[0])


def residuals(values, controls, weights):
    roots = np.sqrt(weights)
    return values - controls @ np.linalg.lstsq(controls * roots[:, None], values * roots)[0]


def statistic(y, d, controls, weights, quantiles, kind):
    """`kind` is a direction of the transform, or an alternative of the classical test."""
    phi = density(residuals(y, controls, weights), d, weights, quantiles)
    own = residuals(d, controls, weights)
    precision = np.sum(weights * own**2) / math.sqrt(np.sum(weights**2 * own**2))
    process = precision * phi * effects(y, d, controls, weights, quantiles)
    up = np.abs(transform(process, phi, quantiles)).max()
    down = np.abs(transform(process[::-1], phi[::-1], [1 - q for q in quantiles[::-1]])).max()
    classical = {"two_sided": max(abs(process)), "greater": max(process), "less": max(-process)}
    return ({"up": up, "down": down, "both": max(up, down)} | classical)[kind]
