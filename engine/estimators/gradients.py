"""Each cluster's gradient at the fit, in the form that keeps a bootstrap's level.

Hagemann (2017) gives a row on the fit the score τ. Every fixed effect and every tie puts a row
there, and the scores then no longer sum to zero. The dual values do, and are used in their place.
Regressors are taken net of the fixed effects, which are left unperturbed.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from quantinfer.engine.estimators.partialling import Partialled, effect_sets
from quantinfer.engine.estimators.protocol import Gradients
from quantinfer.engine.formula import Design


def cluster_gradients(
    design: Design, scores: np.ndarray, tested: Sequence[int]
) -> Iterator[Gradients]:
    """Sum (T, n) scores by cluster.

    A large factor among the regressors counts as a fixed effect. Its own dummies are reported, and
    so need draws too: those come from a second set of gradients, which perturbs them.
    """
    sets, columns = effect_sets(design, tested)
    yield Gradients(_sums(Partialled(design, sets, columns), scores, design, True), columns)
    everything = list(range(design.n_reported))
    if dummies := sorted(set(everything) - set(columns)):
        partialled = Partialled(design, design.effects, everything)
        yield Gradients(_sums(partialled, scores, design, False), dummies)


def _sums(partialled: Partialled, scores: np.ndarray, design: Design, restored: bool) -> np.ndarray:
    """With two dimensions, the clusters of the second follow those of the first."""
    ways = partialled.by_each(design)[:2]
    return np.concatenate([_one_way(way, scores, design, restored) for way in ways])


def _one_way(
    partialled: Partialled, scores: np.ndarray, design: Design, restored: bool
) -> np.ndarray:
    """`restored` undoes the clusters' leverage."""
    weighted, x = scores * partialled.weights, partialled.x
    if restored:
        basis, back = partialled.influence(), (x * partialled.weights) @ x.T
        factors = partialled.inflation(basis)
    else:
        basis, back, factors = x, np.eye(len(x)), np.ones((1, 1))
    back = np.linalg.solve(partialled.centring, back)
    each = [(back @ (partialled.sums(basis * row) * factors)).T for row in weighted]
    gradients = np.zeros((len(each[0]), len(scores), design.x.shape[1]))
    gradients[:, :, partialled.columns] = np.stack(each, axis=1)
    return gradients
