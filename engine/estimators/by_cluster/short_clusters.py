"""Quantile regressions in very many short clusters, given to the solver with no loop over them.

A study asks for thousands at a time, and to set each up by itself takes longer than its fit.
"""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators.by_cluster.joined import Joined
from quantinfer.engine.estimators.by_cluster.regressions import STACK, Regressions
from quantinfer.engine.estimators.protocol import Curves

# In the design of a typical cluster.
_MOST_NUMBERS = 2**11


def suits(model: Regressions) -> bool:
    """Whether a model has short single clusters, each fitted once as it stands."""
    return (
        model.groups is None
        and model.balancing is None
        and model.subsets.shape[1] == 1
        and model.x.size <= min(STACK, _MOST_NUMBERS * (model.starts.size - 1))
    )


def fit(requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray) -> Curves:
    """Return the target's curve in every chosen cluster of some `joinable` models, in order."""
    models, chosen = zip(*requests, strict=True)
    joined = Joined(models)
    model = joined.model
    positions = np.concatenate(chosen) + joined.first_subsets.repeat(list(map(len, chosen)))
    clusters = model.subsets[positions, 0]
    lengths = np.diff(model.starts)[clusters]
    spans = solver.Spans(model.x, model.y, model.weights, model.starts[clusters], lengths)
    fits = solver.fit_spans(spans, quantiles)
    return Curves(
        fits.coefficients[..., model.target], fits.verified, fits.identified[..., model.target]
    )
