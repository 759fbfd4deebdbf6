"""Ordinary quantile regression: Koenker and Bassett (1978)."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import repeat
from typing import NamedTuple

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators.by_cluster import short_clusters, size_balancing
from quantinfer.engine.estimators.by_cluster.joined import joinable
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.protocol import (
    CovarianceChoice,
    Curves,
    FitsSubsets,
    Gradients,
    HasInfluence,
    InversionRequest,
    Inverts,
    Perturbs,
)
from quantinfer.engine.estimators.quantile_regression.gradients import cluster_gradients
from quantinfer.engine.estimators.quantile_regression.rank_inversion import (
    Inversion,
    Question,
    invert,
)
from quantinfer.engine.estimators.quantile_regression.sandwich import Sandwich, neighbours, sandwich
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits, MultiplierMatrix, PerturbedFits, Problem, Resampler
from quantinfer.engine.stats import influence, two_way
from quantinfer.engine.stats.densities import densities_at_fit, kernel_weights, kernel_widths
from quantinfer.engine.stats.groups import is_dummy
from quantinfer.engine.stats.quantiles import empirical_distribution, seconds_to_sort

# Numbers in the designs of one call to the solver. A cluster's rows recur in each of its pairs.
_SOLVER_CALL = 2**23
# Below this share of the rows, a subsample is quicker fitted afresh on its own rows.
_GATHERED_SHARE = 0.25


def problem_of(model: Design | Regressions, rows: slice | np.ndarray | None = None) -> Problem:
    """Return the solver's problem for all the rows of a model, or for some."""
    x, y, weights, groups = model.x, model.y, model.weights, model.groups
    dummies = model.dummies if isinstance(model, Design) else None
    if rows is None:
        return Problem(x, y, weights, groups, dummies)
    return Problem(
        x[rows],
        y[rows],
        None if weights is None else weights[rows],
        None if groups is None else np.unique(groups[rows], return_inverse=True)[1],
        dummies and dummies.take(rows),
    )


class Original(NamedTuple):
    """The fit to all the rows, with the solver's state from which refits start."""

    problem: Problem
    resampler: Resampler

    @property
    def fits(self) -> Fits:
        """The coefficients at each quantile."""
        return self.resampler.fits


class QuantileRegression(
    Perturbs[Original], HasInfluence[Original], Inverts, FitsSubsets[Regressions]
):
    """Minimises Σ w ρ_τ(y - x'β) exactly. It makes every offer of `protocol`."""

    def seconds_per_fit(self, design: Design) -> float:
        """Estimate the seconds that a fit from a cold start takes at one quantile."""
        n_rows, n_terms = design.y.size, len(design.terms)
        return solver.seconds_per_fit(n_rows, n_terms, design.n_groups, warm=False)

    def fit(self, design: Design, quantiles: Sequence[float]) -> Fits:
        """Fit a design at each quantile."""
        return solver.fit(problem_of(design), quantiles)

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        """Return (T, n) residuals, exactly zero on the rows that the fit passes through."""
        return solver.residuals(problem_of(design), fits)

    def covariance(
        self, design: Design, quantiles: Sequence[float], fits: Fits, choice: CovarianceChoice
    ) -> Sandwich:
        """Estimate the sandwich covariance of the coefficients at each quantile."""
        residuals, codes = self.residuals(design, fits), two_way.groupings(design)
        return sandwich(problem_of(design), quantiles, residuals, codes, choice)

    def fit_each(
        self,
        designs: Sequence[Design],
        quantiles: Sequence[float],
        choices: Sequence[CovarianceChoice],
    ) -> Iterator[tuple[Fits, np.ndarray, Sandwich]]:
        """Yield each design's fit, residuals and sandwich covariance, from shared calls of the
        solver.
        """
        taus = np.asarray(quantiles, float)
        wanted = (
            (problem_of(design), np.concatenate([taus, neighbours(taus, design.y.size, choice)]))
            for design, choice in zip(designs, choices, strict=True)
        )
        each = zip(designs, choices, solver.fit_each(wanted), strict=True)
        for design, choice, (problem, every) in each:
            fits = Fits(*(field[: taus.size] for field in every))
            around = Fits(*(field[taus.size :] for field in every))
            residuals, codes = solver.residuals(problem, fits), two_way.groupings(design)
            yield fits, residuals, sandwich(problem, quantiles, residuals, codes, choice, around)

    def invert(
        self,
        designs: Sequence[Design],
        quantiles: Sequence[float],
        asked: Sequence[InversionRequest],
    ) -> Iterator[tuple[Fits, Inversion]]:
        """Yield each design's fit, with its rank intervals and tests."""
        pairs = zip(designs, asked, strict=True)
        for some in solver.batches(pairs, lambda pair: problem_of(pair[0])):
            starts = self.fit_full_sample([design for design, _ in some], quantiles)
            each = zip(some, starts, strict=True)
            found = invert([Question(design, *full, own) for (design, own), full in each])
            yield from zip((full.fits for full in starts), found, strict=True)

    def fit_full_sample(
        self, designs: Sequence[Design], quantiles: Sequence[float]
    ) -> list[Original]:
        """Fit each design, and keep the solver's state for refits to start from."""
        problems = [problem_of(design) for design in designs]
        clusters = [design.cluster_codes for design in designs]
        return list(map(Original, problems, Resampler.many(problems, quantiles, clusters)))

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        """Estimate the seconds of one refit at one quantile, on a `share` of the rows."""
        n_rows, n_terms = design.y.size, len(design.terms)
        if design.groups is None and share <= _GATHERED_SHARE:
            return solver.seconds_per_fit(int(share * n_rows), n_terms, warm=False)
        return solver.seconds_per_fit(n_rows, n_terms, design.n_groups)

    def reweighted(self, full: Original, factors: np.ndarray, share: float) -> Fits:
        """Refit under each row of (B, n) weight factors. A small subsample is fitted on its rows
        alone.
        """
        if full.problem.groups is None and share <= _GATHERED_SHARE:
            return _fit_gathered(full.problem, factors, full.resampler.quantiles)
        return full.resampler.reweighted(factors)

    def influence(self, design: Design, full: Original, index: int, rule: str) -> np.ndarray:
        """Return each row's influence J⁻¹ w x ψ at one quantile, with a kernel's density and rank
        scores.
        """
        fits, quantile = (
            Fits(*(f[index : index + 1] for f in full.fits)),
            full.resampler.quantiles[index],
        )
        residuals, weights = self.residuals(design, fits), influence.row_weights(design)
        widths = kernel_widths(residuals, weights, quantile, rule)
        density = densities_at_fit(residuals, weights, widths, design.groups is not None)
        psi = solver.rank_scores(full.problem, fits, [quantile])
        return influence.regression_influence(design, weights, density, psi)

    def gradients(self, design: Design, full: Original, tested: Sequence[int]) -> list[Gradients]:
        """Return the clusters' gradients for the wild bootstrap, from the fit's rank scores."""
        scores = solver.rank_scores(full.problem, full.fits, full.resampler.quantiles)

        @cache
        def densities() -> np.ndarray:
            """Return each row's rough density at each fit, which only fixed effects need."""
            found = self.residuals(design, full.fits)
            for row, quantile in zip(found, full.resampler.quantiles, strict=True):
                row[:] = kernel_weights(row, quantile)
            return found

        return list(cluster_gradients(design, scores, tested, densities))

    def rows_on_fit(self, start: Original) -> list[int]:
        """Count the rows that the fit passes through, at each quantile."""
        return start.resampler.n_on_fit

    def perturbed(
        self,
        starts: Sequence[Original],
        multipliers: Sequence[MultiplierMatrix],
        gradients: Sequence[np.ndarray | None],
    ) -> list[PerturbedFits]:
        """Refit each fit with its clusters' gradients, times each row of multipliers, added to the
        loss.
        """
        resamplers = [full.resampler for full in starts]
        return Resampler.perturbed_many(resamplers, multipliers, gradients)

    def seconds_per_subset(self, model: Regressions, n_quantiles: int) -> float:
        """Estimate the seconds that one cluster or pair takes, at all the quantiles."""
        rows = int(model.lengths.mean())
        if _saturated(model):
            return seconds_to_sort(rows)
        n_groups = 0 if model.groups is None else min(int(model.groups.max()) + 1, rows)
        fits = n_quantiles * (1 if model.balancing is None else 1 + size_balancing.FEWEST)
        return fits * solver.seconds_per_fit(rows, model.x.shape[1], n_groups, warm=False)

    def fit_subsets(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the target's estimates in the chosen clusters or pairs of each model.

        A model of a constant and a dummy needs only empirical quantiles. The rest are solved
        together.
        """
        results: dict[int, Curves] = {}
        # The positions of the requests that one call to the solver can share.
        queues: dict[tuple[int, bool], list[int]] = {}
        short: dict[int, Regressions] = {}
        for position, (model, chosen) in enumerate(requests):
            if _saturated(model):
                each = map(_from_quantiles, repeat(model), chosen.tolist(), repeat(quantiles))
                results[position] = Curves.exact(np.array(list(each)))
            elif short_clusters.suits(model):
                short[position] = model
            else:
                queues.setdefault((model.x.shape[1], model.groups is None), []).append(position)
        for queue in [*joinable(short), *queues.values()]:
            asked = [requests[k] for k in queue]
            if queue[0] in short:
                solved = [short_clusters.fit(asked, quantiles)]
            else:
                solved = [_solve(call, quantiles) for call in _calls(asked)]
            values, verified, identified = map(np.concatenate, zip(*solved, strict=True))
            end = 0
            for position in queue:
                own = slice(end, end := end + requests[position][1].size)
                results[position] = Curves(values[own], verified[own], identified[own])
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


class _Subset(NamedTuple):
    """A cluster or pair to fit, with its linear programs."""

    model: Regressions
    position: int
    problems: list[Problem]  # the whole subset's, then its subsamples'


def _calls(requests: Sequence[tuple[Regressions, np.ndarray]]) -> Iterator[list[_Subset]]:
    """Yield the requested subsets in order, as many at a time as one call of the solver
    may hold.
    """
    call, numbers = [], 0
    for model, chosen in requests:
        for subset, whole in zip(chosen.tolist(), model.rows(chosen), strict=True):
            problems = [
                problem_of(model, r) for r in (whole, *size_balancing.subsamples(model, subset))
            ]
            call.append(_Subset(model, subset, problems))
            if (numbers := numbers + sum(each.x.size for each in problems)) >= _SOLVER_CALL:
                yield call
                call, numbers = [], 0
    if call:
        yield call


def _solve(call: Sequence[_Subset], quantiles: np.ndarray) -> Curves:
    """Fit some subsets and their subsamples in one call, and return the target's curve in each."""
    fits = solver.fit_many([problem for subset in call for problem in subset.problems], quantiles)
    counts = np.array([len(subset.problems) for subset in call])
    targets = np.repeat([subset.model.target for subset in call], counts)
    each = np.arange(targets.size), slice(None), targets
    found = Curves(fits.coefficients[each], fits.verified, fits.identified[each])
    return size_balancing.by_subset(
        [(subset.model, subset.position) for subset in call], counts, found
    )


def _saturated(model: Regressions) -> bool:
    """Return whether the model is a constant, alone or with a 0/1 target, so that no solver is
    needed.
    """
    if not model.intercept or model.x.shape[1] != model.target + 1 or model.target > 1:
        return False
    return is_dummy(model.x[:, model.target])


def _from_quantiles(model: Regressions, subset: int, quantiles: np.ndarray) -> np.ndarray:
    """Estimate the target in one subset of a saturated model, from its arms' empirical
    quantiles.
    """

    def arms(rows: slice | np.ndarray) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Return the outcomes and weights of each arm among some rows, the treated first."""
        y, ones = model.y[rows], model.x[rows, model.target] == 1
        return [
            (y[arm], None if model.weights is None else model.weights[rows][arm])
            for arm in (ones, ~ones)[: 1 + model.target]
        ]

    def contrast(curves: list[np.ndarray]) -> np.ndarray:
        """Return the treated's curve less the controls', or the one curve if the intercept is
        tested.
        """
        return curves[0] - curves[1] if model.target else curves[0]

    def plain(samples: list[tuple[np.ndarray, np.ndarray | None]]) -> np.ndarray:
        """Return the contrast of the arms' empirical quantiles, with no balancing of sizes."""
        return contrast([empirical_distribution(*arm).quantiles(quantiles) for arm in samples])

    whole = arms(next(model.rows(np.array([subset]))))
    if model.balancing is None:
        return plain(whole)
    if any(weights is not None and np.ptp(weights) for _, weights in whole):
        values = np.array(
            [plain(whole), *map(plain, map(arms, size_balancing.subsamples(model, subset)))]
        )
        return size_balancing.combined(model, subset, values, np.ones(values.shape, bool))
    caps, lot = model.balancing.caps, size_balancing.tie_break_uniform(model, subset)
    size = min(y.size for y, _ in whole) if caps is None else caps[model.subsets[subset, 0]]
    return contrast([size_balancing.balanced_quantiles(y, size, quantiles, lot) for y, _ in whole])
