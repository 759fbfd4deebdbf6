"""Each cluster's gradient at the fit, in the form that keeps a bootstrap's level.

Hagemann (2017) gives a row on the fit the score τ. Every fixed effect and every tie puts a row
there, and the scores then no longer sum to zero. The dual values do, and are used in their place.
Regressors are taken net of the fixed effects, which are left unperturbed.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from quantinfer.engine.estimators.protocol import Gradients
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.partialling import Partialled, effect_sets


def cluster_gradients(
    design: Design, scores: np.ndarray, tested: Sequence[int], densities: Callable[[], np.ndarray]
) -> Iterator[Gradients]:
    """Yield each cluster's gradient, Σ w x ψ over its rows, from (T, n) scores ψ.

    Regressors are net of the fixed effects, weighted by the rough (T, n) `densities()` where those
    vary. A large factor among the regressors counts as a fixed effect. Its own dummies are
    reported, and so need draws too: those come from a second set of gradients.
    """
    sets, columns = effect_sets(design, tested)
    partialled = Partialled(design, sets, columns)
    yield Gradients(_sums(partialled, scores, densities, design, True), columns)
    everything = list(range(design.n_reported))
    if dummies := sorted(set(everything) - set(columns)):
        partialled = Partialled(design, design.effects, everything)
        yield Gradients(_sums(partialled, scores, densities, design, False), dummies)


def _sums(
    partialled: Partialled,
    scores: np.ndarray,
    densities: Callable[[], np.ndarray],
    design: Design,
    leverage_corrected: bool,
) -> np.ndarray:
    """Return the clusters' gradients (C, T, p), times their CR2 factors if `leverage_corrected`.

    With two-way clusters, those of the second dimension follow the first's.
    """
    weighted, x, ways = scores * partialled.weights, partialled.x, partialled.by_each(design)[:2]
    if leverage_corrected:
        basis, back = partialled.influence(), (x * partialled.weights) @ x.T
        factors = [way.cr2_factors(basis) for way in ways]
    else:
        basis, back, factors = x, np.eye(len(x)), [np.ones((1, 1))] * len(ways)
    back, each = np.linalg.solve(partialled.centring, back), []
    for index, row in enumerate(weighted):
        own = basis
        if (
            partialled.sets
            and (net := partialled.at_density(densities()[index])[0]) is not partialled
        ):
            own = partialled.influence(net.x) if leverage_corrected else net.x
        sums = [way.sums(own * row) * factor for way, factor in zip(ways, factors, strict=True)]
        each.append((back @ np.hstack(sums)).T)
    gradients = np.zeros((len(each[0]), len(scores), design.x.shape[1]))
    gradients[:, :, partialled.columns] = np.stack(each, axis=1)
    return gradients
