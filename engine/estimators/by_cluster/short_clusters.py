"""Quantile regressions in very many short clusters, gathered into stacks with no loop over them.

A study asks for thousands at a time, and to set each up by itself takes longer than its fit.
"""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators.by_cluster.regressions import STACK, Regressions
from quantinfer.engine.estimators.protocol import Curves
from quantinfer.engine.solver.sizes import padded_rows

Requests = Sequence[tuple[Regressions, np.ndarray]]
_MOST_NUMBERS = 2**11


def suits(requests: Requests) -> bool:
    """Whether several models ask only for short single clusters, each fitted once as it stands."""
    return (
        len(requests) > 1
        and sum(model.x.size for model, _ in requests) <= STACK
        and all(
            model.groups is None
            and model.balancing is None
            and model.weights is None
            and model.subsets.shape[1] == 1
            for model, _ in requests
        )
        and np.diff(_starts(requests)[0]).max() * requests[0][0].x.shape[1] <= _MOST_NUMBERS
    )


def fit(requests: Requests, quantiles: np.ndarray) -> Curves:
    """Return the target's curve in every chosen cluster, in the order of the requests."""
    starts, offsets = _starts(requests)
    chosen = [model.subsets[own, 0] for model, own in requests]
    counts = [own.size for own in chosen]
    clusters = np.concatenate(chosen) + np.repeat(offsets, counts)
    targets = np.repeat([model.target for model, _ in requests], counts)
    x = np.concatenate([model.x for model, _ in requests])
    y = np.concatenate([model.y for model, _ in requests])
    lengths = np.diff(starts)[clusters]
    distinct, places = np.unique(lengths, return_inverse=True)
    padded = np.array([padded_rows(length) for length in distinct.tolist()])[places]
    shape = clusters.size, quantiles.size
    curves = Curves(np.empty(shape), np.empty(shape, bool), np.empty(shape, bool))
    for size in np.unique(padded).tolist():
        alike = np.flatnonzero(padded == size)
        steps = np.arange(lengths[alike].max())
        # Rows beyond a cluster's end repeat its last, and have no weight.
        rows = starts[clusters[alike], None] + np.minimum(steps, lengths[alike, None] - 1)
        weights = steps < lengths[alike, None]
        fits = solver.fit_stacked(x.take(rows, axis=0), y.take(rows), weights, quantiles)
        each = np.arange(alike.size), slice(None), targets[alike]
        curves.values[alike], curves.identified[alike] = (
            fits.coefficients[each],
            fits.identified[each],
        )
        curves.verified[alike] = fits.verified
    return curves


def _starts(requests: Requests) -> tuple[np.ndarray, np.ndarray]:
    """Return where each cluster starts with the models' rows stacked, and each model's first."""
    counts = np.array([model.starts.size - 1 for model, _ in requests])
    ends = np.cumsum([model.y.size for model, _ in requests])
    firsts = np.concatenate([model.starts[:-1] for model, _ in requests])
    firsts += np.repeat(np.append(0, ends[:-1]), counts)
    return np.append(firsts, ends[-1]), counts.cumsum() - counts
