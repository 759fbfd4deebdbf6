"""Ordinary quantile regression: Koenker and Bassett (1978)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators import empirical
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets, Perturbs
from quantinfer.engine.estimators.regressions import Regressions, is_dummy
from quantinfer.engine.estimators.sandwich import Sandwich, sandwich
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits, PerturbedFits, Problem, Resampler

# Numbers in the designs of one call to the solver. A cluster's rows recur in each of its pairs.
_SOLVER_CALL = 2**23
# Below this share of the rows, a subsample is quicker fitted afresh on its own rows.
_GATHERED_SHARE = 0.25


def problem_of(model: Design | Regressions, rows: slice | np.ndarray | None = None) -> Problem:
    """Return the solver's problem for all the rows of a model, or for some."""
    x, y, weights, groups = model.x, model.y, model.weights, model.groups
    if rows is None:
        return Problem(x, y, weights, groups)
    return Problem(
        x[rows],
        y[rows],
        None if weights is None else weights[rows],
        None if groups is None else np.unique(groups[rows], return_inverse=True)[1],
    )


class Original(NamedTuple):
    problem: Problem
    resampler: Resampler

    @property
    def fits(self) -> Fits:
        return self.resampler.fits


class QuantileRegression(Perturbs[Original], FitsSubsets[Regressions]):
    def seconds_per_fit(self, design: Design) -> float:
        n_rows, n_terms = design.x.shape
        return solver.seconds_per_fit(n_rows, n_terms, design.n_groups, warm=False)

    def fit(self, design: Design, quantiles: Sequence[float]) -> Fits:
        return solver.fit(problem_of(design), quantiles)

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        return solver.residuals(problem_of(design), fits)

    def covariance(
        self, design: Design, quantiles: Sequence[float], fits: Fits, kind: str, rule: str
    ) -> Sandwich:
        residuals = self.residuals(design, fits)
        return sandwich(problem_of(design), quantiles, residuals, kind, design.cluster_codes, rule)

    def start(self, designs: Sequence[Design], quantiles: Sequence[float]) -> list[Original]:
        problems = [problem_of(design) for design in designs]
        clusters = [design.cluster_codes for design in designs]
        return list(map(Original, problems, Resampler.many(problems, quantiles, clusters)))

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        n_rows, n_terms = design.x.shape
        if design.groups is None and share <= _GATHERED_SHARE:
            return solver.seconds_per_fit(int(share * n_rows), n_terms, warm=False)
        return solver.seconds_per_fit(n_rows, n_terms, design.n_groups)

    def reweighted(self, start: Original, factors: np.ndarray, share: float) -> Fits:
        if start.problem.groups is None and share <= _GATHERED_SHARE:
            return _fit_gathered(start.problem, factors, start.resampler.quantiles)
        return start.resampler.reweighted(factors)

    def perturbed(
        self, starts: Sequence[Original], multipliers: Sequence[np.ndarray]
    ) -> list[PerturbedFits]:
        if len(starts) == 1:
            return [starts[0].resampler.perturbed(multipliers[0])]
        return Resampler.perturbed_many([start.resampler for start in starts], multipliers)

    def seconds_per_piece(self, model: Regressions, n_quantiles: int) -> float:
        rows = int(model.lengths.mean())
        if _saturated(model):
            return empirical.seconds(rows)
        n_groups = 0 if model.groups is None else min(int(model.groups.max()) + 1, rows)
        return n_quantiles * solver.seconds_per_fit(rows, model.x.shape[1], n_groups, warm=False)

    def fit_pieces(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Take empirical quantiles where they suffice, and solve the rest together."""
        results: dict[int, Curves] = {}
        # The positions of the requests that one call to the solver can share.
        queues: dict[tuple[int, bool], list[int]] = {}
        for position, (model, chosen) in enumerate(requests):
            if _saturated(model):
                each = (_from_quantiles(model, rows, quantiles) for rows in model.rows(chosen))
                results[position] = Curves.exact(np.array(list(each)))
            else:
                queues.setdefault((model.x.shape[1], model.groups is None), []).append(position)
        for queue in queues.values():
            solved = [_solve(call, quantiles) for call in _calls([requests[k] for k in queue])]
            joined, end = [np.concatenate(field) for field in zip(*solved, strict=True)], 0
            for position in queue:
                start, end = end, end + requests[position][1].size
                results[position] = Curves(*(field[start:end] for field in joined))
        return [results[position] for position in range(len(requests))]


ESTIMATOR = QuantileRegression()


def _fit_gathered(problem: Problem, factors: np.ndarray, quantiles: np.ndarray) -> Fits:
    """Fit each resample on the rows that it holds, padded with rows of no weight."""
    draws, rows = np.nonzero(factors)
    lengths = np.bincount(draws)
    slots = np.arange(rows.size) - (np.cumsum(lengths) - lengths)[draws]
    taken = np.zeros((len(factors), lengths.max()), dtype=np.intp)
    weights = np.zeros(taken.shape)
    taken[draws, slots], weights[draws, slots] = rows, factors[draws, rows]
    if problem.weights is not None:
        weights *= problem.weights[taken]
    return solver.fit_stacked(problem.x[taken], problem.y[taken], weights, quantiles)


def _calls(
    requests: Sequence[tuple[Regressions, np.ndarray]],
) -> Iterator[list[tuple[Problem, int]]]:
    """Yield the problems and their targets in order, as many at a time as a call may hold."""
    call, numbers = [], 0
    for model, chosen in requests:
        for rows in model.rows(chosen):
            call.append((problem := problem_of(model, rows), model.target))
            if (numbers := numbers + problem.x.size) >= _SOLVER_CALL:
                yield call
                call, numbers = [], 0
    if call:
        yield call


def _solve(call: Sequence[tuple[Problem, int]], quantiles: np.ndarray) -> Curves:
    problems, targets = zip(*call, strict=True)
    fits = solver.fit_many(problems, quantiles)
    each = np.arange(len(problems)), slice(None), list(targets)
    return Curves(fits.coefficients[each], fits.verified, fits.identified[each])


def _saturated(model: Regressions) -> bool:
    """Whether the model is a constant, alone or with a 0/1 target."""
    if not model.intercept or model.x.shape[1] != model.target + 1 or model.target > 1:
        return False
    return is_dummy(model.x[:, model.target])


def _from_quantiles(
    model: Regressions, rows: slice | np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    y, ones = model.y[rows], model.x[rows, model.target] == 1

    def of(arm: np.ndarray) -> np.ndarray:
        weights = None if model.weights is None else model.weights[rows][arm]
        return empirical.distribution(y[arm], weights).quantiles(quantiles)

    return of(ones) - of(~ones) if model.target else of(ones)
