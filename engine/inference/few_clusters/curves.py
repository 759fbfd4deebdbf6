"""Estimates of clusters or pairs, from empirical quantiles if they suffice, else by the solver."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.estimators import empirical
from quantinfer.engine.estimators.regressions import Regressions, is_dummy
from quantinfer.engine.inference.few_clusters.pieces import Estimation, describe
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


class _Fit(NamedTuple):
    estimation: Estimation
    piece: int
    problem: Problem
    target: int


def _estimate(requests: Sequence[tuple[Estimation, np.ndarray]]) -> list[np.ndarray]:
    results: dict[int, np.ndarray] = {}
    # The positions of the requests that one call to the solver can share.
    queues: dict[tuple[object, ...], list[int]] = {}
    for position, (estimation, chosen) in enumerate(requests):
        source, quantiles = estimation.source, np.array(estimation.quantiles)
        if isinstance(source, np.ndarray):
            results[position] = source[chosen]
        elif isinstance(source, empirical.Panel):
            pairs = source.pieces[chosen]
            results[position] = empirical.quantile_differences_in_differences(
                source, pairs, quantiles
            )
        elif _saturated(source):
            results[position] = np.array(
                [
                    _from_quantiles(one, source.target, quantiles)
                    for one in _problems(source, chosen)
                ]
            )
        else:
            kind = (source.x.shape[1], source.groups is None, *estimation.quantiles)
            queues.setdefault(kind, []).append(position)
    for queue in queues.values():
        curves = np.concatenate(list(map(_solve, _calls([requests[k] for k in queue]))))
        end = 0
        for position in queue:
            start, end = end, end + requests[position][1].size
            results[position] = curves[start:end]
    return [results[position] for position in range(len(requests))]


def _calls(requests: Sequence[tuple[Estimation, np.ndarray]]) -> Iterator[list[_Fit]]:
    """Yield the regressions in order, as many at a time as a call to the solver may hold."""
    call, numbers = [], 0
    for estimation, chosen in requests:
        source = estimation.source
        assert isinstance(source, Regressions)
        for piece, problem in zip(chosen.tolist(), _problems(source, chosen), strict=True):
            call.append(_Fit(estimation, piece, problem, source.target))
            if (numbers := numbers + problem.x.size) >= SOLVER_CALL:
                yield call
                call, numbers = [], 0
    if call:
        yield call


def _solve(call: Sequence[_Fit]) -> np.ndarray:
    estimations, pieces, problems, targets = zip(*call, strict=True)
    fits = fit_many(problems, np.array(estimations[0].quantiles))
    each = np.arange(len(problems)), slice(None), list(targets)
    for failed, code, cause in (
        (~fits.verified, "unverified_fits", "could not be verified as optimal"),
        (~fits.identified[each], "unidentified_target", "cannot tell the target from the controls"),
    ):
        if failed.any():
            index, quantile = np.argwhere(failed)[0]
            estimation, piece = estimations[index], pieces[index]
            message = (
                f"The fit of {describe(estimation.names, estimation.pieces[[piece]])} at quantile "
                f"{estimation.quantiles[quantile]:g} {cause}, and the test needs every fit. "
                "Remove controls that are nearly collinear there, or exclude it with `where`."
            )
            raise InputError(code, message, "formula")
    curves: np.ndarray = fits.coefficients[each]
    return curves


def _problems(source: Regressions, pieces: np.ndarray) -> Iterator[Problem]:
    x, y, weights, groups = source.x, source.y, source.weights, source.groups
    for rows in source.rows(pieces):
        yield Problem(
            x[rows],
            y[rows],
            None if weights is None else weights[rows],
            None if groups is None else np.unique(groups[rows], return_inverse=True)[1],
        )


def _saturated(source: Regressions) -> bool:
    """Whether the model is a constant, alone or with a 0/1 target."""
    if not source.intercept or source.x.shape[1] != source.target + 1 or source.target > 1:
        return False
    return is_dummy(source.x[:, source.target])


def _from_quantiles(problem: Problem, target: int, quantiles: np.ndarray) -> np.ndarray:
    x, y, weights, _ = problem

    def of(rows: np.ndarray) -> np.ndarray:
        own = None if weights is None else weights[rows]
        return empirical.distribution(y[rows], own).quantiles(quantiles)

    ones = x[:, target] == 1
    return of(ones) - of(~ones) if target else of(ones)
