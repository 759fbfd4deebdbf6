"""Estimates of clusters or pairs, from empirical quantiles if they suffice, else by the solver."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.few_clusters import empirical
from quantinfer.engine.few_clusters.estimation import Estimation, describe
from quantinfer.engine.few_clusters.regressions import Regressions
from quantinfer.engine.solver import Problem, fit_many, seconds_per_fit

# Numbers in the designs of one call to the solver. A cluster's rows recur in each of its pairs.
SOLVER_CALL = 2**23


def seconds_per_piece(estimation: Estimation) -> float:
    source = estimation.source
    if isinstance(source, np.ndarray):
        return 0.0
    rows = int(np.diff(source.starts)[source.pieces].sum(axis=1).mean())
    if isinstance(source, empirical.Panel) or _saturated(source):
        return 3e-5 + 3e-8 * rows
    n_groups = 0 if source.groups is None else min(int(source.groups.max()) + 1, rows)
    return estimation.n_quantiles * seconds_per_fit(rows, source.x.shape[1], n_groups, warm=False)


def estimate(estimation: Estimation, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Return the target's estimates, (pieces, T), in pieces `start` to `stop`."""
    return _estimate([(estimation, np.arange(len(estimation.pieces))[start:stop])])[0]


def estimate_many(estimations: Sequence[Estimation]) -> list[np.ndarray]:
    """Estimate several datasets whole, with their linear programs solved together."""
    return _estimate([(each, np.arange(len(each.pieces))) for each in estimations])


def _estimate(requests: Sequence[tuple[Estimation, np.ndarray]]) -> list[np.ndarray]:
    results = []
    queues: dict[tuple[object, ...], list[tuple[Estimation, int, np.ndarray]]] = {}
    for estimation, chosen in requests:
        source, quantiles = estimation.source, np.array(estimation.quantiles)
        if isinstance(source, np.ndarray):
            curves = source[chosen]
        elif isinstance(source, empirical.Panel):
            pairs = source.pieces[chosen]
            curves = empirical.quantile_differences_in_differences(source, pairs, quantiles)
        elif _saturated(source):
            curves = np.array([_from_quantiles(source, piece, quantiles) for piece in chosen])
        else:
            curves = np.empty((chosen.size, quantiles.size))
            kind = (source.x.shape[1], source.groups is None, *estimation.quantiles)
            queue = queues.setdefault(kind, [])
            queue += [(estimation, *entry) for entry in zip(chosen.tolist(), curves, strict=True)]
        results.append(curves)
    for queue in queues.values():
        while queue:
            queue = queue[_solve_some(queue) :]
    return results


def _solve_some(queue: Sequence[tuple[Estimation, int, np.ndarray]]) -> int:
    """Fill in the first curves of the queue, and return how many."""
    problems, targets, numbers = [], [], 0
    for estimation, piece, _ in queue:
        assert isinstance(estimation.source, Regressions)
        problems.append(_problem(estimation.source, piece))
        targets.append(estimation.source.target)
        if (numbers := numbers + problems[-1].x.size) >= SOLVER_CALL:
            break
    fits = fit_many(problems, np.array(queue[0][0].quantiles))
    each = np.arange(len(problems)), slice(None), targets
    for failed, code, cause in (
        (~fits.verified, "unverified_fits", "could not be verified as optimal"),
        (~fits.identified[each], "unidentified_target", "cannot tell the target from the controls"),
    ):
        if failed.any():
            index, quantile = np.argwhere(failed)[0]
            estimation, piece, _ = queue[index]
            message = (
                f"The fit of {describe(estimation.names, estimation.pieces[[piece]])} at quantile "
                f"{estimation.quantiles[quantile]:g} {cause}, and the test needs every fit. "
                "Remove controls that are nearly collinear there, or exclude it with `where`."
            )
            raise InputError(code, message, "formula")
    for (_, _, curve), coefficients in zip(queue, fits.coefficients[each], strict=False):
        curve[:] = coefficients
    return len(problems)


def _problem(source: Regressions, piece: int) -> Problem:
    rows = source.rows(piece)
    return Problem(
        source.x[rows],
        source.y[rows],
        None if source.weights is None else source.weights[rows],
        None if source.groups is None else np.unique(source.groups[rows], return_inverse=True)[1],
    )


def _saturated(source: Regressions) -> bool:
    """Whether the model is a constant, alone or with a 0/1 target."""
    if not source.intercept or source.x.shape[1] != source.target + 1 or source.target > 1:
        return False
    column = source.x[:, source.target]
    return bool(((column == 0) | (column == 1)).all())


def _from_quantiles(source: Regressions, piece: int, quantiles: np.ndarray) -> np.ndarray:
    x, y, weights, _ = _problem(source, piece)

    def of(rows: np.ndarray) -> np.ndarray:
        own = None if weights is None else weights[rows]
        return empirical.distribution(y[rows], own).quantiles(quantiles)

    ones = x[:, source.target] == 1
    return of(ones) - of(~ones) if source.target else of(ones)
